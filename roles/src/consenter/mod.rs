//! The consenter: runs [`Consensus`] as a node, with a journal, heartbeats and catching up.
//!
//! Shares, complaints and votes go into [`Consensus`]. What that wants journalled is appended to the
//! log, and what it wants sent is `held` back until the log is synced. A decided header goes to the
//! party's batchers and assemblers. `voting` decides whether the journal can be trusted to hold every
//! vote, and `onboarding` when a learner may ask for its vote. `clocks` gives the time by which blocks
//! are stamped and judged, and `peers` says whom it reaches and hears.
//!
//! # Invariants
//!
//! - It never sees a transaction.
//! - Nothing is published before all that [`Consensus`] has journalled is durable.
//! - It votes only above the block up to which its journal may lack a vote.

mod clocks;
mod held;
mod onboarding;
mod peers;
mod voting;

pub use self::voting::judge_journal;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use self::peers::Peers;
use arma_consensus::{Consensus, Output, Record, Resumed};
use arma_wire::archive::Archivable;
use arma_wire::health::{ConsenterHealth, Health, Offence, Space, VotingState};
use arma_wire::message::{FetchHeaders, Headers, Progress, Version};
use arma_wire::{
    BlockNumber, CertifiedHeader, Change, Evidence, Grievance, Header, Message, NodeId, PartyId,
    Ready, Role, Signer, Time,
};

use self::clocks::Clocks;
use self::held::{Decided, Held};
use self::onboarding::Onboarding;
use self::voting::{Rejoin, Voting};
use crate::follow::Ends;
use crate::follow::{Feed, HEARTBEAT, HeaderStore};
use crate::member::RoleLogic;
use crate::node::Stage;
use crate::node::{Action, Halt, Input, LogId, Node, Outbox, Peer, Readings, Start, Write, cost};

const JOURNAL: LogId = LogId::Consensus;
/// The journal keeps this many blocks below what a quorum has assembled, and is pruned as often.
const SPARE_BLOCKS: u64 = 256;
/// What one party may have verified for a block, besides its shares: the votes of two rounds.
const VOTES_IN_A_BLOCK: usize = 4;
/// The number of no request that an [`crate::follow::Asker`] makes.
const UNASKED: u64 = 0;

pub(crate) struct Consenter {
    signer: Signer,
    consensus: Consensus,
    feed: Feed,
    headers: HeaderStore,
    /// Waits to be written to the journal.
    new_voting: Option<Voting>,
    rejoin: Option<Rejoin>,
    onboarding: Onboarding,
    /// No certificate above this block can hold its key's vote, unless the journal is out of date.
    /// It is dropped once the consenter has decided a block itself, and so is up to date.
    voted_through: Option<BlockNumber>,
    /// The newest block that it took from others.
    adopted: BlockNumber,
    recovery: Option<Ends>,
    is_disk_full: bool,
    /// When it started on the next block.
    deciding: Option<Time>,
    held: Held,
    /// The consenters that have asked for the next header.
    awaiting: BTreeSet<NodeId>,
    assembled: BTreeMap<PartyId, BlockNumber>,
    pruned_below: BlockNumber,
    heartbeat_at: Time,
    clocks: Clocks,
    peers: Peers,
    is_told_to_upgrade: bool,
}

impl Consenter {
    pub(crate) fn start(mut start: Start) -> Result<Self, Halt> {
        let journal = start.logs.remove(&JOURNAL).unwrap_or_default();
        let Start { signer, settings, past, now, .. } = start;
        let voting = Voting::at_start(signer.party(), signer.network(), &past, &journal)?;
        let last_key = BlockNumber(journal.keys.as_ref().map_or(0, |keys| *keys.end()));
        let resumed = Resumed::from_records(last_key, &journal.last_records)
            .map_err(|error| Halt(format!("the consenter's journal cannot be read: {error}")))?;

        let mut headers = HeaderStore::new(signer.node(), JOURNAL, decision_in);
        resumed.last.iter().for_each(|last| headers.publish(Arc::new(last.clone())));
        // Where damage hides the last decision, any header near it will do to go on from.
        let near_end = last_key.minus(2);
        let last = headers.newest().max(near_end);
        let feed = Feed::new(signer.network().clone(), signer.node(), last, now);
        let mut consensus = Consensus::new(signer.clone(), resumed, settings.decision_gap);
        if let Voting::VotesAbove(fence) = voting {
            consensus.vote_above(fence);
        }
        let recovery = match &voting {
            Voting::Recovering(without) => {
                Some(Ends::of(keepers_of_headers(&signer, without), start.seed))
            }
            _ => None,
        };
        Ok(Self {
            rejoin: (voting == Voting::Rejoining).then(|| Rejoin::new(start.seed)),
            voted_through: voting.voted_through(signer.network(), &journal),
            adopted: BlockNumber(0),
            recovery,
            is_disk_full: false,
            deciding: None,
            new_voting: Some(voting),
            onboarding: Onboarding::default(),
            signer,
            consensus,
            feed,
            headers,
            held: Held::default(),
            awaiting: BTreeSet::new(),
            assembled: BTreeMap::new(),
            pruned_below: BlockNumber(0),
            heartbeat_at: now,
            clocks: Clocks::default(),
            peers: Peers::default(),
            is_told_to_upgrade: false,
        })
    }

    fn handle_message(&mut self, now: Time, from: NodeId, message: Message, out: &mut Outbox) {
        if from.role == Role::Consenter {
            self.consensus.handle_link(from.party, true);
            self.peers.hear(now, from.party);
        }
        match message {
            Message::Progress(progress) => self.handle_progress(now, from, progress),
            Message::Clock(time) => {
                self.clocks.hear(now, from.party, time, &self.signer);
            }
            Message::FetchHeaders(fetch) => {
                if from.role == Role::Consenter && fetch.from == self.headers.newest().next() {
                    self.awaiting.insert(from);
                }
                self.headers.serve(from, fetch, None, out);
            }
            Message::Headers(answer) => {
                self.rejoin.iter_mut().for_each(|rejoin| rejoin.handle_answer(from, &answer));
                let recovery = self.recovery.as_mut();
                if let Some(newest) =
                    recovery.and_then(|it| it.handle_answer(from, &answer, self.signer.network()))
                {
                    self.move_to(now, newest, out);
                }
                self.feed.handle_headers(now, from, answer, out);
            }
            message => {
                if let Message::Vote(vote) = &message {
                    self.feed.hear(now, from, vote.block.minus(1));
                    if self.held.handle_vote(vote, &self.signer) == Some(false) {
                        out.blame(from.party, Offence::FalseSignature);
                    }
                }
                self.consensus.handle(now, from.party, message);
                self.collect_outputs(now, out);
            }
        }
    }

    fn handle_progress(&mut self, now: Time, from: NodeId, progress: Progress) {
        self.onboarding.hear(now, from, progress.block);
        let assembled = self.assembled.entry(from.party).or_default();
        match from.role {
            Role::Consenter => *assembled = progress.assembled,
            Role::Assembler(_) => return *assembled = progress.block.max(*assembled),
            Role::Router(_) | Role::Batcher(_) => return,
        }
        self.feed.hear(now, from, progress.block);
        let reach = self.consensus.last().number.plus(voting::FENCE_BLOCKS);
        if let Some(fence) = progress.votes_above.filter(|fence| *fence <= reach) {
            self.consensus.handle_fence(from.party, fence);
        }
    }

    fn handle_link_up(&mut self, node: NodeId, version: Version, out: &mut Outbox) {
        self.peers.handle_link(node, Some(version));
        match (node.role, self.headers.last()) {
            (Role::Consenter, _) => self.consensus.handle_link(node.party, true),
            // On an idle network nothing else would tell a new batcher that sessions are on.
            (Role::Batcher(_), Some(last))
                if node.party == self.signer.party() && last.header.time().is_some() =>
            {
                out.send(node, Message::Header(last.clone()));
            }
            _ => {}
        }
    }

    /// Blocks get a time from the first on, or else once the operator says so. Neither holds while a
    /// consenter is known to run release 0.1.0.
    fn plan_upgrade(&mut self) {
        let last = self.consensus.last();
        if last.time().is_some() {
            return;
        }
        let (next, is_first) = (last.number.next(), last.number == BlockNumber(0));
        let is_old = |node| self.peers.version(node) == Some(Version::V1);
        let has_old_voter = self.other_consenters().any(is_old);
        let starts_time = (is_first || self.is_told_to_upgrade) && !has_old_voter;
        self.consensus.has_old_voter = has_old_voter;
        self.consensus.starts_time = starts_time;
        if starts_time && !is_first {
            self.consensus.decide_through(next);
        }
    }

    fn catch_up(&mut self, now: Time, out: &mut Outbox) {
        while let Some(certified) = self.feed.pop() {
            self.move_to(now, certified, out);
        }
        // It must not vote under a config that it knows has ended, so it waits for no header between.
        let network = self.signer.network().clone();
        if let Some(step) =
            network.step().filter(|_| self.consensus.last().number < network.since())
        {
            self.move_to(now, Arc::new(step.certified.clone()), out);
        }
        if let Some(fence) = self.consensus.votes_above().and_then(|f| voting::eased(f, &network)) {
            self.consensus.vote_above(fence);
        }
        let reached = self.consensus.last().number;
        if let Some(fence) = self.rejoin.as_ref().and_then(|r| r.fence(&self.signer, reached)) {
            tracing::info!(party = %self.signer.party(), "will vote once the others have decided block {fence}");
            self.rejoin = None;
            self.new_voting = Some(Voting::VotesAbove(fence));
            self.consensus.vote_above(fence);
        }
        if self.recovery.take_if(|ends| ends.is_done()).is_some() {
            tracing::warn!(party = %self.signer.party(), "recovered at block {reached}; any later block from before is lost");
            self.new_voting = Some(Voting::VotesAbove(reached));
            self.consensus.vote_above(reached);
        }
    }

    fn move_to(&mut self, now: Time, certified: Arc<CertifiedHeader>, out: &mut Outbox) {
        let (own, certifier) =
            (self.signer.party(), self.signer.network().at(certified.header.config));
        if self.voted_through.is_some_and(|block| certified.header.number > block)
            && certified.certificate.precommits.iter().any(|precommit| precommit.party == own)
            && certifier.is_some_and(|network| self.signer.is_listed_in(network))
        {
            self.voted_through = None;
            self.consensus.vote_above(BlockNumber(u64::MAX));
            self.held.written = out.note(JOURNAL, Voting::VotesLost.to_archive());
            self.held.add_halt(voting::votes_lost(own));
        }
        self.adopted = self.adopted.max(certified.header.number);
        self.consensus.adopt(now, certified);
    }

    fn collect_outputs(&mut self, now: Time, out: &mut Outbox) {
        if let Some(voting) = self.new_voting.take() {
            self.held.written = out.note(JOURNAL, voting.to_archive());
        }
        while let Some(output) = self.consensus.next_output() {
            match output {
                Output::Changed(step) => out.push(match self.signer.network().follow([&*step]) {
                    Ok(network) => Action::Adopt(network),
                    Err(error) => {
                        Action::Halt(Halt(format!("a decided change is unusable: {error}")))
                    }
                }),
                Output::Journal(block, record) => {
                    let ticket = out.append(JOURNAL, block.0, record.to_archive().into());
                    // A decision is already safe in the journals of those who certified it.
                    if !matches!(record, Record::Decision(_)) {
                        self.held.written = ticket;
                        self.voted_through = self.voted_through.map(|voted| voted.max(block));
                    }
                }
                Output::Tell(to, message) => out.send(to.consenter(), message),
                Output::Publish(message) => self.held.add_message(message),
                Output::AskDecision(from) => {
                    let fetch = Message::FetchHeaders(FetchHeaders { request: UNASKED, from });
                    out.send_all(self.other_consenters(), &fetch);
                }
                Output::Verified(party, count) => out.charge(party, cost::SIGNATURE * count as u32),
                Output::Forged(party) => out.blame(party, Offence::FalseSignature),
                Output::Caught(pair) => {
                    out.blame(pair.step().party, Offence::TwoValues);
                    out.push(Action::Keep(Box::new(Evidence::new(self.signer.network(), pair))));
                }
                Output::Decided(certified) => {
                    let header = &certified.header;
                    self.voted_through.take_if(|_| header.number > self.adopted);
                    let since = Some(self.deciding.take().unwrap_or(now))
                        .filter(|_| header.number > self.adopted);
                    self.feed.pass(header.number);
                    self.account_for(now, header, since.is_some(), out);
                    self.held.add_header(Decided { certified, since }, self.signer.party());
                }
            }
        }
    }

    /// `is_fresh` unless the block may be from long ago.
    fn account_for(&self, now: Time, header: &Header, is_fresh: bool, out: &mut Outbox) {
        let Some(network) = self.signer.network().at(header.config) else { return };
        let signatures = VOTES_IN_A_BLOCK + header.batches.len() * network.share_threshold();
        out.earn(cost::SIGNATURE * signatures as u32);
        for change in header.term_changes.iter().filter(|_| is_fresh) {
            let primary = network.primary(change.shard, change.ended);
            // One of them is a correct party.
            let is_slow = change.complaints.iter().all(|(_, why)| *why == Grievance::Censored);
            if is_slow && primary != self.signer.party() && self.peers.has_been_steady(now, primary)
            {
                out.blame(primary, Offence::Slow);
            }
        }
    }

    fn release(&mut self, now: Time, out: &mut Outbox) {
        while let Some(message) = self.held.pop_message() {
            out.send_all(self.other_consenters(), &message);
        }
        while let Some(Decided { certified, since }) = self.held.pop_header() {
            let count = certified.header.batches.iter().map(|it| u64::from(it.count)).sum();
            since.into_iter().for_each(|since| out.measure(Stage::Decide, now.since(since), count));
            self.headers.publish(certified.clone());
            out.send_all(self.followers(), &Message::Header(certified.clone()));
            for asker in std::mem::take(&mut self.awaiting) {
                let (newest, headers) = (certified.header.number, vec![(*certified).clone()]);
                let answer = Headers { request: UNASKED, newest, first_block: None, headers };
                out.send(asker, Message::Headers(answer));
            }
        }
        self.held.pop_halt().into_iter().for_each(|halt| out.push(Action::Halt(halt)));
    }

    fn votes_above(&self) -> Option<BlockNumber> {
        self.consensus.votes_above().filter(|_| !self.is_disk_full)
    }

    fn health(&self, now: Time) -> ConsenterHealth {
        let block = self.consensus.last().number;
        let has_vote = self.signer.network().is_voter(self.signer.party());
        let state = match (&self.recovery, &self.rejoin) {
            _ if self.is_disk_full => VotingState::DiskFull,
            (Some(ends), _) => VotingState::Recovering(Vec::from_iter(BTreeSet::from_iter(
                ends.awaited().map(|node| node.party),
            ))),
            (_, Some(_)) => VotingState::Rejoining,
            _ if !has_vote => VotingState::CatchingUp,
            _ if self.votes_above().is_some_and(|fence| fence <= block) => VotingState::Voting,
            // It knows its fence, and waits for the others to decide past it.
            _ => VotingState::Rejoining,
        };
        let (hears, reaches) = (self.peers.hears.clone(), self.peers.reaches.clone());
        ConsenterHealth { time: self.clocks.own(now), block, state, hears, reaches }
    }

    fn send_heartbeats(&mut self, now: Time, out: &mut Outbox) {
        self.peers.review(now, &self.signer);
        let (network, party) = (self.signer.network(), self.signer.party());
        let own = self.assembled.get(&party).copied().unwrap_or_default();
        let (block, votes_above) = (self.headers.newest(), self.votes_above());
        let progress =
            Progress { config: network.config_number(), block, assembled: own, votes_above };
        out.send_all(self.other_consenters(), &Message::Progress(progress));

        let is_current = |node: &NodeId| self.peers.version(*node) > Some(Version::V1);
        out.send_all(
            self.other_consenters().filter(is_current),
            &Message::Clock(self.clocks.own(now)),
        );
        let health =
            Message::Health(Health { consenter: Some(self.health(now)), ..Health::default() });
        out.send_all(network.assemblers_of(party).filter(is_current), &health);

        let assembled = self.assembled_by_quorum();
        let votes_above = votes_above.filter(|_| network.is_voter(party));
        let at_home = Message::Progress(Progress { assembled, votes_above, ..progress });
        out.send_all(self.followers().chain(network.routers_of(party)), &at_home);

        if network.is_learner(party)
            && self.onboarding.has_caught_up(now, &self.signer, block)
            && progress.is_voting()
        {
            let ready = Message::Change(Arc::new(Change::Ready(Ready::sign(&self.signer))));
            out.send_all(network.parties().map(PartyId::consenter), &ready);
        }

        let below = assembled.min(block).minus(SPARE_BLOCKS);
        if below.since(self.pruned_below) >= SPARE_BLOCKS {
            self.pruned_below = below;
            out.write(JOURNAL, Write::Prune { below: below.0 });
        }
        self.recovery.iter().for_each(|ends| ends.ask(out));
        if let Some(rejoin) = &self.rejoin {
            out.send_all(self.other_consenters(), &rejoin.question());
        }
    }

    fn assembled_by_quorum(&self) -> BlockNumber {
        let network = self.signer.network();
        let reports = network.parties().filter_map(|party| self.assembled.get(&party).copied());
        reached_by(network.quorum(), reports.collect())
    }

    /// Learners too, for whom votes are the first news of a block.
    fn other_consenters(&self) -> impl Iterator<Item = NodeId> {
        let others = self.signer.network().members().filter(|party| *party != self.signer.party());
        others.map(PartyId::consenter)
    }

    fn followers(&self) -> impl Iterator<Item = NodeId> + use<> {
        let (network, own) = (self.signer.network(), self.signer.party());
        network.shards().map(move |shard| own.batcher(shard)).chain(network.assemblers_of(own))
    }
}

impl RoleLogic for Consenter {
    fn adopt(&mut self, now: Time, signer: Signer, out: &mut Outbox) {
        let earlier = std::mem::replace(&mut self.signer, signer.clone());
        let (earlier, own) = (earlier.network(), signer.node());
        // Those who were in no earlier config started with this one.
        let at_home = earlier.party(own.party).into_iter().flat_map(|party| party.nodes());
        let told = at_home.map(|(node, _)| node).chain(earlier.members().map(PartyId::consenter));
        if let Some(steps) = signer.network().steps_to_send(earlier.config_number()).next() {
            out.send_all(told.filter(|node| *node != own), &Message::Configs(steps));
        }
        self.feed.adopt(signer.network().clone());
        self.consensus.reconfigure(signer);
        self.heartbeat_at = now;
    }

    fn block(&self) -> BlockNumber {
        self.consensus.last().number
    }
}

impl Node for Consenter {
    fn readings(&self) -> Readings {
        let last = self.consensus.last();
        Readings {
            is_ready: self.votes_above().is_some_and(|fence| fence <= last.number),
            transactions: last.total_transactions,
            block: last.number,
            newest_block: self.feed.newest(),
            clock_distance: self.clocks.distance(),
            parties_reached: 1 + self.peers.reaches.len(),
            parties_heard: 1 + self.peers.hears.len(),
            ..Readings::default()
        }
    }

    fn handle(&mut self, now: Time, input: Input, out: &mut Outbox) {
        match input {
            Input::Message(Peer::Node(from), message) => {
                self.handle_message(now, from, message, out)
            }
            Input::Vouched(claims) => self.consensus.handle_vouched(claims),
            Input::LinkUp(node, version) => self.handle_link_up(node, version, out),
            Input::Clock(time) => {
                self.clocks.set(now, time);
                self.consensus.set_clock(now, self.clocks.trusted(now));
            }
            Input::Stop => {
                self.consensus.stop();
                self.collect_outputs(now, out);
            }
            Input::Upgrade => self.is_told_to_upgrade = true,
            Input::Disk(space) => self.is_disk_full = space == Space::Full,
            Input::LinkDown(node) => {
                self.peers.handle_link(node, None);
                self.feed.handle_link_down(now, node);
                if node.role == Role::Consenter {
                    self.consensus.handle_link(node.party, false);
                }
            }
            Input::Synced(_, ticket) => self.held.synced = ticket,
            Input::Read(ticket, run) => self.headers.handle_read(ticket, run, out),
            _ => {}
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        self.collect_outputs(now, out);
        self.catch_up(now, out);
        self.plan_upgrade();
        let (has_changed, watch_at) = self.peers.watch(now, &self.signer);
        if has_changed || (now >= self.heartbeat_at && !self.peers.unheard.is_empty()) {
            self.peers.unheard.iter().for_each(|party| self.consensus.handle_link(*party, false));
            let batchers =
                self.signer.network().shards().map(|shard| self.signer.party().batcher(shard));
            out.send_all(batchers, &Message::Unheard(self.peers.unheard.clone()));
        }
        self.consensus.set_clock(now, self.clocks.trusted(now));
        let wake_at = self.consensus.poll(now);
        self.collect_outputs(now, out);
        if self.consensus.is_deciding() {
            self.deciding.get_or_insert(now);
        }
        self.release(now, out);
        if now >= self.heartbeat_at {
            self.heartbeat_at = now + HEARTBEAT;
            self.send_heartbeats(now, out);
        }
        wake_at.min(self.feed.poll(now, out)).min(self.heartbeat_at).min(watch_at)
    }
}

/// Consenters too, in case one still has its journal.
fn keepers_of_headers(signer: &Signer, without: &[PartyId]) -> impl Iterator<Item = NodeId> {
    let network = signer.network();
    let parties = network.parties().filter(|party| !without.contains(party));
    let nodes = parties.flat_map(|party| network.assemblers_of(party).chain([party.consenter()]));
    nodes.filter(|node| *node != signer.node())
}

/// The newest block that `quorum` of the reports have reached. With fewer reports that is block 0,
/// and not the lowest of them: logs are pruned by it, and a silent party may have nothing.
fn reached_by(quorum: usize, mut reports: Vec<BlockNumber>) -> BlockNumber {
    reports.sort_unstable_by(|a, b| b.cmp(a));
    reports.get(quorum - 1).copied().unwrap_or_default()
}

fn decision_in(record: &[u8]) -> Option<CertifiedHeader> {
    match Record::from_archive(record).ok()? {
        Record::Decision(certified) | Record::Stopped(certified) => Some(certified),
        Record::Begin(_) | Record::Steps(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_may_be_pruned_until_a_quorum_has_reported() {
        let by_three =
            |blocks: &[u64]| reached_by(3, blocks.iter().copied().map(BlockNumber).collect()).0;
        assert_eq!(by_three(&[]), 0);
        assert_eq!(by_three(&[900]), 0);
        assert_eq!(by_three(&[900, 800]), 0);
        assert_eq!(by_three(&[900, 700, 800]), 700);
        // Neither one laggard nor one boaster decides it.
        assert_eq!(by_three(&[900, 1, 700, 800]), 700);
        assert_eq!(by_three(&[900, u64::MAX, 700, 800]), 800);
    }
}
