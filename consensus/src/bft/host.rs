//! Answers Malachite's effects: signs, verifies, keeps timers, and collects what it wants done.

use std::sync::Arc;
use std::time::Duration;

use arma_wire::{
    self as wire, Certificate, Endorsement, Message, Network, RoundProof, RoundProofKind,
    Signature, Signer, Time, VoteKind,
};
use malachite::{ConsensusMsg, Effect, LivenessMsg, Resume, SignedConsensusMsg};
use malachite_types::{CertificateError, CommitCertificate, SignedMessage, Timeout, TimeoutKind};

use super::context::Context;
use super::seen::Seen;
use super::{Event, Failure, convert};
use crate::Step;
use crate::guard::Guard;
use crate::signatures::Signatures;

#[derive(Debug)]
pub(super) struct Host {
    pub(super) signer: Signer,
    pub(super) guard: Guard,
    pub(super) seen: Seen,
    /// Each timeout with the time at which it was set.
    pub(super) timers: Vec<(Timeout, Time)>,
    pub(super) events: Vec<Event>,
    /// The round in which Malachite waits for a value of ours.
    pub(super) wants_value: Option<wire::Round>,
    /// Our newest proposal. Malachite repeats only votes.
    pub(super) proposal: Option<Arc<wire::Proposal>>,
    pub(super) certificate: Option<Certificate>,
    /// Inputs come from the journal: they are verified, and written already.
    pub(super) replaying: bool,
}

impl Host {
    pub(super) fn perform(
        &mut self,
        effect: Effect<Context>,
        now: Time,
        signatures: &mut Signatures,
    ) -> Result<Resume<Context>, Failure> {
        let network = self.signer.network();
        match effect {
            Effect::SignVote(vote, _) => {
                let wire::Vote { kind, block, round, value, .. } =
                    convert::vote_out(&vote, Signature([0; 64]));
                let signed = wire::Vote::sign(kind, block, round, value, &self.signer);
                self.guard.admit_vote(&signed)?;
                signed.claim(network).into_iter().for_each(|claim| signatures.trust(claim));
                return Ok(Resume::SignedVote(SignedMessage::new(vote, signed.signature)));
            }
            Effect::SignProposal(proposal, _) => {
                let unsigned = SignedMessage::new(proposal, Signature([0; 64]));
                let wire::Proposal { round, valid_round, value, .. } =
                    convert::proposal_out(&unsigned);
                let signed = wire::Proposal::sign(round, valid_round, value, &self.signer);
                self.guard.admit_proposal(&signed)?;
                let signed = SignedMessage::new(unsigned.message, signed.signature);
                return Ok(Resume::SignedProposal(signed));
            }
            Effect::VerifySignature(signed, (), _) => {
                let holds = match &signed.message {
                    ConsensusMsg::Vote(vote) => {
                        let vote = convert::vote_out(vote, signed.signature);
                        self.replaying || signatures.holds(vote.claim(network))
                    }
                    // `Instance::handle_proposal` lets in no other.
                    ConsensusMsg::Proposal(_) => true,
                };
                return Ok(Resume::SignatureValidity(holds));
            }
            Effect::VerifyPolkaCertificate(polka, ..) => {
                return Ok(verdict(proves(&convert::polka_out(&polka), network, signatures)));
            }
            Effect::VerifyRoundCertificate(certificate, ..) => {
                let proof = convert::round_proof_out(&certificate);
                return Ok(verdict(proves(&proof, network, signatures)));
            }
            // Malachite asks only about the one it has just made from verified votes.
            Effect::VerifyCommitCertificate(..) => return Ok(verdict(true)),

            Effect::WalAppend(_, input, _) => {
                let step = convert::step_out(&input);
                match &step {
                    Some(Step::Vote(vote)) => self.seen.note_vote(now, *vote, network),
                    Some(Step::Proposal(proposal)) => {
                        self.seen.note_proposal(proposal);
                        if proposal.signer == self.signer.party() {
                            self.proposal = Some(Arc::from(proposal.clone()));
                        }
                    }
                    _ => {}
                }
                self.events.extend(step.map(Event::Took));
            }
            Effect::PublishConsensusMsg(SignedConsensusMsg::Proposal(proposal), _) => {
                self.publish(Message::Proposal(Arc::new(convert::proposal_out(&proposal))));
            }
            Effect::PublishConsensusMsg(SignedConsensusMsg::Vote(vote), _)
            | Effect::PublishLivenessMsg(LivenessMsg::Vote(vote), _)
            | Effect::RepublishVote(vote, _) => {
                self.publish(Message::Vote(convert::vote_out(&vote, vote.signature)));
            }
            Effect::PublishLivenessMsg(LivenessMsg::PolkaCertificate(polka), _) => {
                self.publish(Message::RoundProof(convert::polka_out(&polka)));
            }
            Effect::PublishLivenessMsg(LivenessMsg::SkipRoundCertificate(certificate), _)
            | Effect::RepublishRoundCertificate(certificate, _) => {
                self.publish(Message::RoundProof(convert::round_proof_out(&certificate)));
            }
            Effect::Decide(commit, ..) => self.certificate = Some(certificate_of(&commit, network)),
            Effect::GetValue(_, round, ..) => self.wants_value = Some(convert::round_out(round)),
            Effect::StartRound(..) => self.wants_value = None,

            Effect::ScheduleTimeout(timeout, _) => {
                self.timers.retain(|(set, _)| *set != timeout);
                self.timers.push((timeout, now));
            }
            // Repeating our votes must go on for as long as the round does.
            Effect::CancelTimeout(timeout, _) if timeout.kind == TimeoutKind::Rebroadcast => {}
            Effect::CancelTimeout(timeout, _) => self.timers.retain(|(set, _)| *set != timeout),
            Effect::CancelAllTimeouts(_) => self.timers.clear(),

            Effect::RestreamProposal(..) | Effect::Finalize(..) => {}
            Effect::CertVerifiedSyncValue(..)
            | Effect::CertRejectedSyncValue(..)
            | Effect::VerifyExtendedCommitCertificate(..)
            | Effect::ExtendVote(..)
            | Effect::VerifyVoteExtension(..) => {
                return Err(Failure::Malachite("it used value sync or vote extensions".into()));
            }
        }
        Ok(Resume::Continue)
    }

    pub(super) fn publish(&mut self, message: Message) {
        self.events.push(Event::Publish(message));
    }

    /// A proposer whose link is down gets only a short wait. Later rounds trust no such hint,
    /// which could otherwise keep every one of them from finishing.
    pub(super) fn span_of(&self, timeout: Timeout, proposer_is_down: bool) -> Duration {
        let network = self.signer.network();
        let (timeouts, round) = (&network.config().timeouts, convert::round_out(timeout.round).0);
        let hinted = proposer_is_down && (round as usize) < network.faults();
        match timeout.kind {
            TimeoutKind::Propose if hinted => timeouts.vote.min(timeouts.propose),
            TimeoutKind::Propose => Network::in_round(timeouts.propose, round),
            TimeoutKind::Prevote | TimeoutKind::Precommit => {
                Network::in_round(timeouts.vote, round)
            }
            TimeoutKind::Rebroadcast | TimeoutKind::FinalizeHeight(_) => timeouts.propose / 2,
        }
    }
}

fn verdict(holds: bool) -> Resume<Context> {
    Resume::CertificateValidity(
        holds.then_some(()).ok_or(CertificateError::VerificationError(None)),
    )
}

/// Checks what a proof says of itself, before Malachite takes it apart.
pub(super) fn is_well_formed(proof: &RoundProof, network: &Network) -> bool {
    let first_value = proof.votes.first().and_then(|vote| vote.value);
    let belongs = |vote: &wire::Vote| match proof.kind {
        RoundProofKind::Polka => vote.kind == VoteKind::Prevote && vote.value == first_value,
        RoundProofKind::Ended => vote.kind == VoteKind::Precommit,
        RoundProofKind::Reached => true,
    };
    let needed = match proof.kind {
        RoundProofKind::Polka | RoundProofKind::Ended => network.quorum(),
        RoundProofKind::Reached => network.size() / 3 + 1,
    };
    (needed..=network.size()).contains(&proof.votes.len())
        && proof.votes.is_sorted_by(|a, b| a.signer < b.signer)
        && proof.votes.iter().all(|vote| (vote.block, vote.round) == (proof.block, proof.round))
        && proof.votes.iter().all(belongs)
}

fn proves(proof: &RoundProof, network: &Network, signatures: &mut Signatures) -> bool {
    is_well_formed(proof, network)
        && proof.votes.iter().all(|vote| signatures.holds(vote.claim(network)))
}

fn certificate_of(commit: &CommitCertificate<Context>, network: &Network) -> Certificate {
    let signed = commit.commit_signatures.iter();
    let mut precommits: Vec<_> =
        signed.map(|s| Endorsement { party: s.address.0, signature: s.signature }).collect();
    precommits.sort_by_key(|precommit| precommit.party);
    precommits.dedup_by_key(|precommit| precommit.party);
    precommits.truncate(network.quorum());
    Certificate { round: convert::round_out(commit.round), precommits }
}
