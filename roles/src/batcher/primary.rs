//! The primary: fills one pending batch, queues full ones, and cuts them as the chain has room.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use arma_wire::message::Piece;
use arma_wire::message::Tip;
use arma_wire::message::Version;
use arma_wire::{
    Batch, Height, Message, Network, RunHead, Time, Transactions, TransactionsBuilder,
};

use super::chain::{Chain, RESEND};
use super::outline::{self, Resends};
use super::pool::{Admitted, Parcel, ParcelKey, Pool};
use crate::Settings;
use crate::node::Outbox;

/// The parcels of a batch to be. Their bytes are copied once, when it is cut.
#[derive(Default)]
struct Draft {
    parcels: Vec<ParcelKey>,
    size_bytes: usize,
    count: usize,
}

impl Draft {
    fn of(key: ParcelKey, parcel: &Parcel) -> Self {
        Self { parcels: vec![key], size_bytes: parcel.size_bytes(), count: parcel.waiting_count() }
    }

    /// An empty draft takes anything, as no parcel or draft is over the network's limits.
    fn has_room_for(&self, other: &Self, limit_bytes: usize) -> bool {
        self.parcels.is_empty()
            || (self.size_bytes + other.size_bytes <= limit_bytes
                && self.count + other.count <= Network::MAX_BATCH_TRANSACTIONS)
    }

    fn absorb(&mut self, other: Self) {
        self.parcels.extend(other.parcels);
        self.size_bytes += other.size_bytes;
        self.count += other.count;
    }
}

pub(super) struct Primary {
    batch_bytes: usize,
    batch_delay: Duration,
    outline_bytes: usize,
    pub(super) resends: Resends,
    pending: Draft,
    pending_since: Time,
    full: VecDeque<Draft>,
    /// Parcels that hold forwarded transactions. They go before the drafts.
    urgent: BTreeSet<ParcelKey>,
    /// Runs that did not fit the unordered batches, and the ordered height then. They get another try
    /// when that moves, unless they have left the pool.
    passed_over: (Vec<ParcelKey>, Height),
    /// The last batch had no room for a draft, so the next one is a draft alone.
    owes_draft: bool,
    /// The ordered height, and when to announce the tip if that is still it.
    stalled: (Height, Time),
}

impl Primary {
    /// Takes over whatever waits in the pool.
    pub(super) fn new(now: Time, chain: &Chain, settings: &Settings) -> Self {
        let limit = chain.signer.network().config().limits.batch_size;
        let mut primary = Self {
            batch_bytes: settings.batch_size.min(limit).bytes(),
            // A wait near T1 would look like censorship, and a new config may lower T1.
            batch_delay: settings
                .batch_delay
                .min(chain.signer.network().config().timeouts.forward / 4),
            outline_bytes: settings.outline_size.bytes(),
            resends: Resends::default(),
            pending: Draft::default(),
            pending_since: now,
            full: VecDeque::new(),
            urgent: BTreeSet::new(),
            passed_over: Default::default(),
            owes_draft: false,
            stalled: (chain.ordered.height, now),
        };
        chain.pool.keys().into_iter().for_each(|key| primary.add(now, key, &chain.pool));
        primary
    }

    pub(super) fn add(&mut self, now: Time, key: ParcelKey, pool: &Pool) {
        let Some(draft) = draft_of(key, pool) else { return };
        if !self.pending.has_room_for(&draft, self.batch_bytes) {
            self.full.push_back(std::mem::take(&mut self.pending));
        }
        if self.pending.parcels.is_empty() {
            self.pending_since = now;
        }
        self.pending.absorb(draft);
    }

    /// Another party finds these overdue, whether or not they were here before.
    pub(super) fn add_forward(&mut self, now: Time, forward: Admitted, chain: &Chain) {
        // The session's later runs will be in the drafts, and must not get ahead of it.
        let is_run = |key: &ParcelKey| {
            chain.pool.get(*key).and_then(|it| run_in(it, chain.signer.network())).is_some()
        };
        forward.key.filter(is_run).into_iter().for_each(|key| self.add(now, key, &chain.pool));
        self.urgent.extend(forward.key.into_iter().chain(forward.waiting_in));
    }

    /// Cuts a batch if one is due, and says when to call again.
    pub(super) fn poll(&mut self, now: Time, chain: &mut Chain, out: &mut Outbox) -> Time {
        if self.passed_over.1 != chain.ordered.height {
            self.urgent.extend(self.passed_over.0.drain(..));
        }
        if self.cut_at(chain) <= now {
            let draft = self.next_draft(chain);
            self.cut(draft, chain, out);
        }
        self.cut_at(chain).max(now).min(self.announce(now, chain, out))
    }

    /// An idle shard cuts at once. A busy one lets the batch grow until the last is ordered.
    fn cut_at(&self, chain: &Chain) -> Time {
        if !chain.has_room() {
            Time::NEVER
        } else if !self.full.is_empty() || !self.urgent.is_empty() {
            Time::START
        } else if self.pending.parcels.is_empty() {
            Time::NEVER
        } else if chain.is_idle() {
            Time::START
        } else {
            self.pending_since + self.batch_delay
        }
    }

    fn next_draft(&mut self, chain: &Chain) -> Draft {
        let limit_bytes = chain.signer.network().config().limits.batch_size.bytes();
        let mut batch = Draft::default();
        while let Some(key) = self.urgent.first().copied().filter(|_| !self.owes_draft) {
            let draft = draft_of(key, &chain.pool).unwrap_or_default();
            // A forwarder's credit fits the network's limit, and may be many of this party's batches.
            if !batch.has_room_for(&draft, limit_bytes) {
                break;
            }
            self.urgent.pop_first();
            batch.absorb(draft);
        }
        let oldest = self.full.front_mut().unwrap_or(&mut self.pending);
        self.owes_draft = !batch.has_room_for(oldest, limit_bytes);
        if !self.owes_draft {
            batch.absorb(std::mem::take(oldest));
            self.full.pop_front();
        }
        batch
    }

    /// Sends the batch while it is being written. Only the share has to wait for the sync.
    fn cut(&mut self, mut draft: Draft, chain: &mut Chain, out: &mut Outbox) {
        // An urgent parcel may be in the draft that follows it, too.
        let mut seen = BTreeSet::new();
        draft.parcels.retain(|key| seen.insert(*key));
        let extra_weight = self.keep_fitting(&mut draft, chain);
        let mut transactions = TransactionsBuilder::with_capacity(draft.size_bytes);
        let mut prints = Vec::with_capacity(draft.count);
        let parcels = || draft.parcels.iter().filter_map(|key| chain.pool.get(*key));
        parcels().for_each(|parcel| parcel.copy_waiting(&mut transactions, &mut prints));
        if prints.is_empty() {
            return;
        }
        let mut pieces = self.pieces_of(parcels());
        if let Some(carried) = chain.due_to_carry(prints.len() as u32 + extra_weight) {
            transactions.push(&carried);
            prints.extend(chain.fingerprinter.of(&Transactions::from_iter([carried])));
            outline::push_piece(&mut pieces, Piece { count: 1, name: None });
        }
        let batch = Batch::seal_on(chain.signer.network(), chain.next_place(), transactions);
        let outlined = outline::message_for(&batch, pieces);
        for peer in chain.peers() {
            let takes_outlines = chain.links.speaks(peer, Version::V2);
            out.send(
                peer,
                if takes_outlines { outlined.clone() } else { Message::Batch(batch.clone()) },
            );
        }
        chain.hold(&prints);
        chain.extend(batch, prints, out);
    }

    /// Leaves out the runs that may not come next. Gives the weight of the others, beyond one each.
    fn keep_fitting(&mut self, draft: &mut Draft, chain: &mut Chain) -> u32 {
        let (mut trial, mut extra_weight) = (chain.tip_marks.trial(), 0);
        self.passed_over.1 = chain.ordered.height;
        draft.parcels.retain(|key| {
            let waiting = chain.pool.get(*key).filter(|parcel| parcel.waiting_count() > 0);
            let Some((entry, _)) = waiting.and_then(Parcel::lone) else { return true };
            let Some(run) = chain.signer.network().run_of(entry) else { return true };
            let fits = trial.take(&run);
            match fits {
                true => extra_weight += run.weight(entry.len()) - 1,
                false => self.passed_over.0.push(*key),
            }
            fits
        });
        extra_weight
    }

    /// None at all if the names would spare too little. A small parcel is never named, as sending it
    /// costs less than the chance that a secondary has to ask for it.
    fn pieces_of<'a>(&self, parcels: impl Iterator<Item = &'a Parcel>) -> Vec<Piece> {
        let (mut pieces, mut named_bytes) = (Vec::new(), 0);
        for parcel in parcels {
            let is_large = parcel.size_bytes() >= self.outline_bytes / 16;
            let name = parcel.name_in_outline().filter(|_| is_large);
            named_bytes += name.map_or(0, |_| parcel.size_bytes());
            outline::push_piece(&mut pieces, Piece { count: parcel.waiting_count() as u32, name });
        }
        if named_bytes >= self.outline_bytes { pieces } else { Vec::new() }
    }

    /// While nothing gets ordered, shows the secondaries how far the chain goes, so that they can
    /// fetch what they missed.
    fn announce(&mut self, now: Time, chain: &Chain, out: &mut Outbox) -> Time {
        if chain.is_idle() {
            self.stalled.1 = Time::NEVER;
        } else if self.stalled.0 != chain.ordered.height || self.stalled.1 == Time::NEVER {
            self.stalled = (chain.ordered.height, now + RESEND);
        } else if now >= self.stalled.1 {
            self.stalled.1 = now + RESEND;
            let tip = Message::Tip(Tip { term: chain.term(), height: chain.tip() });
            out.send_all(chain.peers(), &tip);
        }
        self.stalled.1
    }
}

fn run_in(parcel: &Parcel, network: &Network) -> Option<RunHead> {
    network.run_of(parcel.lone()?.0)
}

fn draft_of(key: ParcelKey, pool: &Pool) -> Option<Draft> {
    pool.get(key).filter(|parcel| parcel.waiting_count() > 0).map(|parcel| Draft::of(key, parcel))
}
