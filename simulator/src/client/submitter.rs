//! A client that names a later block for a frame only after reading those between, and forgets the
//! frame once N−F parties have accepted it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use arma_wire::message::Subscribe;
use arma_wire::message::{Answer, Outcome, Submit};
use arma_wire::{BlockNumber, Message, PartyId, Refusal, Time};
use bytes::Bytes;

use super::{ConnectionId, Owner, RETRY};
use crate::check::{Verdict, ensure};
use crate::world::{Event, World};

#[derive(Debug, Default)]
pub(crate) struct Submitter {
    connections: BTreeMap<PartyId, ConnectionId>,
    /// The newest block that each party has named.
    blocks: BTreeMap<PartyId, BlockNumber>,
    pub(crate) frames: Vec<Frame>,
    /// By the number on the wire: the frame, when it was sent, and what it then held.
    unanswered: BTreeMap<(PartyId, u64), (usize, Time, Vec<Bytes>)>,
    /// By the same number: the `since` and the transactions of each frame that was ever sent.
    sent: Vec<(BlockNumber, Vec<Bytes>)>,
    /// The parties that have given each transaction's position.
    pub(crate) receipts: BTreeMap<Bytes, BTreeSet<PartyId>>,
    resend_due: bool,
    /// How often each outcome came back.
    pub(crate) outcomes: BTreeMap<Outcome, usize>,
    pub(crate) refusals: Vec<(PartyId, Refusal, Bytes)>,
}

#[derive(Debug)]
pub(crate) struct Frame {
    /// Less those that the client has read as ordered.
    pub(crate) transactions: Vec<Bytes>,
    pub(super) since: BlockNumber,
    parties: Vec<PartyId>,
    unsent: BTreeSet<PartyId>,
    /// Each party that accepted it, with a time before it did.
    pub(crate) accepted: BTreeMap<PartyId, Time>,
    needed: usize,
}

impl Frame {
    pub(crate) fn is_done(&self) -> bool {
        self.accepted.len() >= self.needed || self.transactions.is_empty()
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { since, unsent, accepted, .. } = self;
        write!(
            f,
            "a frame since block {since}, accepted by {:?}, due again at {unsent:?}",
            accepted.keys()
        )
    }
}

impl World {
    /// Submits transactions that the genesis config allows afresh, as one frame.
    pub(crate) fn submit(&mut self, transactions: Vec<Bytes>, parties: &[PartyId]) {
        for transaction in &transactions {
            self.checks.ledger.note_submission(transaction.clone());
        }
        let faults = self.checks.configs.newest().tolerated();
        let mut blocks: Vec<_> = self.submitter.blocks.values().copied().collect();
        blocks.sort_unstable();
        let believed = blocks.into_iter().nth_back(faults).unwrap_or_default();
        // Whoever submits a transaction again has read the block that holds it.
        let read = transactions.iter().filter_map(|t| self.checks.ledger.block_of(t)).max();
        self.submitter.frames.push(Frame {
            transactions,
            since: believed.max(read.unwrap_or_default()),
            parties: parties.to_vec(),
            unsent: parties.iter().copied().collect(),
            accepted: BTreeMap::new(),
            needed: parties.len().min(self.network.size() - faults),
        });
        self.send_frame(self.submitter.frames.len() - 1);
    }

    /// After a change of config, open frames wait only for the honest parties that still vote.
    pub(crate) fn replan_frames(&mut self) {
        let stays =
            |party: &&PartyId| self.network.is_voter(**party) && self.checks.is_honest(**party);
        for frame in &mut self.submitter.frames {
            frame.needed = frame.needed.min(frame.parties.iter().filter(stays).count());
        }
    }

    pub(crate) fn resend(&mut self) {
        self.submitter.resend_due = false;
        for index in 0..self.submitter.frames.len() {
            if !self.submitter.frames[index].is_done() {
                self.send_frame(index);
            }
        }
    }

    fn send_frame(&mut self, index: usize) {
        for party in std::mem::take(&mut self.submitter.frames[index].unsent) {
            let connection = self.connection_to(party);
            let submitter = &mut self.submitter;
            let number = submitter.sent.len() as u64;
            let frame = &submitter.frames[index];
            let sent = (index, self.now, frame.transactions.clone());
            submitter.unanswered.insert((party, number), sent);
            submitter.sent.push((frame.since, frame.transactions.clone()));
            let submit = Submit { frame: number, since: frame.since };
            let message = Message::Submit(submit, frame.transactions.iter().collect());
            self.request(connection, message);
        }
    }

    fn connection_to(&mut self, party: PartyId) -> ConnectionId {
        if let Some(connection) = self.submitter.connections.get(&party) {
            return *connection;
        }
        let router = self.dice.pick(&self.network.routers_of(party).collect::<Vec<_>>());
        let connection = self.dial(router, Owner::Submitter);
        self.request(connection, Message::Subscribe(Subscribe { receipts: true }));
        self.submitter.connections.insert(party, connection);
        connection
    }

    pub(super) fn submitter_hears(&mut self, party: PartyId, message: Option<Message>) -> Verdict {
        match message {
            Some(Message::Answer(answer)) => return self.take_answer(party, &answer),
            Some(Message::Newest(newest)) => {
                let known = self.submitter.blocks.entry(party).or_default();
                *known = newest.block.max(*known);
            }
            Some(Message::Receipt(_)) if !self.checks.is_honest(party) => {}
            Some(Message::Receipt(receipt)) => {
                let sent = self.submitter.sent.get(receipt.frame as usize);
                let (since, frame) =
                    sent.ok_or(format!("party {party} gave a receipt for no frame"))?;
                for (at, _) in self.check_receipt(&receipt, *since, frame)? {
                    self.submitter.receipts.entry(frame[at].clone()).or_default().insert(party);
                }
            }
            Some(Message::Goodbye(goodbye)) => ensure!(
                goodbye.transient || !self.checks.is_honest(party),
                "party {party} dismissed a correct client: {}",
                goodbye.reason
            ),
            Some(other) => return Err(format!("party {party} answered with {}", other.name())),
            None => {
                self.submitter.connections.remove(&party);
                let of_party = (party, 0)..=(party, u64::MAX);
                let lost = self.submitter.unanswered.extract_if(of_party, |_, _| true);
                for (_, (index, ..)) in lost.collect::<Vec<_>>() {
                    self.send_later(index, party);
                }
            }
        }
        Ok(())
    }

    fn take_answer(&mut self, party: PartyId, answer: &Answer) -> Verdict {
        let honest = self.checks.is_honest(party);
        let Some((index, sent, held)) = self.submitter.unanswered.remove(&(party, answer.frame))
        else {
            ensure!(!honest, "party {party} answered frame {} twice, or unasked", answer.frame);
            return Ok(());
        };
        for (at, refusal) in answer.refused.iter().filter(|_| honest) {
            let refused = held.get(*at as usize).filter(|it| self.checks.configs.has_refused(it));
            let refused =
                refused.ok_or(format!("party {party} refused a valid transaction: {refusal}"))?;
            self.submitter.refusals.push((party, *refusal, refused.clone()));
        }
        let known = self.submitter.blocks.entry(party).or_default();
        *known = answer.block.max(*known);
        *self.submitter.outcomes.entry(answer.outcome).or_default() += 1;
        let (frame, ledger) = (&mut self.submitter.frames[index], &self.checks.ledger);
        match answer.outcome {
            Outcome::Accepted => {
                frame.accepted.insert(party, sent);
                return Ok(());
            }
            Outcome::Unavailable => {}
            // The client reads the blocks since, here from the checked ledger, and keeps the rest.
            Outcome::TooOld => {
                let since = std::mem::replace(&mut frame.since, ledger.newest().number);
                frame
                    .transactions
                    .retain(|t| ledger.block_of(t).is_none_or(|block| block <= since));
            }
        }
        self.send_later(index, party);
        Ok(())
    }

    fn send_later(&mut self, index: usize, party: PartyId) {
        self.submitter.frames[index].unsent.insert(party);
        if !std::mem::replace(&mut self.submitter.resend_due, true) {
            self.agenda.add(self.now + RETRY, Event::Resend);
        }
    }
}
