//! The parties' wall clocks, and the promise on each block's time.

use std::collections::BTreeMap;

use arma_roles::node::Input;
use arma_wire::{PartyId, Time, Timestamp};

use super::{Local, World};
use crate::check::{Verdict, ensure};

/// What a true clock shows when a run starts.
const START: Timestamp = Timestamp(1_900_000_000_000_000_000);
const TOLERANCE_NS: i64 = 1_000_000_000;

#[derive(Default)]
pub(crate) struct Clocks {
    ahead_ns: BTreeMap<PartyId, i64>,
    /// The furthest that any clock has been behind, and ahead.
    extremes_ns: (i64, i64),
    /// When each block was first seen.
    seen_at: Vec<Time>,
}

impl World {
    pub(crate) fn true_time(&self, at: Time) -> Timestamp {
        START.plus_ns(at.since(Time::START).as_nanos() as i64)
    }

    pub(crate) fn clock_of(&self, party: PartyId) -> Timestamp {
        self.true_time(self.now).plus_ns(self.clocks.ahead_ns.get(&party).copied().unwrap_or(0))
    }

    pub(crate) fn set_clock(&mut self, party: PartyId, ahead_ns: i64) {
        self.trace.line(
            self.now,
            format_args!("FAULT the clock of party {party} is {ahead_ns} ns ahead"),
        );
        self.clocks.ahead_ns.insert(party, ahead_ns);
        let (least, most) = self.clocks.extremes_ns;
        self.clocks.extremes_ns = (least.min(ahead_ns), most.max(ahead_ns));
        for id in 0..self.processes.len() {
            if self.processes[id].node == party.consenter() {
                self.add_local(self.now, id, Local::ReadClock);
            }
        }
    }

    pub(super) fn clock_input(&self, party: PartyId) -> Input {
        Input::Clock(self.clock_of(party))
    }

    /// A block was proposed after the one before the last was seen, and before it was seen itself.
    pub(super) fn check_times(&mut self) -> Verdict {
        while let Some(header) = self.checks.ledger.headers().get(self.clocks.seen_at.len()) {
            let (block, (least, most)) = (header.number, self.clocks.extremes_ns);
            let Some(time) = header.time() else {
                return Err(format!("block {block} has no time"));
            };
            let tolerance = TOLERANCE_NS << header.round.0.min(30);
            let began = self.clocks.seen_at.iter().nth_back(1).copied().unwrap_or_default();
            let previous = self.checks.ledger.header(block.minus(1)).and_then(|it| it.time());
            let latest = self.true_time(self.now).plus_ns(most + tolerance);
            ensure!(
                time >= self.true_time(began).plus_ns(least - tolerance)
                    && (time <= latest || Some(time.plus_ns(-1)) == previous),
                "block {block} has the time {time}, and it is {}",
                self.true_time(self.now)
            );
            self.clocks.seen_at.push(self.now);
        }
        Ok(())
    }
}
