//! Agreement on one block, by Malachite.
//!
//! Malachite sees only valid, correctly signed proposals for its own block. A bad proposer is to
//! it a silent one, so no verdict on one message can stick to a value that others found valid.

mod context;
mod convert;
mod host;

use std::collections::BTreeSet;
use std::sync::Arc;

use arma_wire::ShardState;
use arma_wire::{
    CertifiedHeader, Change, Header, Message, PartyId, Proposal, Round, RoundProof, Set, Signer,
    Time, Timestamp, Value, Vote, VoteKind,
};
use malachite::r#gen::{CoResult, Gen};
use malachite::{Input, LocallyProposedValue, Params, Resume, State, ValuePayload};
use malachite_types::{Timeout, TimeoutKind, VoteExtensionPolicy};

use self::context::{Block, Context, Party, Turns};
use self::host::Host;
use crate::guard::{Contradiction, Guard};
use crate::rules::{self, Invalid};
use crate::signatures::Signatures;
use crate::tally::Tally;
use crate::{Step, rotation};

/// After this the instance must be dropped, with the events that it has not yet handed over.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Contradiction(#[from] Contradiction),
    #[error("Malachite failed: {0}")]
    Malachite(String),
}

#[derive(Debug)]
pub(crate) enum Event {
    /// Goes to the journal before any later `Publish` leaves.
    Took(Step),
    Publish(Message),
}

pub(crate) struct Decision {
    pub(crate) certified: Arc<CertifiedHeader>,
    pub(crate) change: Option<Change>,
}

/// What an instance borrows for each input.
pub(crate) struct Turn<'a> {
    pub(crate) now: Time,
    pub(crate) clock: Timestamp,
    pub(crate) signatures: &'a mut Signatures,
    pub(crate) tally: &'a Tally,
}

pub(crate) struct Instance {
    state: State<Context>,
    host: Host,
    previous: Header,
    /// The shards as the newest valid proposal would leave them. Empty until there is one.
    pub(crate) proposed: Vec<ShardState>,
}

impl Instance {
    /// Starts on the block after `previous`, and takes again the `steps` from the journal.
    pub(crate) fn start(
        signer: &Signer,
        previous: &Header,
        steps: &[Step],
        turn: &mut Turn<'_>,
    ) -> Result<Self, Failure> {
        let (network, block) = (signer.network(), Block(previous.number.next()));
        let turns = Turns {
            voters: network.parties().map(Party).collect(),
            proposers: rotation::turns(network, previous).into_iter().map(Party).collect(),
        };
        let params = Params {
            address: Party(signer.party()),
            threshold_params: Default::default(),
            value_payload: ValuePayload::ProposalAndParts,
            enabled: true,
        };
        let host = Host {
            signer: signer.clone(),
            guard: Guard::from_journal(steps, signer.party())?,
            timers: Vec::new(),
            events: Vec::new(),
            wants_value: None,
            proposal: None,
            certificate: None,
            replaying: true,
        };
        let state = State::new(Context, block, turns.clone(), params, 1, 1);
        let mut instance = Self { state, host, previous: previous.clone(), proposed: Vec::new() };
        let start = Input::StartHeight(block, turns, false, None, VoteExtensionPolicy::Disabled);
        instance.feed(start, turn)?;
        instance.replay(steps, turn)?;
        Ok(instance)
    }

    fn replay(&mut self, steps: &[Step], turn: &mut Turn<'_>) -> Result<(), Failure> {
        self.state.index_wal_entries([]);
        for input in steps.iter().flat_map(convert::step_in) {
            self.feed(input, turn)?;
        }
        self.state.reset_entries_index();
        self.host.replaying = false;
        // A torn journal may end before a vote that follows from it. That step is new.
        self.host
            .events
            .retain(|event| !matches!(event, Event::Took(step) if steps.contains(step)));
        Ok(())
    }

    /// The link from its proposer proves as much as its signature would.
    pub(crate) fn handle_proposal(
        &mut self,
        from: PartyId,
        proposal: &Proposal,
        turn: &mut Turn<'_>,
    ) -> Result<(), Failure> {
        let (network, value) = (self.host.signer.network(), &proposal.value);
        let first_round = value.header.round;
        let in_turn = proposal.signer == self.proposer(proposal.round)
            && proposal.round.since(self.round()) <= malachite::MAX_FUTURE_ROUND_LOOKAHEAD
            && proposal.valid_round.map_or(first_round == proposal.round, |valid| {
                first_round <= valid && valid < proposal.round
            });
        if !in_turn || (from != proposal.signer && !turn.signatures.holds(proposal.claim(network)))
        {
            return Ok(());
        }
        let verdict = rules::check(network, &self.previous, value).and_then(|()| {
            // One that is made again counts only with a quorum's prevotes, who judged it when it was fresh.
            if proposal.valid_round.is_some() {
                return Ok(());
            }
            rules::check_time(&self.previous, &value.header, turn.clock)?;
            let holds =
                |set| turn.tally.backs(set) || turn.signatures.all_hold(std::slice::from_ref(set));
            value.sets.iter().all(holds).then_some(()).ok_or(Invalid::FalseSignature)
        });
        if let Err(reason) = verdict {
            let (party, block) = (proposal.signer, proposal.block());
            tracing::debug!(%party, %block, %reason, "ignored a proposal");
            return Ok(());
        }
        self.proposed = value.header.shards.clone();
        convert::proposal_in(proposal).into_iter().try_for_each(|input| self.feed(input, turn))
    }

    pub(crate) fn handle_vote(&mut self, vote: &Vote, turn: &mut Turn<'_>) -> Result<(), Failure> {
        // A quorum has prevoted for the value that we precommitted, so one more changes nothing.
        let locked = self.host.guard.has_precommitted_a_value(vote.round);
        if locked && vote.kind == VoteKind::Prevote {
            return Ok(());
        }
        self.feed(Input::Vote(convert::vote_in(vote)), turn)
    }

    pub(crate) fn handle_proof(
        &mut self,
        proof: &RoundProof,
        turn: &mut Turn<'_>,
    ) -> Result<(), Failure> {
        let well_formed = host::is_well_formed(proof, self.host.signer.network());
        match well_formed.then(|| convert::proof_in(proof)).flatten() {
            Some(input) => self.feed(input, turn),
            None => Ok(()),
        }
    }

    /// Prevotes nil in round 0, unless it has voted there.
    pub(crate) fn pass_first_round(&mut self, turn: &mut Turn<'_>) -> Result<(), Failure> {
        if self.round() == Round(0) && self.state.driver.step_is_propose() {
            self.time_out(Timeout::propose(self.state.round()), turn)?;
        }
        Ok(())
    }

    /// The round in which it is this party's turn to propose, and it has not.
    pub(crate) fn wants_value(&self) -> Option<Round> {
        let open = self.state.driver.step_is_propose();
        self.host.wants_value.filter(|round| open && !self.host.guard.has_proposed(*round))
    }

    pub(crate) fn propose(&mut self, value: Value, turn: &mut Turn<'_>) -> Result<(), Failure> {
        self.host.wants_value = None;
        self.proposed = value.header.shards.clone();
        let value =
            LocallyProposedValue::new(self.state.height(), self.state.round(), value.into());
        self.feed(Input::Propose(value), turn)
    }

    /// The timeout that ends first, and when.
    pub(crate) fn next_timeout(&self, down: &BTreeSet<PartyId>) -> Option<(Time, Timeout)> {
        let proposer_is_down = down.contains(&self.proposer(self.round()));
        let end = |&(timeout, set): &(Timeout, Time)| {
            (set + self.host.span_of(timeout, proposer_is_down), timeout)
        };
        self.host.timers.iter().map(end).min_by_key(|(end, _)| *end)
    }

    pub(crate) fn time_out(
        &mut self,
        timeout: Timeout,
        turn: &mut Turn<'_>,
    ) -> Result<(), Failure> {
        self.host.timers.retain(|(set, _)| *set != timeout);
        let current = self.host.proposal.clone().filter(|proposal| proposal.round == self.round());
        if let (TimeoutKind::Rebroadcast, Some(proposal)) = (timeout.kind, current) {
            self.host.publish(Message::Proposal(proposal));
        }
        self.feed(Input::TimeoutElapsed(timeout), turn)
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.host.events)
    }

    pub(crate) fn decision(&self) -> Option<Decision> {
        let certificate = self.host.certificate.clone()?;
        let value = self.state.decided_value()?.1.content.clone();
        let certified = Arc::new(CertifiedHeader { header: value.header.clone(), certificate });
        let change =
            if let Some(Set::Change(change)) = value.sets.last() { Some(change) } else { None };
        Some(Decision { certified, change: change.cloned() })
    }

    pub(crate) fn round(&self) -> Round {
        convert::round_out(self.state.round())
    }

    fn proposer(&self, round: Round) -> PartyId {
        self.state.get_proposer(self.state.height(), convert::round_in(round)).0
    }

    /// Runs Malachite's coroutine by hand, because its `process!` macro swallows our errors.
    fn feed(&mut self, input: Input<Context>, turn: &mut Turn<'_>) -> Result<(), Failure> {
        if self.host.certificate.is_some() {
            return Ok(());
        }
        let state = &mut self.state;
        let mut coroutine = Gen::new(|co| malachite::handle(co, state, &(), input));
        let mut resume = Resume::Start;
        loop {
            match coroutine.resume_with(resume) {
                CoResult::Yielded(effect) => {
                    resume = self.host.perform(effect, turn.now, turn.signatures)?;
                }
                CoResult::Complete(result) => {
                    return result.map_err(|error| Failure::Malachite(error.to_string()));
                }
            }
        }
    }
}
