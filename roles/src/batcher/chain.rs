//! A batcher's view of its shard: the ordered head, the unordered batches on top of it, and the
//! window and the pool, which move with them.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::Header;
use arma_wire::archive::Archivable;
use arma_wire::message::Tip;
use arma_wire::message::Version;
use arma_wire::{
    Batch, BatchId, BatchPlace, BlockNumber, Carried, Height, Message, Network, NodeId, PartyId,
    ShardId, ShardState, Share, Signer, Term, Time,
};
use rkyv::{Archive, Deserialize, Serialize};

use super::fingerprint::{Fingerprint, Fingerprinter};
use super::lines::Lines;
use super::links::Links;
use super::marks::Marks;
use super::offer::Offer;
use super::pace::Pace;
use super::pool::Pool;
use super::positions::{self, BatchPrints, Positions};
use super::table::Table;
use super::window::{Milestones, Window};
use crate::follow::BatchStore;
use crate::frames::work;
use crate::node::Outbox;
use crate::node::Stage;

/// How long a share, a complaint or a batch may seem lost before it is sent or announced again.
pub(super) const RESEND: Duration = Duration::from_millis(150);

/// The note in a batcher's log. It goes in before each batch, so the batches above its ordered
/// height are exactly the unordered ones.
#[derive(Clone, Debug, PartialEq, Archive, Serialize, Deserialize)]
pub(super) struct Checkpoint {
    pub(super) applied: BlockNumber,
    /// May include some batches of the block after `applied`.
    pub(super) ordered: ShardState,
    pub(super) milestones: Milestones,
}

struct Unordered {
    batch: Batch,
    weight: u32,
    prints: Vec<Fingerprint>,
    /// Signed once the batch is synced, with the time at which to send it again.
    share: Option<(Share, Time)>,
    /// When it entered its present stage. `None` until the end of its first turn.
    since: Option<Time>,
    came_at: Option<Time>,
}

pub(super) struct Chain {
    /// Under the config in force after `applied`, by which all in the pool is valid.
    pub(super) signer: Signer,
    /// The newest config known. The headers up to it may still be to apply.
    pub(super) newest: Arc<Network>,
    pub(super) shard: ShardId,
    /// The last block whose batches and term changes are all applied.
    pub(super) applied: BlockNumber,
    pub(super) ordered: ShardState,
    unordered: VecDeque<Unordered>,
    pub(super) window: Window,
    pub(super) positions: Positions,
    pub(super) pool: Pool,
    pub(super) lines: Lines,
    /// After the ordered batches, and after the unordered ones too.
    pub(super) marks: Marks,
    pub(super) tip_marks: Marks,
    /// A header with a time has shown that the network is upgraded.
    pub(super) has_seen_time: bool,
    pub(super) fingerprinter: Fingerprinter,
    pub(super) store: BatchStore,
    pub(super) links: Links,
    pub(super) pace: Pace,
    /// The block named in the last checkpoint.
    pub(super) saved: BlockNumber,
    /// The [`work`] of all that was ordered since this chain was made.
    pub(super) ordered_work: u64,
    pub(super) ordered_transactions: u64,
}

impl Chain {
    /// A chain whose window and unordered batches are still to be read.
    pub(super) fn at(
        signer: Signer,
        shard: ShardId,
        Checkpoint { applied, ordered, milestones }: Checkpoint,
        fingerprinter: Fingerprinter,
    ) -> Self {
        let size = signer.network().config().protocol.window;
        let window = Window::ending_at(ordered.height, size, milestones);
        let table = Table::new(size as usize, window.start());
        Self {
            positions: Positions::new(ordered.height, applied),
            pool: Pool::new(table),
            lines: Lines::default(),
            marks: Marks::default(),
            tip_marks: Marks::default(),
            has_seen_time: false,
            store: BatchStore::new(signer.node(), shard),
            links: Links::default(),
            pace: Pace::default(),
            unordered: VecDeque::new(),
            saved: applied,
            ordered_work: 0,
            ordered_transactions: 0,
            newest: signer.network().clone(),
            signer: signer.under(signer.network().in_force_after(applied).clone()),
            shard,
            applied,
            ordered,
            window,
            fingerprinter,
        }
    }

    pub(super) fn adopt(&mut self, signer: &Signer) {
        self.newest = signer.network().clone();
        self.signer = signer.under(self.signer.network().clone());
    }

    /// Moves to the config that the applied headers have put in force. Gives the one before, if that
    /// is another.
    pub(super) fn enter_config(&mut self) -> Option<Arc<Network>> {
        let (earlier, due) =
            (self.signer.network().clone(), self.newest.in_force_after(self.applied));
        if due.config_number() == earlier.config_number() {
            return None;
        }
        self.signer = self.signer.under(due.clone());
        self.kill_unordered();
        Some(earlier)
    }

    /// Whether the chain's config is known to have ended. Nothing said under it can count any more.
    pub(super) fn is_outdated(&self) -> bool {
        self.signer.network().config_number() < self.newest.config_number()
    }

    /// Whether this batcher's shares and complaints count.
    pub(super) fn has_say(&self) -> bool {
        !self.is_outdated() && self.newest.is_voter(self.signer.party())
    }

    pub(super) fn term(&self) -> Term {
        self.ordered.term
    }

    pub(super) fn primary(&self) -> PartyId {
        self.signer.network().primary(self.shard, self.term())
    }

    /// Where the next batch goes.
    pub(super) fn next_place(&self) -> BatchPlace {
        let tip = self.unordered.back().map(|last| (last.batch.height(), last.batch.id()));
        let (height, previous) = tip.unwrap_or((self.ordered.height, self.ordered.head));
        let config = self.signer.network().config_number();
        BatchPlace { config, shard: self.shard, term: self.term(), height: height.next(), previous }
    }

    pub(super) fn tip(&self) -> Height {
        self.ordered.height.plus(self.unordered.len() as u64)
    }

    pub(super) fn unordered_id(&self, height: Height) -> Option<BatchId> {
        let index = height.0.checked_sub(self.ordered.height.next().0)?;
        Some(self.unordered.get(usize::try_from(index).ok()?)?.batch.id())
    }

    pub(super) fn is_idle(&self) -> bool {
        self.unordered.is_empty()
    }

    /// How long a batch takes to be ordered, as far as that is known. A stall counts at once.
    pub(super) fn ordering_time(&self, now: Time) -> Option<Duration> {
        let oldest = self.unordered.front().and_then(|first| first.came_at);
        Some(self.pace.ordering?.max(now.since(oldest.unwrap_or(now))))
    }

    fn work_of(&self, batch: &Batch) -> u64 {
        work(self.signer.network(), batch.transactions().len(), batch.transactions().size_bytes())
    }

    /// Whether another batch stays within K of the ordered height, and the disk keeps up. Other
    /// parties' shares may order batches faster than this one can write them.
    pub(super) fn has_room(&self) -> bool {
        (self.unordered.len() as u64) < self.signer.network().batches_ahead()
            && !self.store.is_backlogged()
    }

    /// The first height in the window of the next batch, which counts its unordered ancestors.
    pub(super) fn next_window_start(&self) -> Height {
        self.window.start_after(self.unordered.iter().map(|link| link.weight))
    }

    /// The entry with which the next batch must end, if it has this weight.
    pub(super) fn due_to_carry(&mut self, weight: u32) -> Option<Vec<u8>> {
        if self.tip_marks.is_empty() {
            return None;
        }
        let weights = self.unordered.iter().map(|link| link.weight).chain([weight]);
        let due = self.tip_marks.stated_below(self.window.start_after(weights));
        (!due.is_empty()).then(|| Carried::entry(self.tip().next(), due))
    }

    /// Whether it pools and attests runs. A network that is made by this release does from the start.
    pub(super) fn takes_runs(&self) -> bool {
        self.has_seen_time || (self.applied == BlockNumber(0) && !self.links.has_old_peer())
    }

    /// Makes room in the table for `more` transactions.
    pub(super) fn reserve(&mut self, more: usize) {
        let unordered: usize = self.unordered.iter().map(|link| link.prints.len()).sum();
        let unordered = unordered.max(self.pool.transactions());
        self.pool.table.reserve(self.window.transactions() + unordered + more);
    }

    /// Marks the transactions of the next batch in the pool, unchecked.
    pub(super) fn hold(&mut self, prints: &[Fingerprint]) {
        self.reserve(prints.len());
        let Ok(()) = self.pool.hold(prints, self.tip().next(), |_, _| Ok::<_, Infallible>(()));
    }

    /// Writes the next batch, whose transactions are marked. Its share follows the sync.
    pub(super) fn extend(&mut self, batch: Batch, prints: Vec<Fingerprint>, out: &mut Outbox) {
        self.save(out);
        self.store.append(batch.clone(), out);
        self.push(batch, prints);
    }

    /// Extends the chain with a batch that needs no checking, because it is ordered.
    pub(super) fn extend_unchecked(
        &mut self,
        Offer { batch, prints, .. }: Offer,
        out: &mut Outbox,
    ) {
        let prints = prints.unwrap_or_else(|| self.fingerprinter.of(batch.transactions()));
        self.hold(&prints);
        self.extend(batch, prints, out);
    }

    /// Extends the chain with a batch from its own log, which was checked before it went there.
    pub(super) fn recall(&mut self, batch: Batch) {
        let prints = self.fingerprinter.of(batch.transactions());
        self.hold(&prints);
        self.store.recall(batch.clone());
        self.push(batch, prints);
    }

    fn push(&mut self, batch: Batch, prints: Vec<Fingerprint>) {
        self.tip_marks.apply(&batch);
        self.pace.batched_work += self.work_of(&batch);
        self.unordered.push_back(Unordered {
            weight: batch.weight(),
            batch,
            prints,
            share: None,
            since: None,
            came_at: None,
        });
    }

    /// `header` orders the first unordered batch.
    pub(super) fn order_first(&mut self, now: Time, header: &Header, out: &mut Outbox) {
        let Some(Unordered { batch, weight, prints, since, came_at, .. }) =
            self.unordered.pop_front()
        else {
            return;
        };
        (self.ordered.height, self.ordered.head) = (batch.height(), batch.id());
        came_at.into_iter().for_each(|at| self.pace.note_ordered(now.since(at)));
        out.measure(Stage::Order, now.since(since.unwrap_or(now)), batch.header().count.into());
        for stay in self.pool.stays_ending_at(batch.height()) {
            out.measure(Stage::Receipt, now.since(stay.arrived_at), stay.count);
        }
        self.ordered_transactions += u64::from(batch.header().count);
        self.ordered_work += self.work_of(&batch);
        self.window.slide(weight, header.number);
        let start = positions::start_in(header, self.shard, batch.height());
        self.positions.push(
            start.expect("the header lists the batch"),
            BatchPrints::new(prints, &batch),
            self.window.start(),
        );
        self.pool.table.set_floor(self.window.start());
        self.pool.settle(self.ordered.height);
        self.marks.apply(&batch);
        self.lines.review_after(&batch, &self.marks, &mut self.pool);
    }

    /// The unordered batches can never be ordered. Their transactions wait again.
    pub(super) fn kill_unordered(&mut self) {
        let dead = std::mem::take(&mut self.unordered);
        if dead.iter().any(|link| link.batch.has_runs()) {
            self.tip_marks = self.marks.clone();
        }
        self.pool.release(dead.iter().flat_map(|link| &link.prints), self.ordered.height);
        self.pool.settle(self.ordered.height);
    }

    pub(super) fn save(&mut self, out: &mut Outbox) {
        let (applied, ordered, milestones) =
            (self.applied, self.ordered, self.window.milestones().clone());
        out.note(self.store.log(), Checkpoint { applied, ordered, milestones }.to_archive());
        self.saved = applied;
    }

    /// Sends a share for each synced batch to the party's consenter, which relays it. Until the batch
    /// is ordered or dead it goes again, and then to every consenter.
    pub(super) fn attest(&mut self, now: Time, out: &mut Outbox) -> Time {
        let mut wake_at = Time::NEVER;
        for new in self.unordered.iter_mut().rev().take_while(|it| it.since.is_none()) {
            (new.since, new.came_at) = (Some(now), Some(now));
            for stay in self.pool.stays_ending_at(new.batch.height()) {
                out.measure(Stage::Batch, now.since(stay.pooled_at), stay.count);
            }
        }
        if !self.has_say() {
            return wake_at;
        }
        for Unordered { batch, share, since, .. } in &mut self.unordered {
            if !self.store.is_synced(batch.height()) {
                break;
            }
            let own = self.signer.party();
            let is_relayed = share.is_none()
                && self.has_seen_time
                && self.links.speaks(own.consenter(), Version::V2);
            let sign = || {
                let took = now.since(since.replace(now).unwrap_or(now));
                out.measure(Stage::Sync, took, batch.header().count.into());
                (Share::sign(*batch.header(), &self.signer), now)
            };
            let (share, send_at) = share.get_or_insert_with(sign);
            if now >= *send_at {
                *send_at = now + RESEND;
                let parties =
                    self.signer.network().parties().filter(|party| *party == own || !is_relayed);
                let consenters = parties.map(PartyId::consenter);
                out.send_all(consenters, &Message::Share(*share));
            }
            wake_at = wake_at.min(*send_at);
        }
        wake_at
    }

    /// Keeps trying the links that a failover would depend on. Says when to call again.
    pub(super) fn probe(&mut self, now: Time, out: &mut Outbox) -> Time {
        let (tip, has_work) = (
            Tip { term: self.term(), height: self.tip() },
            self.pool.transactions() > 0 && self.has_say(),
        );
        self.links.probe(now, &self.signer, (self.shard, tip), has_work, out)
    }

    /// The shard's other batchers, those of learners included.
    pub(super) fn peers(&self) -> impl Iterator<Item = NodeId> {
        let others = self.signer.network().members().filter(|party| *party != self.signer.party());
        others.map(|party| party.batcher(self.shard))
    }

    pub(super) fn other_parties(&self) -> impl Iterator<Item = PartyId> {
        self.signer.network().parties().filter(|party| *party != self.signer.party())
    }
}
