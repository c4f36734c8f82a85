//! Splits checked frames into a parcel for each shard, and joins the batchers' answers into one.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::message::{Answer, Outcome, Parcel, Submit};
use arma_wire::message::{Origin, ReceiptRequest};
use arma_wire::{
    BlockNumber, Message, Network, NodeId, PartyId, Refusal, ShardId, Time, Transactions,
    TransactionsBuilder,
};

use super::frame::Frame;
use crate::frames::{answer, frames_of};
use crate::node::{ClientId, Outbox, Peer};

/// Longer than a batcher holds a parcel back, so this ends only for one that was lost.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// What may be on its way to the batchers. Beyond its part of this, a shard's frames wait in the fair
/// queue, where turns are fair.
const UNANSWERED_BYTES: usize = 4 << 20;
const UNANSWERED_FRAMES: usize = 2048;
/// With more shards than this, each still gets this part.
const MOST_PARTS: usize = 2;
/// Parcels share a message up to this size, so that joining them for a link copies little.
const MESSAGE_BYTES: usize = 64 << 10;

/// A client's frame and the answer to it so far.
#[derive(Debug)]
pub(super) struct Reply {
    pub(super) client: ClientId,
    pub(super) weight: usize,
    pub(super) answer: Answer,
    shard: ShardId,
    parcels_left: usize,
}

#[derive(Debug)]
struct Sent {
    reply: u64,
    to: NodeId,
    /// Each transaction's index in the frame, unless the parcel is the whole frame.
    indexes: Option<Vec<u32>>,
    expires_at: Time,
}

type Part = (ShardId, Transactions, Option<Vec<u32>>);

#[derive(Debug)]
pub(super) struct Dispatch {
    network: Arc<Network>,
    party: PartyId,
    /// Starts at random, so that an answer meant for this router's last life matches nothing.
    last_id: u64,
    sent: BTreeMap<u64, Sent>,
    replies: BTreeMap<u64, Reply>,
    /// The count and the bytes of each shard's frames.
    unanswered: Vec<(usize, usize)>,
    answered: VecDeque<Reply>,
    /// This turn's parcels for each shard.
    unsent: BTreeMap<ShardId, Unsent>,
    pub(super) is_busy: bool,
}

#[derive(Debug, Default)]
struct Unsent {
    parcels: Vec<(Parcel, Transactions)>,
    weight_bytes: usize,
}

impl Dispatch {
    pub(super) fn new(network: Arc<Network>, party: PartyId, random: u64) -> Self {
        let (sent, replies, answered, unsent) = Default::default();
        Self {
            unanswered: vec![(0, 0); network.shards().len()],
            network,
            party,
            last_id: random >> 1,
            sent,
            replies,
            answered,
            unsent,
            is_busy: false,
        }
    }

    pub(super) fn adopt(&mut self, network: Arc<Network>) {
        self.network = network;
    }

    pub(super) fn has_room(&self, shard: ShardId) -> bool {
        let ((frames, bytes), parts) =
            (self.unanswered[shard.index()], self.unanswered.len().min(MOST_PARTS));
        bytes < UNANSWERED_BYTES / parts && frames < UNANSWERED_FRAMES / parts
    }

    pub(super) fn route(
        &mut self,
        now: Time,
        frame: Frame,
        refused: Vec<(u32, Refusal)>,
        out: &mut Outbox,
    ) {
        let (mut parts, reply) = (self.split(&frame.transactions, &refused), self.last_id);
        if frame.transactions.size_bytes() > self.network.max_frame_bytes() {
            parts = parts.into_iter().flat_map(|part| self.cut_down(part)).collect();
        }
        let forwarder = match frame.from {
            Peer::Node(node) => Some(node.party),
            Peer::Client(client) => {
                let blank = answer(frame.submit.frame, Outcome::Accepted, BlockNumber(0));
                let (answer, weight) = (Answer { refused, ..blank }, frame.weight());
                let (shard, (frames, bytes)) =
                    (frame.shard, &mut self.unanswered[frame.shard.index()]);
                (*frames, *bytes) = (*frames + 1, *bytes + weight);
                self.replies.insert(
                    reply,
                    Reply { client, weight, answer, shard, parcels_left: parts.len() },
                );
                self.finish_if_whole(reply);
                None
            }
        };
        for (shard, transactions, indexes) in parts {
            self.last_id += 1;
            let (to, config) = (self.party.batcher(shard), self.network.config_number());
            let submit = Submit { frame: self.last_id, ..frame.submit };
            let request =
                |to| ReceiptRequest { to, frame: frame.submit.frame, indexes: indexes.clone() };
            let origin =
                forwarder.map_or(Origin::Client(frame.recipient.map(request)), Origin::Forwarder);
            let weight_bytes = transactions.size_bytes() + size_of::<Parcel>();
            let unsent = self.unsent.entry(shard).or_default();
            if unsent.weight_bytes + weight_bytes > MESSAGE_BYTES && !unsent.parcels.is_empty() {
                out.send(to, Message::Parcels(std::mem::take(unsent).parcels));
            }
            unsent.weight_bytes += weight_bytes;
            unsent
                .parcels
                .push((Parcel { submit, config, origin, is_busy: self.is_busy }, transactions));
            if forwarder.is_none() {
                let expires_at = now + ANSWER_TIMEOUT;
                self.sent.insert(self.last_id, Sent { reply, to, indexes, expires_at });
            }
        }
    }

    /// Ends a turn of routing.
    pub(super) fn send_parcels(&mut self, out: &mut Outbox) {
        for (shard, unsent) in std::mem::take(&mut self.unsent) {
            out.send(self.party.batcher(shard), Message::Parcels(unsent.parcels));
        }
    }

    /// A frame that is all for one shard, with nothing refused, is passed on uncopied.
    fn split(&self, frame: &Transactions, refused: &[(u32, Refusal)]) -> Vec<Part> {
        let mut shards = frame.iter().map(|transaction| self.network.shard_of(transaction));
        let Some(first) = shards.next() else { return Vec::new() };
        if refused.is_empty() && shards.all(|shard| shard == first) {
            return vec![(first, frame.clone(), None)];
        }
        let mut refused = refused.iter().map(|(index, _)| *index).peekable();
        let mut parts: BTreeMap<ShardId, (TransactionsBuilder, Vec<u32>)> = BTreeMap::new();
        for (index, transaction) in (0..).zip(frame.iter()) {
            if refused.next_if_eq(&index).is_none() {
                let (builder, indexes) =
                    parts.entry(self.network.shard_of(transaction)).or_default();
                builder.push(transaction);
                indexes.push(index);
            }
        }
        let finish = |(shard, (builder, indexes)): (_, (TransactionsBuilder, _))| {
            (shard, builder.finish(), Some(indexes))
        };
        parts.into_iter().map(finish).collect()
    }

    /// For a frame that was made for an earlier config's limit.
    fn cut_down(&self, (shard, transactions, indexes): Part) -> Vec<Part> {
        let all = || (0..transactions.len() as u32).collect();
        let mut indexes = indexes.unwrap_or_else(all).into_iter();
        let part = |piece: Transactions| {
            let indexes = indexes.by_ref().take(piece.len()).collect();
            (shard, piece, Some(indexes))
        };
        frames_of(transactions.iter(), &self.network).into_iter().map(part).collect()
    }

    pub(super) fn handle_answer(&mut self, from: NodeId, answer: Answer) {
        if self.sent.get(&answer.frame).is_some_and(|sent| sent.to == from) {
            self.settle(answer);
        }
    }

    /// What was sent to a node whose link broke may never have arrived.
    pub(super) fn give_up_on(&mut self, node: NodeId) {
        let lost = self.sent.iter().filter(|(_, sent)| sent.to == node).map(|(id, _)| *id);
        lost.collect::<Vec<_>>().into_iter().for_each(|id| self.give_up(id));
    }

    pub(super) fn expires_at(&self) -> Time {
        self.sent.values().next().map_or(Time::NEVER, |sent| sent.expires_at)
    }

    pub(super) fn expire(&mut self, now: Time) {
        while let Some(id) = self.sent.keys().next().filter(|_| self.expires_at() <= now) {
            self.give_up(*id);
        }
    }

    pub(super) fn pop_answered(&mut self) -> Option<Reply> {
        self.answered.pop_front()
    }

    fn give_up(&mut self, id: u64) {
        self.settle(answer(id, Outcome::Unavailable, BlockNumber(0)));
    }

    fn settle(&mut self, part: Answer) {
        let Some(sent) = self.sent.remove(&part.frame) else { return };
        let Some(reply) = self.replies.get_mut(&sent.reply) else { return };
        let whole = &mut reply.answer;
        whole.outcome = whole.outcome.max(part.outcome);
        whole.repeats = whole.repeats.saturating_add(part.repeats);
        match sent.indexes {
            None => whole.ordered = part.ordered,
            Some(indexes) => {
                let in_frame = |run: Range<u32>| indexes.get(run.start as usize..run.end as usize);
                let ordered = part.ordered.into_iter().filter_map(in_frame).flatten();
                whole.ordered.extend(ordered.map(|index| *index..index + 1));
            }
        }
        reply.parcels_left -= 1;
        self.finish_if_whole(sent.reply);
    }

    fn finish_if_whole(&mut self, id: u64) {
        if self.replies.get(&id).is_some_and(|reply| reply.parcels_left == 0)
            && let Some(mut reply) = self.replies.remove(&id)
        {
            let ordered = &mut reply.answer.ordered;
            ordered.sort_unstable_by_key(|run| run.start);
            ordered.dedup_by(|run, before| {
                let joins = run.start == before.end;
                before.end = if joins { run.end } else { before.end };
                joins
            });
            let (frames, bytes) = &mut self.unanswered[reply.shard.index()];
            (*frames, *bytes) = (*frames - 1, *bytes - reply.weight);
            self.answered.push_back(reply);
        }
    }
}
