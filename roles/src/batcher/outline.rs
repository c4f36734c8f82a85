//! Batches that travel as lists of names.
//!
//! A client sends the same frames to every party, so a secondary has usually pooled the very
//! parcels from which the primary cut a batch. The primary then sends the names of the large ones,
//! and the bytes only of the rest. The secondary copies the batch together, and asks for just those
//! parcels that it lacks. It takes the result if its id is the primary's, and otherwise asks for the
//! batch whole. So a name needs no strength: a wrong guess costs only time.

use std::collections::BTreeSet;

use arma_wire::message::{Outline, OutlineV1, Piece, Tip};
use arma_wire::{
    Batch, Carried, Height, Message, Network, PartyId, Time, Transactions, TransactionsBuilder,
};

use super::chain::Chain;
use super::copies::Copies;
use super::offer::Offer;
use crate::frames::work;
use crate::node::Outbox;

/// What asking the primary costs a secondary, besides the bytes that it asks for.
const ASKING_WORK: u64 = 4096;

/// Adds a piece, which joins the one before if neither has a name.
pub(super) fn push_piece(pieces: &mut Vec<Piece>, piece: Piece) {
    match pieces.last_mut().filter(|last| last.name.or(piece.name).is_none()) {
        Some(last) => last.count = last.count.saturating_add(piece.count),
        None => pieces.push(piece),
    }
}

/// The batch as an outline of these pieces, or whole if they do not fit it or would save nothing.
pub(super) fn message_for(batch: &Batch, pieces: Vec<Piece>) -> Message {
    let (all, whole) = (batch.transactions(), || Message::Batch(batch.clone()));
    let count: u64 = pieces.iter().map(|piece| u64::from(piece.count)).sum();
    if count != all.len() as u64 || pieces.iter().all(|piece| piece.name.is_none()) {
        return whole();
    }
    let (mut unnamed, mut start) = (TransactionsBuilder::default(), 0);
    for piece in &pieces {
        let end = start + piece.count as usize;
        if piece.name.is_none() {
            (start..end).for_each(|index| unnamed.push(all.get(index)));
        }
        start = end;
    }
    if unnamed.size_bytes() + size_of_val(&pieces[..]) >= all.size_bytes() {
        return whole();
    }
    Message::Outline(Outline { header: *batch.header(), pieces }, unnamed.finish())
}

/// The primary's answers to secondaries that could not fill an outline in. However often one asks,
/// it gets each batch at most once in part and once whole.
#[derive(Default)]
pub(super) struct Resends(BTreeSet<(Height, PartyId, Extent)>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Extent {
    InPart,
    Whole,
}

impl Resends {
    pub(super) fn handle_lacking(
        &mut self,
        party: PartyId,
        Outline { header, pieces }: Outline,
        chain: &Chain,
        out: &mut Outbox,
    ) {
        let height = header.place.height;
        if let Some(batch) = chain.store.get(height).filter(|batch| *batch.header() == header)
            && self.is_first((height, party, Extent::InPart), chain)
        {
            out.send(party.batcher(chain.shard), message_for(batch, pieces));
        }
    }

    pub(super) fn handle_miss(
        &mut self,
        party: PartyId,
        height: Height,
        chain: &Chain,
        out: &mut Outbox,
    ) {
        if let Some(batch) = chain.store.get(height)
            && self.is_first((height, party, Extent::Whole), chain)
        {
            out.send(party.batcher(chain.shard), Message::Batch(batch.clone()));
        }
    }

    fn is_first(&mut self, resend: (Height, PartyId, Extent), chain: &Chain) -> bool {
        while self.0.first().is_some_and(|(height, ..)| chain.store.get(*height).is_none()) {
            self.0.pop_first();
        }
        self.0.insert(resend)
    }
}

/// The secondary's side: an outline that waits for its parcels.
pub(super) struct Filling {
    outline: Outline,
    /// The transactions of the pieces without a name.
    unnamed: Transactions,
    /// A primary of version 1 sends a batch again only whole.
    may_ask_in_part: bool,
    /// How many of its pieces are known to be at hand.
    found: usize,
    pub(super) came_at: Time,
    has_asked: bool,
    /// Its pieces did not make the batch.
    has_failed: bool,
}

impl Filling {
    pub(super) fn new(now: Time, outline: Outline, unnamed: Transactions) -> Self {
        Self {
            outline,
            unnamed,
            may_ask_in_part: true,
            found: 0,
            came_at: now,
            has_asked: false,
            has_failed: false,
        }
    }

    /// Its pieces are taken to be of one size, which only sets how long they are waited for.
    pub(super) fn of_v1(now: Time, OutlineV1 { header, parcels }: OutlineV1) -> Self {
        let count = header.count.checked_div(parcels.len() as u32).unwrap_or(0);
        let pieces = parcels.into_iter().map(|name| Piece { count, name: Some(name) }).collect();
        let unnamed = TransactionsBuilder::default().finish();
        Self { may_ask_in_part: false, ..Self::new(now, Outline { header, pieces }, unnamed) }
    }

    pub(super) fn outline(&self) -> &Outline {
        &self.outline
    }

    /// Takes the primary's answer, if this has asked for one.
    pub(super) fn replace_with(&mut self, answer: Self) {
        if self.has_asked && self.may_ask_in_part {
            *self = Self { came_at: self.came_at, may_ask_in_part: false, ..answer };
        }
    }

    pub(super) fn awaits_copies(&self) -> bool {
        !self.has_asked
    }

    /// Succeeds once every piece is at hand. Otherwise it asks the primary for the rest when the
    /// wait for `copies` is over, and says when to call again. Without those it waits for ever.
    pub(super) fn gather(
        &mut self,
        now: Time,
        copies: Option<&Copies>,
        chain: &Chain,
        out: &mut Outbox,
    ) -> Result<(), Time> {
        let Outline { header, pieces } = &self.outline;
        let is_at_hand =
            |piece: &&Piece| piece.name.is_none_or(|it| chain.pool.named(it).is_some());
        self.found += pieces[self.found..].iter().take_while(is_at_hand).count();
        if self.found == pieces.len() && !self.has_failed {
            return Ok(());
        }
        let Some(copies) = copies.filter(|_| !self.has_asked) else { return Err(Time::NEVER) };

        let missing = pieces[self.found..].iter().filter(|piece| !is_at_hand(piece));
        let count = missing.map(|piece| piece.count as usize).sum::<usize>();
        let entries: usize = pieces.iter().map(|piece| piece.count as usize).sum();
        let size_bytes = header.size_bytes as usize / entries.max(1) * count;
        let count = count.min(Network::MAX_BATCH_TRANSACTIONS);
        let network = chain.signer.network();
        let due_at =
            copies.due_at(self.came_at, work(network, count, size_bytes) + ASKING_WORK, network);
        if now < due_at {
            return Err(due_at);
        }
        if self.may_ask_in_part {
            let mut wanted = Outline { header: *header, pieces: Vec::new() };
            for piece in pieces {
                let name = piece.name.filter(|_| is_at_hand(&piece));
                push_piece(&mut wanted.pieces, Piece { name, ..*piece });
            }
            self.has_asked = true;
            out.send(chain.primary().batcher(chain.shard), Message::Lacking(wanted));
        } else {
            self.ask_for_whole(chain, out);
        }
        Err(Time::NEVER)
    }

    /// For an outline that is gathered. If the result is not the primary's batch, it asks for that.
    pub(super) fn fill(&mut self, chain: &mut Chain, out: &mut Outbox) -> Option<Offer> {
        let offer = self.copy_together(chain);
        if offer.is_none() {
            self.ask_for_whole(chain, out);
            self.has_failed = true;
        }
        offer
    }

    fn ask_for_whole(&mut self, chain: &Chain, out: &mut Outbox) {
        (self.has_asked, self.may_ask_in_part) = (true, false);
        let missed = Tip { term: chain.term(), height: self.outline.header.place.height };
        out.send(chain.primary().batcher(chain.shard), Message::Missed(missed));
    }

    fn copy_together(&self, chain: &mut Chain) -> Option<Offer> {
        let Outline { header, pieces } = &self.outline;
        let limit_bytes = chain.signer.network().config().limits.batch_size.bytes();
        let size_bytes = (limit_bytes + Carried::MAX_BYTES).min(header.size_bytes as usize);
        let (mut transactions, mut prints) =
            (TransactionsBuilder::with_capacity(size_bytes), Vec::new());
        let mut unnamed = self.unnamed.iter().zip(chain.fingerprinter.of(&self.unnamed));
        for piece in pieces {
            match piece.name {
                Some(name) => chain.pool.named(name)?.copy_whole(&mut transactions, &mut prints),
                None => {
                    for (transaction, print) in unnamed.by_ref().take(piece.count as usize) {
                        transactions.push(transaction);
                        prints.push(print);
                    }
                }
            }
            if transactions.size_bytes() > size_bytes {
                return None;
            }
        }
        let batch = Batch::seal_on(chain.signer.network(), header.place, transactions);
        let offer = Offer { batch, prints: Some(prints), came_at: self.came_at };
        (offer.batch.header() == header).then_some(offer)
    }
}
