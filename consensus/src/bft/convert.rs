//! Between Malachite's messages and those on the wire and in the journal.

use arma_wire::{self as wire, RoundProof, RoundProofKind, VoteKind};
use malachite::{Input, ProposedValue};
use malachite_types::{
    NilOrVal, PolkaCertificate, Round, RoundCertificate, RoundCertificateType, SignedMessage,
    SignedProposal, SignedVote, Timeout, TimeoutKind, Validity, ValueOrigin, VoteType,
};

use super::context::{Block, Context, Party, Proposal, Vote};
use crate::{Step, Wait};

pub(super) fn round_in(round: wire::Round) -> Round {
    Round::new(round.0)
}

/// Malachite has no round only before a block starts.
pub(super) fn round_out(round: Round) -> wire::Round {
    wire::Round(round.as_u32().unwrap_or(0))
}

pub(super) fn vote_in(vote: &wire::Vote) -> SignedVote<Context> {
    let kind = match vote.kind {
        VoteKind::Prevote => VoteType::Prevote,
        VoteKind::Precommit => VoteType::Precommit,
    };
    let value = vote.value.map_or(NilOrVal::Nil, NilOrVal::Val);
    let (block, round, signer) = (Block(vote.block), round_in(vote.round), Party(vote.signer));
    SignedMessage::new(Vote { kind, block, round, value, signer }, vote.signature)
}

pub(super) fn vote_out(vote: &Vote, signature: wire::Signature) -> wire::Vote {
    wire::Vote {
        kind: match vote.kind {
            VoteType::Prevote => VoteKind::Prevote,
            VoteType::Precommit => VoteKind::Precommit,
        },
        block: vote.block.0,
        round: round_out(vote.round),
        value: match vote.value {
            NilOrVal::Nil => None,
            NilOrVal::Val(hash) => Some(hash),
        },
        signer: vote.signer.0,
        signature,
    }
}

/// The proposal, then the verdict on its value. Only valid values get this far.
pub(super) fn proposal_in(proposal: &wire::Proposal) -> [Input<Context>; 2] {
    let message = Proposal {
        block: Block(proposal.block()),
        round: round_in(proposal.round),
        value: proposal.value.clone().into(),
        valid_round: proposal.valid_round.map_or(Round::Nil, round_in),
        signer: Party(proposal.signer),
    };
    let verdict = ProposedValue {
        height: message.block,
        round: message.round,
        valid_round: message.valid_round,
        proposer: message.signer,
        value: message.value.clone(),
        validity: Validity::Valid,
    };
    [
        Input::Proposal(SignedMessage::new(message, proposal.signature)),
        Input::ProposedValue(verdict, ValueOrigin::Consensus),
    ]
}

pub(super) fn proposal_out(signed: &SignedProposal<Context>) -> wire::Proposal {
    wire::Proposal {
        round: round_out(signed.round),
        valid_round: signed.valid_round.as_u32().map(wire::Round),
        value: wire::Value::clone(&signed.value.content),
        signer: signed.signer.0,
        signature: signed.signature,
    }
}

/// `None` for a polka that names no value.
pub(super) fn proof_in(proof: &RoundProof) -> Option<Input<Context>> {
    let (block, round) = (Block(proof.block), round_in(proof.round));
    let votes = proof.votes.iter().map(vote_in).collect();
    let kind = match proof.kind {
        RoundProofKind::Polka => {
            let value = proof.votes.first()?.value?;
            return Some(Input::PolkaCertificate(PolkaCertificate::new(
                block, round, value, votes,
            )));
        }
        RoundProofKind::Ended => RoundCertificateType::Precommit,
        RoundProofKind::Reached => RoundCertificateType::Skip,
    };
    Some(Input::RoundCertificate(RoundCertificate::new_from_votes(block, round, kind, votes)))
}

pub(super) fn polka_out(polka: &PolkaCertificate<Context>) -> RoundProof {
    proof_out(RoundProofKind::Polka, polka.height, polka.round, polka.votes(&Context))
}

pub(super) fn round_proof_out(certificate: &RoundCertificate<Context>) -> RoundProof {
    let kind = match certificate.cert_type {
        RoundCertificateType::Precommit => RoundProofKind::Ended,
        RoundCertificateType::Skip => RoundProofKind::Reached,
    };
    proof_out(kind, certificate.height, certificate.round, certificate.votes(&Context))
}

fn proof_out(
    kind: RoundProofKind,
    block: Block,
    round: Round,
    votes: impl Iterator<Item = SignedVote<Context>>,
) -> RoundProof {
    let mut votes: Vec<_> = votes.map(|vote| vote_out(&vote, vote.signature)).collect();
    votes.sort_by_key(|vote| vote.signer);
    votes.dedup_by_key(|vote| vote.signer);
    RoundProof { kind, block: block.0, round: round_out(round), votes }
}

pub(super) fn step_in(step: &Step) -> Vec<Input<Context>> {
    match step {
        Step::Proposal(proposal) => proposal_in(proposal).into(),
        Step::Vote(vote) => vec![Input::Vote(vote_in(vote))],
        Step::Polka(proof) => proof_in(proof).into_iter().collect(),
        Step::TimedOut(round, wait) => {
            let kind = match wait {
                Wait::Proposal => TimeoutKind::Propose,
                Wait::Prevotes => TimeoutKind::Prevote,
                Wait::Precommits => TimeoutKind::Precommit,
            };
            vec![Input::TimeoutElapsed(Timeout::new(round_in(*round), kind))]
        }
    }
}

/// `None` for a verdict, which replay gets again from its proposal.
pub(super) fn step_out(input: &Input<Context>) -> Option<Step> {
    Some(match input {
        Input::Proposal(proposal) => Step::Proposal(Box::new(proposal_out(proposal))),
        Input::Vote(vote) => Step::Vote(vote_out(vote, vote.signature)),
        Input::PolkaCertificate(polka) => Step::Polka(polka_out(polka)),
        Input::TimeoutElapsed(timeout) => {
            let wait = match timeout.kind {
                TimeoutKind::Propose => Wait::Proposal,
                TimeoutKind::Prevote => Wait::Prevotes,
                TimeoutKind::Precommit => Wait::Precommits,
                TimeoutKind::Rebroadcast | TimeoutKind::FinalizeHeight(_) => return None,
            };
            Step::TimedOut(round_out(timeout.round), wait)
        }
        _ => return None,
    })
}
