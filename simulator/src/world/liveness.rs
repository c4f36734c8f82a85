//! What must happen once the faults stop.

use std::time::Duration;

use arma_wire::message::{AskStatus, End, Status};
use arma_wire::{
    BlockNumber, Message, Network, NodeId, PartyId, Role, ShardId, Time, Transactions,
};
use bytes::Bytes;

use super::World;
use crate::check::{Verdict, ensure};
use crate::client::{Frame, Owner};
use crate::scheme::client_key;

/// How often a condition that is slow to test is tested.
const LOOK: Duration = Duration::from_millis(20);
/// An assembler holds its status back for less than this, while a block is nearly there.
const STATUS: Duration = Duration::from_millis(170);
/// The longest that a node on a sound network takes to answer a client.
const ANSWER: Duration = Duration::from_secs(5);
/// Of a batcher's timers, in terms that order nothing.
const MOST_DOUBLINGS: u32 = 4;
/// The time to notice that the faults are over, end a late round, and catch up.
const RECOVERY: Duration = Duration::from_secs(3);

impl World {
    /// For F faulty primaries in a row, then a correct one. The formula of `docs/guarantees.md`
    /// allows each faulty term 3·T1 for its forwards, and this one 2¼·T1.
    pub(crate) fn inclusion_bound(&self) -> Duration {
        let (timeouts, faults) =
            (&self.network.config().timeouts, self.checks.configs.newest().tolerated() as u32);
        let round = |round| Network::in_round(timeouts.propose + 2 * timeouts.vote, round);
        let rounds: Duration = (0..=faults).map(round).sum();
        let (t1, t2) = (timeouts.forward * 9 / 8, timeouts.complain + rounds);
        let idle = self.network.shards().map(|shard| self.checks.ledger.idle_terms(shard)).max();
        let stretch = |term: u32| 1u32 << (idle.unwrap_or(0) + term).min(MOST_DOUBLINGS);
        let faulty: Duration = (0..faults).map(|term| (2 * t1 + t2) * stretch(term) + rounds).sum();
        faulty + t1 * stretch(faults) + 2 * rounds
    }

    pub(crate) fn await_start(&mut self) -> Verdict {
        let is_up = |world: &Self| world.processes.iter().all(|process| process.is_listening());
        ensure!(self.run_until(ANSWER, is_up)?, "the nodes did not start");
        self.run_for(LOOK)
    }

    pub(crate) fn await_ordered(&mut self, transactions: &[Bytes]) -> Verdict {
        let (bound, mut rest) = (self.inclusion_bound(), transactions);
        self.run_until(bound, |world| {
            let is_ordered = |t: &&Bytes| world.checks.ledger.times_ordered(t) > 0;
            rest = &rest[rest.iter().take_while(is_ordered).count()..];
            rest.is_empty()
        })?;
        ensure!(rest.is_empty(), "a transaction is unordered after {bound:?}");
        Ok(())
    }

    pub(crate) fn recover(&mut self) -> Verdict {
        self.trace.line(self.now, format_args!("FAULTS END"));
        self.end_faults();
        self.run_for(2 * LOOK)?;
        self.mend_halted();
        Ok(())
    }

    /// Each run that a holder has sent is ordered, or loses its place.
    pub(crate) fn await_runs(&mut self) -> Verdict {
        let (mut pending, mut moved_at) = (usize::MAX, self.now);
        loop {
            match self.pending_runs() {
                0 => return Ok(()),
                fewer if fewer < pending => (pending, moved_at) = (fewer, self.now),
                _ => ensure!(
                    self.now < moved_at + self.inclusion_bound() + RECOVERY,
                    "{pending} runs stay unordered"
                ),
            }
            self.run_for(LOOK)?;
        }
    }

    pub(crate) fn settle(&mut self) -> Verdict {
        self.recover()?;
        self.await_inclusion()?;
        self.await_runs()?;
        self.await_assemblers()?;

        // A Byzantine party can keep a network busy for ever.
        self.trace.line(self.now, format_args!("BYZANTINE PARTIES END"));
        for party in self.all_parties() {
            if !self.checks.is_honest(party) {
                self.crash_for_good(party.into());
            }
        }
        self.await_rest()?;
        // A ledger with a limit may have dropped the header that a receipt needs.
        if self.settings.ledger_size.is_none() {
            self.check_receipts_come_again()?;
        }
        Ok(())
    }

    /// Does for each party that refuses to run what its operator would. Says whether there was one.
    pub(crate) fn mend_halted(&mut self) -> bool {
        let halted = self.processes.iter().filter(|it| it.halt.is_some() && it.farewell.is_none());
        let mut parties: Vec<PartyId> = halted.map(|process| process.node.party).collect();
        parties.retain(|party| self.checks.is_honest(*party));
        parties.sort_unstable();
        parties.dedup();
        parties.iter().for_each(|party| self.rejoin(*party));
        !parties.is_empty()
    }

    /// All that was accepted is ordered, and the network still takes more.
    fn await_inclusion(&mut self) -> Verdict {
        self.await_promised(self.inclusion_bound() + RECOVERY)?;

        let (key, parties) = (client_key(), self.network.parties().collect::<Vec<_>>());
        let fresh = (0..4).map(|_| self.network.make_transaction(&self.dice.secret(), &key).into());
        let fresh = fresh.collect();
        self.submit(fresh, &parties);
        // A backlog takes as long as it takes, so the limit is on the time without progress.
        let (mut end, mut left) = (self.now, usize::MAX);
        while let Some(open) = self.submitter.frames.iter().find(|frame| !frame.is_done()) {
            let count = self.submitter.frames.iter().filter(|frame| !frame.is_done()).count();
            if count < left {
                (end, left) = (self.now + self.inclusion_bound() + RECOVERY, count);
            }
            ensure!(self.now < end, "too few parties accept {open}");
            self.mend_halted();
            self.run_for(LOOK)?;
        }
        self.await_promised(self.inclusion_bound() + RECOVERY)
    }

    /// Waits for the frames that have been accepted by now.
    fn await_promised(&mut self, bound: Duration) -> Verdict {
        let (start, frames) = (self.now, &self.submitter.frames);
        let owed: Vec<_> =
            (0..frames.len()).filter(|at| self.owed(&frames[*at]).is_some()).collect();
        let pooled = frames.iter().filter_map(|it| Some((*it.accepted.values().min()?, it)));
        let backlog: Vec<_> =
            pooled.flat_map(|(at, it)| self.unordered(it).map(move |t| (at, t.clone()))).collect();
        let (mut drained, mut drained_at) = (0, start);
        for at in owed {
            while let Some(shard) = self.owed(&self.submitter.frames[at]) {
                let frame = &self.submitter.frames[at];
                let gone = backlog.iter().filter(|(_, t)| self.checks.ledger.times_ordered(t) > 0);
                if gone.clone().count() > drained {
                    (drained, drained_at) = (gone.clone().count(), self.now);
                }
                let end = drained_at.min(start + self.delay_behind(gone, frame, shard)) + bound;
                let waited = self.now.since(start);
                ensure!(self.now < end, "after {waited:?}, shard {shard} has not ordered {frame}");
                self.mend_halted();
                self.run_for(LOOK)?;
            }
        }
        Ok(())
    }

    /// A batcher forwards one frame's worth at a time, oldest first, and each may take T2. `gone` is
    /// what has been ordered, with the time at which it was first accepted.
    fn delay_behind<'a>(
        &self,
        gone: impl Iterator<Item = &'a (Time, Bytes)>,
        frame: &Frame,
        shard: ShardId,
    ) -> Duration {
        let last = frame.accepted.values().max();
        let ahead = gone.filter(|(at, t)| Some(at) <= last && self.network.shard_of(t) == shard);
        let bytes: usize = ahead.map(|(_, t)| Transactions::size_of_one(t.len())).sum();
        self.network.complaint_timeout() * (bytes / self.network.max_frame_bytes()) as u32
    }

    fn unordered<'a>(&self, frame: &'a Frame) -> impl Iterator<Item = &'a Bytes> {
        frame.transactions.iter().filter(|t| self.checks.ledger.times_ordered(t) == 0)
    }

    /// A shard that must yet order one of the frame's transactions, because a correct party
    /// accepted it and has kept its pool since. The promise asks for N−F parties; one is enough.
    fn owed(&self, frame: &Frame) -> Option<ShardId> {
        let unordered = self.unordered(frame).filter(|t| !self.checks.configs.has_refused(t));
        unordered.map(|transaction| self.network.shard_of(transaction)).find(|shard| {
            frame.accepted.iter().any(|(party, at)| {
                let batcher = &self.processes[self.process_of(party.batcher(*shard))];
                self.checks.is_honest(*party) && batcher.pooling_since <= *at
            })
        })
    }

    /// Honest assemblers reach the present block, whatever Byzantine parties tell them.
    fn await_assemblers(&mut self) -> Verdict {
        let (block, end) = (self.checks.ledger.newest().number, self.now + 4 * RECOVERY);
        let mut behind = self.honest_assemblers();
        while let Some(first) = behind.first() {
            ensure!(self.now < end, "{first} does not reach block {block}");
            self.mend_halted();
            self.run_for(LOOK)?;
            let mut statuses = self.statuses(&behind)?.into_iter();
            behind.retain(|_| statuses.next().flatten().is_none_or(|status| status.block < block));
        }
        Ok(())
    }

    /// Honest parties come to hold the whole ledger and serve it, and nothing more is decided.
    fn await_rest(&mut self) -> Verdict {
        let quiet = 2 * self.network.config().timeouts.forward + self.network.complaint_timeout();
        let end = self.now + self.inclusion_bound() + 4 * RECOVERY;
        loop {
            let newest = self.checks.ledger.newest().number;
            self.run_for(quiet)?;
            let mut unrest = if self.mend_halted() {
                Some("a party halts".to_owned())
            } else {
                self.find_laggard(newest)?
            };
            if self.checks.ledger.newest().number != newest || !self.checks.ahead.is_empty() {
                unrest = Some("the network keeps deciding".to_owned());
            }
            let Some(unrest) = unrest else { return Ok(()) };
            ensure!(self.now < end, "long after the last fault, {unrest}");
        }
    }

    fn find_laggard(&mut self, newest: BlockNumber) -> Result<Option<String>, String> {
        let is_listed = |node: NodeId| {
            self.network.is_member(node.party) && self.network.endpoint(node).is_some()
        };
        for process in self.processes.iter().filter(|it| it.is_listening()) {
            let (node, config) = (process.node, process.signer.network().config_number());
            if !is_listed(node) || config < self.network.config_number() {
                return Ok(Some(format!("{node} still runs, under config {config}")));
            }
        }
        let assemblers = self.honest_assemblers();
        for (assembler, status) in assemblers.iter().zip(self.statuses(&assemblers)?) {
            let Some(status) =
                status.as_ref().filter(|status| status.block == newest && status.voting)
            else {
                return Ok(Some(format!(
                    "{assembler} is not voting at block {newest}: {status:?}"
                )));
            };
            ensure!(
                status.first_block <= BlockNumber(1) || self.settings.ledger_size.is_some(),
                "{assembler} starts at block {}, though its ledger has no limit",
                status.first_block
            );
            let reader = self.read(*assembler, status.first_block, false);
            self.run_until(ANSWER, |world| world.readers[reader].end.is_some())?;
            let (end, next) = (self.readers[reader].end, self.readers[reader].next);
            if end != Some(End::Newest(newest)) {
                return Ok(Some(format!(
                    "{assembler} serves its ledger up to block {next}, then {end:?}"
                )));
            }
        }
        let mut following = self.readers.iter().filter(|reader| reader.is_following());
        let behind = following.find(|reader| reader.next <= newest);
        Ok(behind.map(|reader| format!("a reader waits for block {newest}: {reader:?}")))
    }

    /// Of the members that have been started.
    pub(crate) fn honest_assemblers(&self) -> Vec<NodeId> {
        let nodes = self.network.config().nodes().map(|(node, _)| node);
        nodes
            .filter(|node| {
                matches!(node.role, Role::Assembler(_))
                    && self.checks.is_honest(node.party)
                    && !self.processes[self.process_of(*node)].is_shelved
            })
            .collect()
    }

    pub(crate) fn statuses(&mut self, nodes: &[NodeId]) -> Result<Vec<Option<Status>>, String> {
        let probes: Vec<_> =
            nodes.iter().map(|node| self.dial(*node, Owner::Probe(Vec::new()))).collect();
        probes.iter().for_each(|probe| self.request(*probe, Message::AskStatus(AskStatus)));
        let is_over = |world: &Self, (probe, node): (&usize, &NodeId)| {
            !world.answers(*probe).is_empty()
                || !world.processes[world.process_of(*node)].is_listening()
        };
        self.run_until(STATUS, |world| probes.iter().zip(nodes).all(|it| is_over(world, it)))?;
        probes.iter().for_each(|probe| self.hang_up(*probe));
        let status_of = |probe| match self.answers(probe) {
            [Message::Status(status)] => Some(status.clone()),
            _ => None,
        };
        Ok(probes.into_iter().map(status_of).collect())
    }

    pub(crate) fn read_to_end(
        &mut self,
        assembler: NodeId,
        from: BlockNumber,
    ) -> Result<End, String> {
        let reader = self.read(assembler, from, false);
        self.run_until(ANSWER, |world| world.readers[reader].end.is_some())?;
        self.readers[reader]
            .end
            .ok_or_else(|| format!("a read does not end: {:?}", self.readers[reader]))
    }
}
