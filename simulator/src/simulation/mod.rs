//! What a test says to a running network, and what it can ask.

mod changes;
mod faults;
mod sessions;

use std::time::Duration;

use arma_roles::node::LogId;
use arma_wire::frame::Limit;
use arma_wire::health::Offence;
use arma_wire::message::Position;
use arma_wire::message::{End, Outcome, Status};
use arma_wire::{
    BlockNumber, Header, Message, Network, NodeId, PartyId, Round, ShardId, Term, Time,
};
use bytes::Bytes;

pub use changes::Petition;
pub use faults::Catch;

use crate::Served;
use crate::Setup;
use crate::byzantine::{decode, mangle};
use crate::client::Owner;
use crate::scheme::client_key;
use crate::world::World;

/// The longest that a test waits for anything.
const PATIENCE: Duration = Duration::from_secs(60);
/// The most transactions that [`Simulation::submit_many`] puts in one frame.
const FRAME_TRANSACTIONS: usize = 8;

pub type Transaction = Bytes;

/// A running network.
///
/// # Panics
/// Each method that lets time pass panics as soon as a check fails.
pub struct Simulation {
    world: World,
    payloads: u64,
}

impl Simulation {
    pub(crate) fn start(setup: Setup) -> Self {
        let mut net = Self { world: World::new(setup), payloads: 0 };
        net.try_to(World::await_start);
        net
    }

    #[track_caller]
    fn try_to<T>(&mut self, act: impl FnOnce(&mut World) -> Result<T, String>) -> T {
        let result = act(&mut self.world);
        let at = self.world.now.since(Time::START);
        result.map_err(|reason| format!("at {at:?}, {reason}")).expect("a check failed")
    }

    /// The newest config that any node has stored.
    pub fn network(&self) -> &Network {
        &self.world.network
    }

    pub fn submit_to_all(&mut self, payload: &[u8]) -> Transaction {
        self.submit_to(&self.network().parties().collect::<Vec<_>>(), payload)
    }

    pub fn submit_to(&mut self, parties: &[PartyId], payload: &[u8]) -> Transaction {
        self.submit_frame_to(parties, &[payload]).remove(0)
    }

    pub fn submit_frame_to(&mut self, parties: &[PartyId], payloads: &[&[u8]]) -> Vec<Transaction> {
        let make = |payload: &&[u8]| self.network().make_transaction(payload, &client_key());
        let frame: Vec<_> = payloads.iter().map(make).map(Bytes::from).collect();
        self.world.submit(frame.clone(), parties);
        frame
    }

    /// Submits new transactions to all parties at once.
    pub fn submit_many(&mut self, count: usize) -> Vec<Transaction> {
        self.submit_many_to(&self.network().parties().collect::<Vec<_>>(), count)
    }

    pub fn submit_many_to(&mut self, parties: &[PartyId], count: usize) -> Vec<Transaction> {
        let (numbers, key) = (self.payloads..self.payloads + count as u64, client_key());
        self.payloads = numbers.end;
        let make =
            |number| self.network().make_transaction(format!("buy {number:040}").as_bytes(), &key);
        let transactions: Vec<_> = numbers.map(make).map(Bytes::from).collect();
        for frame in transactions.chunks(FRAME_TRANSACTIONS) {
            self.world.submit(frame.to_vec(), parties);
        }
        transactions
    }

    /// Submits a frame to all parties every 10 ms, for `span`.
    #[track_caller]
    pub fn run_under_load(&mut self, span: Duration) -> Vec<Transaction> {
        let (end, mut transactions) = (self.world.now + span, Vec::new());
        while self.world.now < end {
            transactions.extend(self.submit_many(FRAME_TRANSACTIONS / 2));
            self.run_for(Duration::from_millis(10));
        }
        transactions
    }

    /// Has so many clients offer `rate` transactions a second for `span`, and gives what got its
    /// receipts meanwhile. They go on at that rate until the next call.
    #[track_caller]
    pub fn run_crowd(&mut self, clients: usize, rate: u32, span: Duration) -> Served {
        self.world.crowd.served = Served::default();
        self.world.set_crowd(clients, rate);
        self.run_for(span);
        self.world.crowd.served.clone()
    }

    /// The parties that have given the client this transaction's position.
    pub fn receipts_for(&self, transaction: &[u8]) -> Vec<PartyId> {
        self.world.submitter.receipts.get(transaction).into_iter().flatten().copied().collect()
    }

    /// Sends ordered transactions on a new connection, and gives the position that the party's receipts
    /// have for each, which is checked. `None` if the frame is too old.
    #[track_caller]
    pub fn ask_again(
        &mut self,
        party: PartyId,
        since: BlockNumber,
        frame: &[Transaction],
    ) -> Option<Vec<Option<Position>>> {
        self.try_to(|world| world.ask_again(party.router(0), since, frame))
    }

    pub fn now(&self) -> arma_wire::Time {
        self.world.now
    }

    #[track_caller]
    pub fn run_for(&mut self, span: Duration) {
        self.try_to(|world| world.run_for(span));
    }

    /// Stops at the first event after which `done` holds.
    #[track_caller]
    pub fn run_until(&mut self, mut done: impl FnMut(&Self) -> bool) {
        let end = self.world.now + PATIENCE;
        while !done(self) {
            assert!(self.try_to(|world| world.step(end)), "it did not happen in {PATIENCE:?}");
        }
    }

    /// Runs until the client has had its answers, and will send nothing again.
    #[track_caller]
    pub fn run_until_accepted(&mut self) {
        self.run_until(|net| net.world.submitter.frames.iter().rev().all(|frame| frame.is_done()));
    }

    /// Runs until all are ordered, which must be within the inclusion bound, and each just once.
    #[track_caller]
    pub fn expect_ordered_once(&mut self, transactions: &[Transaction]) {
        self.try_to(|world| world.await_ordered(transactions));
        assert!(transactions.iter().all(|transaction| self.times_ordered(transaction) == 1));
    }

    /// Ends the faults, and checks that all that was promised is ordered, that the assemblers
    /// converge and can serve their ledgers, and that the network then goes idle.
    #[track_caller]
    pub fn settle(&mut self) {
        self.try_to(World::settle);
    }

    /// How long an accepted transaction stays unordered at most, once the network is timely.
    pub fn inclusion_bound(&self) -> Duration {
        self.world.inclusion_bound()
    }

    pub fn times_ordered(&self, transaction: &[u8]) -> usize {
        self.world.checks.ledger.times_ordered(transaction)
    }

    /// How many badly signed transactions were ordered, which only sampling allows.
    pub fn invalid_ordered(&self) -> usize {
        self.world.checks.ledger.invalid()
    }

    /// From block 1 on.
    pub fn headers(&self) -> &[Header] {
        self.world.checks.ledger.headers()
    }

    pub fn newest_block(&self) -> BlockNumber {
        self.world.checks.ledger.newest().number
    }

    pub fn term(&self, shard: ShardId) -> Term {
        self.world.checks.ledger.newest().shard(shard).term
    }

    pub fn primary(&self, shard: ShardId) -> PartyId {
        self.network().primary(shard, self.term(shard))
    }

    pub fn term_changes(&self) -> usize {
        self.world.checks.ledger.term_changes()
    }

    /// The highest round that any block has taken.
    pub fn latest_round(&self) -> Round {
        self.world.checks.latest_round
    }

    /// What correct parties have found parties to do.
    pub fn blamed(&self) -> impl Iterator<Item = (PartyId, Offence)> {
        self.world.checks.blamed.iter().copied()
    }

    /// How many of the client's frames were answered so.
    pub fn answers(&self, outcome: Outcome) -> usize {
        self.world.submitter.outcomes.get(&outcome).copied().unwrap_or(0)
    }

    #[track_caller]
    pub fn status(&mut self, node: NodeId) -> Option<Status> {
        self.try_to(|world| world.statuses(&[node])).pop().flatten()
    }

    /// Reads and checks an assembler's blocks, up to its newest.
    #[track_caller]
    pub fn read(&mut self, assembler: NodeId, from: BlockNumber) -> End {
        self.try_to(|world| world.read_to_end(assembler, from))
    }

    /// Starts a reader that follows an assembler through all that happens to it.
    pub fn follow(&mut self, assembler: NodeId) {
        self.world.read(assembler, BlockNumber(1), true);
    }

    /// Opens a client's connection for each of `count` mangled frames of `message`, and gives the
    /// node what the real decoder makes of it.
    pub fn send_mangled(&mut self, node: NodeId, message: &Message, count: usize) {
        for _ in 0..count {
            let stream = mangle(message, &mut self.world.dice);
            let connection = self.world.dial(node, Owner::Probe(Vec::new()));
            for message in decode(&stream, Limit::from_clients(self.network())) {
                self.world.request(connection, message);
            }
        }
    }

    /// Why the node refuses to run, if it does.
    pub fn halt_of(&self, node: NodeId) -> Option<&str> {
        self.world.processes[self.world.process_of(node)].halt.as_deref()
    }

    /// How often the node has stopped, for any reason.
    pub fn stops_of(&self, node: NodeId) -> u32 {
        self.world.processes[self.world.process_of(node)].life
    }

    /// The size of one log's files.
    pub fn disk_bytes(&self, node: NodeId, log: LogId) -> usize {
        self.world.processes[self.world.process_of(node)].disk.size_bytes(log)
    }

    /// Equal for two runs only if the same things happened at the same times.
    pub fn trace_hash(&self) -> u64 {
        self.world.trace.hash()
    }
}
