//! Agreement on one block, by Malachite.
//!
//! Malachite sees only valid, correctly signed proposals for its own block. A bad proposer is to
//! it a silent one, so no verdict on one message can stick to a value that others found valid.

mod context;
mod convert;
mod host;
mod seen;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::ShardState;
use arma_wire::{
    CertifiedHeader, Change, Equivocation, Header, Message, PartyId, Proposal, Round, RoundProof,
    Set, Signer, Time, Timestamp, Value, Vote, VoteKind,
};
use malachite::r#gen::{CoResult, Gen};
use malachite::{Input, LocallyProposedValue, Params, Resume, State, ValuePayload};
use malachite_types::{Timeout, TimeoutKind, VoteExtensionPolicy};

use self::context::{Block, Context, Party, Turns};
use self::host::Host;
use self::seen::Seen;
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
    /// Both signatures hold.
    Caught(Equivocation),
}

pub(crate) struct Decision {
    pub(crate) certified: Arc<CertifiedHeader>,
    pub(crate) change: Option<Change>,
}

/// What an instance borrows for each input.
pub(crate) struct Turn<'a> {
    pub(crate) now: Time,
    pub(crate) clock: Timestamp,
    pub(crate) has_old_voter: bool,
    pub(crate) signatures: &'a mut Signatures,
    pub(crate) tally: &'a Tally,
    /// The parties that are known to have signed two values.
    pub(crate) caught: &'a BTreeSet<PartyId>,
}

pub(crate) struct Instance {
    state: State<Context>,
    host: Host,
    previous: Header,
    /// The shards as this party's proposal, or the first round's, would leave them. Empty until there is one.
    pub(crate) proposed: Vec<ShardState>,
    /// The newest round with a vote that it did not need, and that is not for its lock.
    disputed: Option<Round>,
    /// The newest rounds in which it has shown its lock, and has asked for the decision.
    shown: Option<Round>,
    asked: Option<Round>,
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
            seen: Seen::default(),
            timers: Vec::new(),
            events: Vec::new(),
            wants_value: None,
            proposal: None,
            certificate: None,
            replaying: true,
        };
        let state = State::new(Context, block, turns.clone(), params, 1, 1);
        let (previous, proposed) = (previous.clone(), Vec::new());
        let mut instance =
            Self { state, host, previous, proposed, disputed: None, shown: None, asked: None };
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

    /// The link from its proposer proves as much as its signature would. Another party's copy counts
    /// only with a quorum's prevotes, and so does a second proposal for a round.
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
        let hash = value.header.hash();
        let has_polka =
            self.state.polka_certificate(convert::round_in(proposal.round), &hash).is_some();
        if !in_turn
            || (from != proposal.signer && !has_polka)
            || self.host.seen.proposal(proposal.round, hash).is_some()
        {
            return Ok(());
        }
        if let Some(pair) = self.host.seen.pair_with(proposal) {
            if !turn.caught.contains(&proposal.signer) {
                turn.signatures.effort.verified += 2;
                self.host.events.extend(pair.is_signed_in(network).then_some(Event::Caught(pair)));
            }
            if !has_polka {
                return Ok(());
            }
        }
        if let Some(Set::Change(_)) = value.sets.last() {
            turn.signatures.effort.verified += network.size();
        }
        let verdict = rules::check(network, &self.previous, value).and_then(|()| {
            // One that is made again counts only with a quorum's prevotes, who judged it when it was fresh.
            if proposal.valid_round.is_some() || has_polka {
                return Ok(());
            }
            rules::check_time(&self.previous, &value.header, turn.clock)?;
            // Release 0.1.0 would refuse either, and a lock on what it refuses could stop ordering.
            let is_upgraded = self.previous.time().is_some();
            if !is_upgraded && turn.has_old_voter && value.header.time().is_some() {
                return Err(Invalid::TimeTooSoon);
            }
            let holds = |set| {
                (is_upgraded && turn.tally.backs(set))
                    || turn.signatures.all_hold(std::slice::from_ref(set))
            };
            value.sets.iter().all(holds).then_some(()).ok_or(Invalid::FalseSignature)
        });
        if let Err(reason) = verdict {
            let (party, block) = (proposal.signer, proposal.block());
            tracing::debug!(%party, %block, %reason, "ignored a proposal");
            return Ok(());
        }
        if proposal.round == Round(0) {
            self.proposed = value.header.shards.clone();
        }
        convert::proposal_in(proposal).into_iter().try_for_each(|input| self.feed(input, turn))
    }

    pub(crate) fn handle_vote(&mut self, vote: &Vote, turn: &mut Turn<'_>) -> Result<(), Failure> {
        if !self.is_first(vote, turn) {
            return Ok(());
        }
        // A quorum has prevoted for the value that we precommitted, so one more changes nothing.
        let lock = self.host.guard.precommitted_in(vote.round);
        if lock.is_some() && vote.kind == VoteKind::Prevote {
            self.disputed = self.disputed.max((vote.value != lock).then_some(vote.round));
            return Ok(());
        }
        self.feed(Input::Vote(convert::vote_in(vote)), turn)
    }

    /// Whether its signer has signed nothing else for the step. If it has, that may be evidence.
    fn is_first(&mut self, vote: &Vote, turn: &mut Turn<'_>) -> bool {
        let Some(first) = self.host.seen.before(vote) else { return true };
        if first.value != vote.value && !turn.caught.contains(&vote.signer) {
            let pair = Equivocation::Votes(Box::new([first, *vote]));
            if pair.is_conflict() && turn.signatures.holds(vote.claim(self.host.signer.network())) {
                self.host.events.push(Event::Caught(pair));
            }
        }
        false
    }

    /// A Byzantine party can complete a quorum of prevotes at one consenter alone, which then refuses
    /// every other value. So once a round shows dissent, a consenter that has locked in it sends the others
    /// those prevotes and the proposal, and the next proposer takes the value up.
    pub(crate) fn show_lock(&mut self) {
        let round = self.round();
        let lock = self.host.guard.precommitted_in(round).filter(|_| self.shown < Some(round));
        let Some(value) = lock.filter(|_| self.host.certificate.is_none()) else { return };
        let is_disputed = self.disputed == Some(round)
            || self.host.seen.votes_in(round).any(|vote| vote.value != lock);
        if is_disputed
            && let Some(polka) = self.state.polka_certificate(self.state.round(), &value)
            && let Some(proposal) = self.host.seen.proposal(round, value).cloned()
        {
            self.shown = Some(round);
            self.host.publish(Message::RoundProof(convert::polka_out(polka)));
            self.host.publish(Message::Proposal(Arc::new(proposal)));
        }
    }

    /// When to ask the others for the decision, which this consenter may be kept from reaching. With the
    /// proposal at hand it gives the last precommits `patience`.
    pub(crate) fn ask_at(&self, patience: Duration) -> Time {
        match self.host.seen.backed.filter(|backed| self.asked < Some(backed.round)) {
            Some(it) if self.host.seen.proposal(it.round, it.value).is_some() => {
                it.since + patience
            }
            Some(it) => it.since,
            None => Time::NEVER,
        }
    }

    pub(crate) fn note_asked(&mut self) {
        self.asked = self.host.seen.backed.map(|backed| backed.round);
    }

    pub(crate) fn awaits_first_proposal(&self) -> bool {
        self.round() == Round(0) && self.state.driver.step_is_propose()
    }

    pub(crate) fn handle_proof(
        &mut self,
        proof: &RoundProof,
        turn: &mut Turn<'_>,
    ) -> Result<(), Failure> {
        if !host::is_well_formed(proof, self.host.signer.network()) {
            return Ok(());
        }
        for vote in &proof.votes {
            self.is_first(vote, turn);
        }
        convert::proof_in(proof).map_or(Ok(()), |input| self.feed(input, turn))
    }

    /// Prevotes nil in round 0, unless it has voted there.
    pub(crate) fn pass_first_round(&mut self, turn: &mut Turn<'_>) -> Result<(), Failure> {
        if self.awaits_first_proposal() {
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

    pub(crate) fn proposer(&self, round: Round) -> PartyId {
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
