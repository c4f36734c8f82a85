//! Holds each receipt of a correct party against the ledger, and asks for receipts again.

use std::time::Duration;

use arma_wire::message::{Outcome, Position, Receipt, Submit, Subscribe};
use arma_wire::{BlockNumber, Message, NodeId};
use bytes::Bytes;

use super::Owner;
use crate::check::{Verdict, ensure};
use crate::world::World;

/// For a batcher to read a batch back, and to find its block.
const PATIENCE: Duration = Duration::from_secs(2);

/// Where a receipt puts a transaction. `None` is somewhere up to the frame's `since`.
pub(crate) type Told = Option<Position>;

impl World {
    /// Gives the index of each of the frame's transactions that the receipt names, and its word on it.
    pub(super) fn check_receipt(
        &self,
        receipt: &Receipt,
        since: BlockNumber,
        frame: &[Bytes],
    ) -> Result<Vec<(usize, Told)>, String> {
        let mut words = Vec::new();
        for range in &receipt.ranges {
            for (step, at) in (0..).zip(range.indexes.start as usize..range.indexes.end as usize) {
                let told = range.first.map(|first| first.plus(step));
                let truth = frame.get(at).map_or(&[][..], |it| self.checks.ledger.positions_of(it));
                let holds = |it: &Position| {
                    told.map_or(it.block <= since, |told| told == *it && it.block > since)
                };
                ensure!(
                    truth.iter().any(holds),
                    "a receipt puts at {told:?} a transaction since block {since} that is at {truth:?}"
                );
                words.push((at, told));
            }
        }
        Ok(words)
    }

    /// Sends a frame whose transactions are ordered, as a client does that has lost its receipts.
    /// Gives what it is told of each, or nothing if the frame is too old.
    pub(crate) fn ask_again(
        &mut self,
        router: NodeId,
        since: BlockNumber,
        frame: &[Bytes],
    ) -> Result<Option<Vec<Told>>, String> {
        let probe = self.dial(router, Owner::Probe(Vec::new()));
        self.request(probe, Message::Subscribe(Subscribe { receipts: true }));
        let submit = Message::Submit(Submit { frame: 1, since }, frame.iter().collect());
        self.request(probe, submit.clone());
        let (end, mut words, mut heard) = (self.now + PATIENCE, vec![None; frame.len()], 0);
        while words.contains(&None) {
            ensure!(
                self.step(end)?,
                "{router} gives only the receipts {words:?} for a frame since block {since}"
            );
            let mut is_unavailable = false;
            for message in &self.answers(probe)[heard..] {
                match message {
                    Message::Answer(answer) if answer.outcome == Outcome::TooOld => {
                        return Ok(None);
                    }
                    Message::Answer(answer) => {
                        is_unavailable = answer.outcome == Outcome::Unavailable
                    }
                    Message::Receipt(receipt) => {
                        for (at, told) in self.check_receipt(receipt, since, frame)? {
                            words[at] = Some(told);
                        }
                    }
                    _ => {}
                }
            }
            heard = self.answers(probe).len();
            if is_unavailable {
                self.run_for(super::RETRY)?;
                self.request(probe, submit.clone());
            }
        }
        self.hang_up(probe);
        Ok(words.into_iter().collect())
    }

    /// On a network at rest, a party with whole logs gives its receipts again, whatever it has been through.
    pub(crate) fn check_receipts_come_again(&mut self) -> Verdict {
        let is_sound = |party: &_| self.checks.fault_of(*party).is_none();
        let parties = Vec::from_iter(self.network.parties().filter(is_sound));
        let is_valid = |it: &Bytes| !self.checks.configs.has_refused(it);
        let is_ordered =
            |it: &Bytes, since| self.checks.ledger.block_of(it).is_some_and(|block| block > since);
        let frames =
            self.submitter.frames.iter().map(|frame| (frame.since, frame.transactions.clone()));
        let frames =
            Vec::from_iter(frames.filter(|(since, all)| {
                all.iter().all(|it| is_valid(it) && is_ordered(it, *since))
            }));
        for party in parties.into_iter().filter(|_| !frames.is_empty()) {
            let (since, frame) = self.dice.pick(&frames);
            self.ask_again(party.router(0), since, &frame)?;
        }
        Ok(())
    }
}
