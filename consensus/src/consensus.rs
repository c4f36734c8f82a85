//! One consenter from block to block: when to start, what to propose, and what to journal.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use arma_wire::{
    BlockNumber, CertifiedHeader, Claim, ConfigStep, Header, Message, PartyId, Round, ShardId,
    Signer, Time, Timestamp,
};
use arma_wire::{Equivocation, RoundProof, RoundProofKind};

use crate::bft::{Decision, Event, Failure, Instance, Turn};
use crate::calls::Calls;
use crate::early::Early;
use crate::patience::Patience;
use crate::relay::{Outlook, Relay};
use crate::rotation;
use crate::signatures::{Effort, Signatures};
use crate::tally::Tally;
use crate::{Record, Resumed, Step, rules};

/// A decision waits this long to share a sync with the next block's first vote.
const DECISION_WRITE_DELAY: Duration = Duration::from_millis(100);
/// Unless this many records wait, as they do while catching up.
const UNWRITTEN_RECORDS: usize = 64;

/// What the caller must do, in this order.
#[derive(Debug)]
pub enum Output {
    /// Make this durable before any later output, since the journal's decision lacks the change.
    /// Nothing more is decided until [`Consensus::reconfigure`] brings the config that it leads to.
    Changed(Box<ConfigStep>),
    /// Append this to the journal, under this block.
    Journal(BlockNumber, Record),
    /// Send this to the other consenters, once all that was journalled before is synced.
    Publish(Message),
    /// Send this to one party's consenter, at once.
    Tell(PartyId, Message),
    /// Ask the other consenters for this block's header, which they give as soon as they have it.
    AskDecision(BlockNumber),
    /// What this party sent has taken so many signatures to verify.
    Verified(PartyId, usize),
    /// This party has sent a false signature.
    Forged(PartyId),
    /// Comes at most once for each party.
    Caught(Equivocation),
    /// Show this to anyone. If it holds this party's precommit, all that was journalled before must be synced.
    Decided(Arc<CertifiedHeader>),
}

pub struct Consensus {
    signer: Signer,
    last: Header,
    last_certified: Option<Arc<CertifiedHeader>>,
    tally: Tally,
    signatures: Signatures,
    relay: Relay,
    /// Shards that have a complete set.
    ready: BTreeSet<ShardId>,
    instance: Option<Instance>,
    /// From the journal, until an instance takes them.
    resumed_steps: Vec<Step>,
    early: Early,
    calls: Calls,
    patience: Patience,
    caught: BTreeSet<PartyId>,
    down: BTreeSet<PartyId>,
    /// `None` means no vote on any block.
    votes_above: Option<BlockNumber>,
    /// The last block for which this life has journalled steps.
    journalled: BlockNumber,
    /// An earlier life may have signed, unsynced, in round 0 of the blocks up to this one.
    unsure_through: BlockNumber,
    /// Blocks up to this one are decided even with nothing to order.
    decides_through: BlockNumber,
    /// What the wall clock showed, and when.
    clock: (Timestamp, Time),
    /// Whether to give a block a time although the one before has none.
    pub starts_time: bool,
    /// Whether another consenter is known to run release 0.1.0.
    pub has_old_voter: bool,
    longest_gap: Duration,
    propose_at: Time,
    /// An empty block waits a moment for work, as each costs a header for ever.
    propose_nothing_at: Time,
    forward_at: Time,
    unwritten: Vec<(BlockNumber, Record)>,
    write_at: Time,
    outputs: VecDeque<Output>,
}

impl Consensus {
    /// It votes on nothing until [`Self::vote_above`] is called. Under full load it leaves
    /// `longest_gap` between decisions, so that each one orders more.
    pub fn new(signer: Signer, resumed: Resumed, longest_gap: Duration) -> Self {
        let network = signer.network().clone();
        let last = resumed.last.as_ref().map(|certified| certified.header.clone());
        Self {
            last: last.unwrap_or_else(|| Header::genesis(&network)),
            last_certified: resumed.last.map(Arc::new),
            tally: Tally::new(network.clone(), signer.party()),
            longest_gap,
            signatures: Signatures::new(network),
            signer,
            relay: Relay::default(),
            ready: BTreeSet::new(),
            instance: None,
            resumed_steps: resumed.steps,
            early: Early::default(),
            calls: Calls::default(),
            patience: Patience::default(),
            caught: BTreeSet::new(),
            down: BTreeSet::new(),
            votes_above: None,
            journalled: BlockNumber(0),
            unsure_through: resumed.unsure_through,
            decides_through: BlockNumber(0),
            clock: Default::default(),
            starts_time: false,
            has_old_voter: false,
            propose_at: Time::START,
            propose_nothing_at: Time::START,
            forward_at: Time::NEVER,
            unwritten: Vec::new(),
            write_at: Time::NEVER,
            outputs: VecDeque::new(),
        }
    }

    /// Moves to a later config. If the header that began it is news, [`Self::adopt`] must follow.
    pub fn reconfigure(&mut self, signer: Signer) {
        let network = signer.network().clone();
        self.early.keep_voters(&network);
        self.patience.next_block();
        self.tally = Tally::new(network.clone(), signer.party());
        self.signatures.reconfigure(network);
        self.ready.clear();
        self.relay = Relay::default();
        (self.instance, self.signer) = (None, signer);
    }

    /// The newest decided header.
    pub fn last(&self) -> &Header {
        &self.last
    }

    /// Whether it has started on the next block.
    pub fn is_deciding(&self) -> bool {
        self.instance.is_some()
    }

    pub fn votes_above(&self) -> Option<BlockNumber> {
        self.votes_above
    }

    pub fn vote_above(&mut self, block: BlockNumber) {
        self.votes_above = Some(block);
    }

    /// The party may vote only above this block, so even an idle network should get there.
    pub fn handle_fence(&mut self, party: PartyId, fence: BlockNumber) {
        self.calls.hear_fence(party, fence);
    }

    /// Keeps deciding up to `block`, even with nothing to order.
    pub fn decide_through(&mut self, block: BlockNumber) {
        self.decides_through = self.decides_through.max(block);
    }

    pub fn set_clock(&mut self, now: Time, clock: Timestamp) {
        self.clock = (clock, now);
    }

    pub fn handle_link(&mut self, party: PartyId, is_up: bool) {
        if is_up {
            self.down.remove(&party);
        } else {
            self.down.insert(party);
        }
    }

    /// Takes signatures as verified.
    pub fn handle_vouched(&mut self, claims: Vec<Claim>) {
        claims.into_iter().for_each(|claim| self.signatures.trust(claim));
    }

    /// Takes a message that came over `from`'s link. A share, a complaint or a vote must be
    /// `from`'s own.
    pub fn handle(&mut self, now: Time, from: PartyId, message: Message) {
        self.signatures.effort = Effort::default();
        self.take_in(now, from, message);
        let Effort { verified, found_false } = std::mem::take(&mut self.signatures.effort);
        self.outputs.extend((verified > 0).then_some(Output::Verified(from, verified)));
        self.outputs.extend(found_false.then_some(Output::Forged(from)));
    }

    fn take_in(&mut self, now: Time, from: PartyId, message: Message) {
        match message {
            Message::Proposal(ref proposal) => self.take_up(now, from, proposal.block(), message),
            Message::Vote(ref vote) => self.take_up(now, from, vote.block, message),
            Message::RoundProof(ref proof) => self.take_up(now, from, proof.block, message),
            _ if !self.has_vote() => {}
            // Unlike shares it may have come to this consenter alone, so the others get it at once.
            Message::Change(change) if self.tally.add_change(&change, &mut self.signatures) => {
                self.forward_at = now
            }
            Message::Share(share) => {
                if from == self.signer.party() {
                    self.handle_vouched(share.claim(self.signer.network()).into_iter().collect());
                    // Release 0.1.0 takes shares only from batchers.
                    if self.last.time().is_some() {
                        self.relay.add(
                            now,
                            share,
                            self.signer.network().config().timeouts.propose / 16,
                        );
                        self.relay.advance(&self.last.shards);
                    }
                }
                self.tally.add_share(share, &self.last);
                self.review([share.batch.place.shard]);
            }
            Message::Complaint(complaint) => {
                self.tally.add_complaint(complaint);
                self.review([complaint.shard]);
            }
            Message::Sets(sets) => {
                self.tally.add_sets(&sets, &self.last, &mut self.signatures);
                self.review(self.signer.network().shards());
            }
            _ => {}
        }
    }

    /// Moves to a header that others decided, whose certificate the caller has verified. It
    /// need not be the next one, since a header holds all the state.
    pub fn adopt(&mut self, now: Time, certified: Arc<CertifiedHeader>) {
        if certified.header.number > self.last.number {
            self.conclude(now, certified);
        }
    }

    /// Does what is due, and says when to call again.
    pub fn poll(&mut self, now: Time) -> Time {
        let block = self.next_block();
        let start_at = self.start_if_due(now);
        let started = self.last.number.plus(self.instance.is_some().into());
        for (from, message) in self.early.take(started) {
            self.handle(now, from, message);
        }
        if let Some(round) = self.turn_to_propose().filter(|_| now >= self.proposal_due_at()) {
            self.propose(now, round);
        }
        if let Some((_, timeout)) = self.next_timeout().filter(|(end, _)| now >= *end) {
            self.drive(now, |instance, turn| instance.time_out(timeout, turn));
        }
        let others_at = self.watch_proposer(now).min(self.ask_for_decision(now));
        let relay_at = self.relay_shares(now).min(start_at).min(others_at);
        self.forward_stale_sets(now);
        self.outputs.extend(self.tally.forgers.drain(..).map(Output::Forged));
        if now >= self.write_at || self.unwritten.len() >= UNWRITTEN_RECORDS {
            self.write();
        }
        if self.next_block() != block {
            return now;
        }
        let propose_at = self.turn_to_propose().map_or(Time::NEVER, |_| self.proposal_due_at());
        let timeout_at = self.next_timeout().map_or(Time::NEVER, |(end, _)| end);
        propose_at.min(timeout_at).min(self.forward_at).min(self.write_at).min(relay_at)
    }

    /// Writes all that waits, before a clean stop. No input may follow.
    pub fn stop(&mut self) {
        let has_left_off =
            !self.knows_config() || self.votes_above.is_none_or(|fence| fence > self.last.number);
        let is_idle = self.instance.is_none()
            && self.resumed_steps.is_empty()
            && !self.is_unsure()
            && !has_left_off;
        if let Some(last) =
            self.last_certified.as_deref().filter(|last| is_idle && last.header.time().is_some())
        {
            self.unwritten.push((last.header.number, Record::Stopped(last.clone())));
        }
        self.write();
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn clock_at(&self, now: Time) -> Timestamp {
        self.clock.0.plus_ns(now.since(self.clock.1).as_nanos() as i64)
    }

    fn next_block(&self) -> BlockNumber {
        self.last.number.next()
    }

    /// Whether the next block belongs to the config at hand.
    fn knows_config(&self) -> bool {
        self.last.config_after() == self.signer.network().config_number()
    }

    fn has_vote(&self) -> bool {
        self.knows_config() && self.signer.network().is_voter(self.signer.party())
    }

    /// On the next block.
    fn may_vote(&self) -> bool {
        self.has_vote() && self.votes_above.is_some_and(|fence| fence <= self.last.number)
    }

    fn has_sets(&self) -> bool {
        self.has_vote() && (!self.ready.is_empty() || self.tally.has_change())
    }

    fn has_work(&self) -> bool {
        self.has_sets()
            || !self.resumed_steps.is_empty()
            || self.decides_through > self.last.number
            || self.is_unsure()
    }

    /// Such a block may lose its first round, so it is decided now, and not when somebody waits for it.
    fn is_unsure(&self) -> bool {
        self.last.time().is_some() && self.last.number < self.unsure_through
    }

    fn proposal_due_at(&self) -> Time {
        if self.has_sets() { self.propose_at } else { self.propose_nothing_at }
    }

    fn turn_to_propose(&self) -> Option<Round> {
        self.instance.as_ref()?.wants_value()
    }

    fn next_timeout(&self) -> Option<(Time, malachite_types::Timeout)> {
        self.instance.as_ref()?.next_timeout(&self.down)
    }

    fn review(&mut self, shards: impl IntoIterator<Item = ShardId>) {
        for shard in shards {
            if self.tally.has_set(shard, &self.last) {
                self.ready.insert(shard);
            } else {
                self.ready.remove(&shard);
            }
        }
    }

    fn take_up(&mut self, now: Time, from: PartyId, block: BlockNumber, message: Message) {
        let next = self.next_block();
        if block > next || !self.knows_config() || (block == next && self.instance.is_none()) {
            self.early.hold(from, block, message);
        } else if block == next && self.signer.network().is_voter(from) {
            self.drive(now, |instance, turn| match &message {
                Message::Proposal(proposal) => instance.handle_proposal(from, proposal, turn),
                Message::Vote(vote) => instance.handle_vote(vote, turn),
                Message::RoundProof(proof) => instance.handle_proof(proof, turn),
                _ => Ok(()),
            });
        }
    }

    /// Starts on the next block for work of its own, for its proposer, for F+1 parties of which one has
    /// a reason, or now and then for any one. Says when to call again.
    fn start_if_due(&mut self, now: Time) -> Time {
        if self.instance.is_some() || !self.may_vote() {
            return Time::NEVER;
        }
        let (network, block) = (self.signer.network(), self.next_block());
        let voters = Vec::from_iter(self.early.senders(block).filter(|it| network.is_voter(*it)));
        let proposer = || rotation::proposer(network, &self.last, Round(0));
        if !self.has_work()
            && voters.len() < network.one_correct()
            && (voters.is_empty() || !self.early.has_proposal(proposer(), block))
        {
            match self.calls.answer(now, block, &voters, network.config().timeouts.propose / 4) {
                Ok(through) => self.decides_through = through,
                Err(answer_at) => return answer_at,
            }
            // The proposer may not have had the call, and would then seem to fail. This proves nothing,
            // and says only that the block is started.
            let (kind, round, votes) = (RoundProofKind::Reached, Round(0), Vec::new());
            let started = Message::RoundProof(RoundProof { kind, block, round, votes });
            let to = Some(proposer()).filter(|party| *party != self.signer.party());
            self.outputs.extend(to.map(|to| Output::Tell(to, started)));
        }
        self.drive(now, |_, _| Ok(()));
        Time::NEVER
    }

    /// Gives up on the first round if its proposer is slow. Says when to call again.
    fn watch_proposer(&mut self, now: Time) -> Time {
        let Some(instance) = self.instance.as_ref().filter(|it| it.awaits_first_proposal()) else {
            return Time::NEVER;
        };
        let proposer = instance.proposer(Round(0));
        if proposer == self.signer.party() || !self.has_sets() {
            return Time::NEVER;
        }
        match self.patience.remind_at(self.propose_at.max(now)) {
            Time::NEVER => {}
            remind_at if now < remind_at => return remind_at,
            _ => {
                let sets = self.tally.sets(&self.last, &mut self.signatures);
                self.review(self.signer.network().shards());
                if !sets.is_empty() {
                    self.patience.begin_turn(now);
                    self.outputs.push_back(Output::Tell(proposer, Message::Sets(sets)));
                }
            }
        }
        let ends_at = self.patience.ends_at(now, proposer, self.signer.network());
        if now < ends_at {
            return ends_at;
        }
        self.drive(now, Instance::pass_first_round);
        Time::NEVER
    }

    /// Says when to call again.
    fn ask_for_decision(&mut self, now: Time) -> Time {
        let Some(instance) = &mut self.instance else { return Time::NEVER };
        let longest = self.signer.network().config().timeouts.vote;
        let ask_at = instance.ask_at(self.patience.usual().map_or(longest, |usual| 2 * usual));
        if now < ask_at {
            return ask_at;
        }
        instance.note_asked();
        self.outputs.push_back(Output::AskDecision(self.next_block()));
        Time::NEVER
    }

    fn propose(&mut self, now: Time, round: Round) {
        let sets = self.tally.sets(&self.last, &mut self.signatures);
        let clock = (self.starts_time || self.last.time().is_some()).then(|| self.clock_at(now));
        let value = rules::next_value(self.signer.network(), &self.last, round, sets, clock)
            .expect("the tally gives only sets that may follow the last header");
        let others = self.others();
        self.relay.spread_proposed(&value.header.shards, &others, |to, share| {
            self.outputs.push_back(Output::Tell(to, Message::Share(share)))
        });
        self.drive(now, |instance, turn| instance.propose(value, turn));
    }

    fn others(&self) -> Vec<PartyId> {
        self.signer.network().parties().filter(|party| *party != self.signer.party()).collect()
    }

    fn relay_shares(&mut self, now: Time) -> Time {
        if self.relay.is_empty() {
            return Time::NEVER;
        }
        let (others, instance) = (self.others(), self.instance.as_ref());
        let proposed = instance.map_or(&[][..], |instance| &instance.proposed);
        // The turns of the next block are those of this one, less the first.
        let next = rotation::proposer(
            self.signer.network(),
            &self.last,
            Round((!proposed.is_empty()).into()),
        );
        let is_smooth = instance.is_none_or(|instance| instance.round() == Round(0))
            && !self.down.contains(&next)
            && !self.patience.is_low(now, next, self.signer.network());
        let outlook = Outlook { proposed, proposer: is_smooth.then_some(next), others: &others };
        self.relay.poll(now, &outlook, |to, share| {
            self.outputs.push_back(Output::Tell(to, Message::Share(share)))
        })
    }

    /// The proposer may lack shares that this consenter has.
    fn forward_stale_sets(&mut self, now: Time) {
        let interval = self.signer.network().config().timeouts.propose / 2;
        if !self.has_sets() {
            self.forward_at = Time::NEVER;
        } else if now >= self.forward_at {
            let sets = self.tally.sets(&self.last, &mut self.signatures);
            self.outputs.push_back(Output::Publish(Message::Sets(sets)));
            self.review(self.signer.network().shards());
            self.forward_at = now + interval;
        } else {
            self.forward_at = self.forward_at.min(now + interval);
        }
    }

    /// Gives the next block's instance an input, starting it if need be.
    fn drive(
        &mut self,
        now: Time,
        input: impl FnOnce(&mut Instance, &mut Turn<'_>) -> Result<(), Failure>,
    ) {
        let block = self.next_block();
        if !self.may_vote() {
            return;
        }
        match self.run_instance(now, input) {
            Ok((events, decision)) => {
                events.into_iter().for_each(|event| self.handle_event(event));
                let Some(Decision { certified, change }) = decision else { return };
                if let Some(change) = change {
                    let step = ConfigStep { certified: CertifiedHeader::clone(&certified), change };
                    self.outputs.push_back(Output::Changed(Box::new(step)));
                }
                self.conclude(now, certified);
            }
            Err(failure) => {
                tracing::error!(%block, %failure, "this consenter sits the block out");
                self.instance = None;
                self.votes_above = Some(block);
            }
        }
    }

    fn run_instance(
        &mut self,
        now: Time,
        input: impl FnOnce(&mut Instance, &mut Turn<'_>) -> Result<(), Failure>,
    ) -> Result<(Vec<Event>, Option<Decision>), Failure> {
        let is_unsure = self.is_unsure();
        let mut turn = Turn {
            now,
            clock: self.clock_at(now),
            has_old_voter: self.has_old_voter,
            signatures: &mut self.signatures,
            tally: &self.tally,
            caught: &self.caught,
        };
        let instance = match &mut self.instance {
            Some(instance) => instance,
            none => {
                self.propose_at = self.propose_at.max(now);
                let steps = std::mem::take(&mut self.resumed_steps);
                if let Some(last) = self.last_certified.as_deref().filter(|_| steps.is_empty()) {
                    self.unwritten.push((last.header.number.next(), Record::Begin(last.clone())));
                }
                let instance =
                    none.insert(Instance::start(&self.signer, &self.last, &steps, &mut turn)?);
                self.calls.pass();
                let proposer = instance.proposer(Round(0));
                let is_refused = proposer != self.signer.party()
                    && self.patience.refuses(now, proposer, self.signer.network());
                if is_unsure || is_refused {
                    self.patience.excuse_turn();
                    instance.pass_first_round(&mut turn)?;
                }
                instance
            }
        };
        input(instance, &mut turn)?;
        instance.show_lock();
        if instance.round() > Round(0) {
            self.patience.end_turn(now, instance.proposer(Round(0)), self.signer.network());
        } else if !instance.proposed.is_empty() {
            self.patience.begin_turn(now);
        }
        Ok((instance.take_events(), instance.decision()))
    }

    fn handle_event(&mut self, event: Event) {
        let block = self.next_block();
        match (event, self.unwritten.last_mut()) {
            (Event::Took(step), Some((_, Record::Steps(steps)))) => steps.push(step),
            (Event::Took(step), _) => self.unwritten.push((block, Record::Steps(vec![step]))),
            (Event::Caught(pair), _) => {
                let is_news = self.caught.insert(pair.step().party);
                self.outputs.extend(is_news.then_some(Output::Caught(pair)));
            }
            (Event::Publish(message), _) => {
                if !self.may_leave_unsynced(&message) {
                    self.write();
                }
                self.outputs.push_back(Output::Publish(message));
            }
        }
    }

    /// The rule of `models/voting.pml`. Release 0.1.0 lacks its other half, so it holds only once no party
    /// can go back to that.
    fn may_leave_unsynced(&self, message: &Message) -> bool {
        let round = match message {
            Message::Proposal(proposal) => proposal.round,
            Message::Vote(vote) if vote.is_first_prevote() && vote.value.is_some() => vote.round,
            _ => return false,
        };
        round == Round(0) && self.last.time().is_some() && self.journalled >= self.last.number
    }

    fn write(&mut self) {
        let mut steps =
            self.unwritten.iter().filter(|(_, record)| matches!(record, Record::Steps(_)));
        self.journalled = steps.next_back().map_or(self.journalled, |(block, _)| *block);
        let records =
            self.unwritten.drain(..).map(|(block, record)| Output::Journal(block, record));
        self.outputs.extend(records);
        self.write_at = Time::NEVER;
    }

    fn conclude(&mut self, now: Time, certified: Arc<CertifiedHeader>) {
        let header = &certified.header;
        // No vote that needs a sync has followed from the steps that are still unwritten.
        self.unwritten.retain(|(_, record)| matches!(record, Record::Decision(_)));
        self.unwritten.push((header.number, Record::Decision(CertifiedHeader::clone(&certified))));
        self.write_at = self.write_at.min(now + DECISION_WRITE_DELAY);

        let stuck = |shard: &ShardId| header.shard(*shard) == self.last.shard(*shard);
        if !self.ready.iter().any(stuck) && !self.tally.has_change() {
            self.forward_at = Time::NEVER;
        }
        let idle_gap = self.signer.network().config().timeouts.propose / 4;
        self.propose_at = now + self.gap_after(header, now.since(self.propose_at)).min(idle_gap);
        self.propose_nothing_at = now + idle_gap;
        if let Some(instance) = self.instance.take() {
            self.patience.end_turn(now, instance.proposer(Round(0)), self.signer.network());
        }
        self.patience.next_block();
        self.calls.pass();
        self.resumed_steps.clear();
        self.last = header.clone();
        self.tally.advance(&self.last);
        self.relay.advance(&self.last.shards);
        self.review(self.signer.network().shards());
        self.last_certified = Some(certified.clone());
        self.outputs.push_back(Output::Decided(certified));
    }

    /// A decision costs the same however much it orders, and more the more parties there are. So
    /// the gap grows with both. It stays within twice what the last decision `took`, which is
    /// little where consensus has a core to itself and a longer gap would save nothing.
    fn gap_after(&self, header: &Header, took: Duration) -> Duration {
        let transactions = header.total_transactions.saturating_sub(self.last.total_transactions);
        let bytes = header.total_bytes.saturating_sub(self.last.total_bytes);
        let network = self.signer.network();
        let each_ns = if network.config().clients.signed { 25_000 } else { 150 };
        let work_ns = transactions.saturating_mul(each_ns).saturating_add(bytes / 2);
        let for_work = Duration::from_nanos(work_ns.saturating_mul(network.size() as u64));
        for_work.min(2 * took).min(self.longest_gap)
    }
}
