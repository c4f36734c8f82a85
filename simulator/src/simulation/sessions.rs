//! Sessions and clocks in a scripted test.

use arma_wire::{PartyId, SessionId, Timestamp};

use super::Simulation;
use crate::client::{Holder, Trick};
use crate::scheme::client_key;

impl Simulation {
    /// Starts to open a session, which the holder may lose to another.
    pub fn start_opening(&mut self, name: &str) -> Holder {
        self.world.open_session(name)
    }

    #[track_caller]
    pub fn open_session(&mut self, name: &str) -> Holder {
        let holder = self.start_opening(name);
        self.expect_runs_settled();
        holder
    }

    /// The number that its next payload gets. `None` unless it is open and not fenced.
    pub fn next_number(&mut self, holder: Holder) -> Option<u64> {
        self.world.next_number(holder)
    }

    /// Sends one run. With no payloads it closes the session.
    pub fn append(&mut self, holder: Holder, count: u32) {
        self.world.append(holder, count);
    }

    pub fn play(&mut self, holder: Holder, trick: Trick) {
        self.world.play(holder, trick);
    }

    /// Runs until each run that was sent is ordered, or has lost its place.
    #[track_caller]
    pub fn expect_runs_settled(&mut self) {
        let verdict = self.world.await_runs();
        assert_eq!(verdict, Ok(()));
    }

    /// The last number of an open session in the ledger.
    pub fn last_of(&self, name: &str) -> Option<u64> {
        let id = SessionId::new(&client_key().public(), name.parse().ok()?);
        Some(self.world.checks.ledger.sessions.mark_of(id)?.last)
    }

    pub fn set_clock(&mut self, party: PartyId, ahead_s: i64) {
        self.world.set_clock(party, ahead_s * 1_000_000_000);
    }

    pub fn true_time(&self) -> Timestamp {
        self.world.true_time(self.world.now)
    }
}
