//! The batcher: one party's member of one shard.
//!
//! As the term's primary it cuts the pool's transactions into batches. As a secondary it checks
//! the primary's batches and watches for censorship. Either way it signs a share for each batch
//! that it has synced, and follows the headers to learn which were ordered.
//!
//! ```text
//! parcel ─► intake ─► pool ─► primary ──────────────────────────┐
//!                      │                                        ▼
//!   batch, outline ─► offers ─► secondary, check ───────────► chain ─► log, then share
//!                      │                                        ▲
//!                   overdue ─► forward, complaint    header ─► following
//! ```
//!
//! One `table` of `fingerprint`s says whether a transaction is in the pool, in the `window`, or new.
//! `receipts` tells clients the `positions` of what was ordered, and `replies` takes that to the routers.
//! `marks` says how far each session has come, and `lines` which of its runs are pooled.
//! After a start, `rebuild` reads the window back. `joining` is for a party that has no vote yet, and
//! `retention` prunes the log. `links` notices a dead primary, and `lateness` one that is below the shard's `pace`.
//!
//! # Invariants
//!
//! - A transaction leaves the pool only when it is ordered, or a new config refuses it. A run also
//!   leaves once another has taken its place.
//! - Each run in the chain starts at its session's mark, and the window states every mark.
//! - No batch in the chain repeats a transaction of its window.
//! - A share leaves only after its batch is synced, and at most K batches are unordered.
//! - Headers apply in order, each only with its batches. An ordered batch replaces a local fork.

mod capacity;
mod chain;
mod check;
mod copies;
mod fingerprint;
mod following;
mod forward;
mod intake;
mod joining;
mod lateness;
mod lines;
mod links;
mod marks;
pub mod measure;
mod offer;
mod offers;
mod outline;
mod overdue;
mod pace;
mod pool;
mod positions;
mod primary;
mod rebuild;
mod receipts;
mod replies;
mod retention;
mod secondary;
mod table;
mod window;

use arma_wire::archive::Archivable;
use arma_wire::message::Headers;
use arma_wire::message::{Fetched, Parcel};
use arma_wire::message::{Origin, Sessions, Version};
use arma_wire::{
    Batch, BlockNumber, Header, Height, Message, NodeId, Role, ShardId, Signer, Time, Transactions,
};
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::chain::{Chain, Checkpoint};
use self::fingerprint::Fingerprinter;
use self::following::{Change, Following};
use self::intake::Intake;
use self::joining::Joining;
use self::offers::Offers;
use self::outline::Filling;
use self::pool::Admitted;
use self::primary::Primary;
use self::rebuild::Rebuild;
use self::receipts::Receipts;
use self::replies::Replies;
use self::retention::Retention;
use self::secondary::Secondary;
use self::window::Milestones;
use crate::Settings;
use crate::follow::{Ends, HEARTBEAT};
use crate::member::RoleLogic;
use crate::node::{Halt, Input, LogId, Node, Outbox, Peer, Readings, Start};
use crate::node::{Past, Stage};

/// Timers double with each term in a row that orders nothing, up to this many times.
const MOST_DOUBLINGS: u32 = 4;
/// Parcels pooled in one turn.
const TURN_PARCELS: usize = 64;

enum Mode {
    Rebuilding(Rebuild),
    Primary(Primary),
    Secondary(Secondary),
}

pub(crate) struct Batcher {
    settings: Settings,
    chain: Chain,
    mode: Mode,
    intake: Intake,
    receipts: Receipts,
    replies: Replies,
    offers: Offers,
    following: Following,
    joining: Joining,
    /// After `arma recover` its checkpoint may be ahead of what is left, so it does nothing until it
    /// has the newest header of its party's ledger. With the time at which to ask again.
    restoring: Option<(Ends, Time)>,
    retention: Retention,
    /// The ordered height when the term began, and how many terms in a row began there before.
    empty_terms: (Height, u32),
    rng: StdRng,
}

impl Batcher {
    pub(crate) fn start(shard: ShardId, mut start: Start) -> Result<Self, Halt> {
        let log = start.logs.remove(&LogId::Batches(shard)).unwrap_or_default();
        let Start { signer, settings, seed, now, .. } = start;
        let network = signer.network().clone();
        let is_blank = log.note.is_none();
        let is_restored = matches!(start.past, Past::Restored { .. });
        let ledger = std::iter::once(signer.party().assembler(0));
        let checkpoint = match log.note.filter(|_| !is_restored) {
            None => checkpoint_at(&Header::genesis(&network), shard),
            Some(note) => Checkpoint::from_archive(&note).map_err(|error| {
                Halt(format!("the log of {} cannot be read: {error}", signer.node()))
            })?,
        };
        let mut rng = StdRng::from_seed(seed);
        let is_shared = settings.shares_logs(&network, signer.party().assembler(0));
        let chain = Chain::at(signer, shard, checkpoint, Fingerprinter::new(&mut rng));
        Ok(Self {
            mode: Mode::Rebuilding(Rebuild::new(&chain)),
            intake: Intake::new(&settings),
            receipts: Receipts::default(),
            replies: Replies::default(),
            offers: Offers::default(),
            following: Following::new(now, &chain),
            joining: Joining::new(is_blank && !is_shared),
            restoring: is_restored.then(|| (Ends::of(ledger, seed), now)),
            retention: Retention::new(),
            empty_terms: (Height(u64::MAX), 0),
            settings,
            chain,
            rng,
        })
    }

    fn handle_message(&mut self, now: Time, from: NodeId, message: Message, out: &mut Outbox) {
        let chain = &mut self.chain;

        if let Mode::Secondary(secondary) = &mut self.mode {
            secondary.hear(now, from);
        }
        match (message, &mut self.mode) {
            (Message::Unheard(parties), _) => chain.links.handle_unheard(now, parties),
            (Message::Ping(number), _) => out.send(from, Message::Pong(number)),
            (Message::Pong(number), Mode::Secondary(it)) => it.handle_pong(now, from, number),
            (Message::Parcels(parcels), _) => {
                for (parcel, transactions) in parcels {
                    self.handle_parcel(now, from, parcel, transactions);
                }
            }
            (Message::Batch(batch), _) => self.handle_batch(now, from, batch),
            (Message::Outline(outline, unnamed), _) => {
                self.handle_outline(from, Filling::new(now, outline, unnamed))
            }
            (Message::OutlineV1(outline), _) => {
                self.handle_outline(from, Filling::of_v1(now, outline))
            }
            (Message::Lacking(outline), Mode::Primary(primary)) => {
                primary.resends.handle_lacking(from.party, outline, chain, out);
            }
            (Message::Missed(missed), Mode::Primary(primary)) if missed.term == chain.term() => {
                primary.resends.handle_miss(from.party, missed.height, chain, out);
            }
            (Message::Tip(tip), Mode::Secondary(secondary)) if !self.following.is_behind() => {
                secondary.handle_tip(from, tip, chain, &self.offers, out);
            }
            (Message::Inquiry(_), Mode::Rebuilding(_)) => {}
            (Message::Inquiry((to, ask)), _) => {
                let sessions = match ask.session {
                    id if !chain.takes_runs() => Sessions::NotYet(id),
                    id if id == id.floor() => Sessions::All(chain.shard, chain.marks.of_key(id)),
                    id => Sessions::One(id, chain.marks.standing(id)),
                };
                self.replies.sessions(from, to, sessions);
            }
            (Message::Header(certified), _) => {
                chain.has_seen_time |= certified.header.time().is_some();
                self.following.feed.handle_header(now, from, certified, out);
            }
            (Message::Headers(answer), _) if self.restoring.is_some() => {
                self.restore(now, from, &answer, out)
            }
            (Message::Headers(answer), _)
                if from.party == chain.signer.party()
                    && self.receipts.lookup.awaits_headers(&answer) =>
            {
                self.receipts.lookup.handle_headers(&answer, chain);
            }
            (Message::Headers(answer), _) => {
                self.following.feed.handle_headers(now, from, answer, out)
            }
            (Message::Progress(progress), _) if from.role != Role::Consenter => {
                self.joining.handle_assembled(progress.block, &mut self.following.feed);
            }
            (Message::Progress(progress), mode) => {
                self.following.feed.hear(now, from, progress.block);
                if !matches!(mode, Mode::Rebuilding(_)) {
                    self.retention.prune(progress.assembled, &self.settings, chain, out);
                }
            }
            (Message::FetchBatches(fetch), _) => {
                let stored = chain.store.synced_height(chain.ordered.height);
                let (request, shard) = (fetch.request, chain.shard);
                let end = Fetched { request, shard, stored, first_block: None };
                chain.store.serve(now, from, fetch, end, out);
            }
            (Message::Fetched(fetched), mode) => {
                self.following.feed.hear_floor(from, fetched.first_block);
                self.following.fetch.handle_fetched(now, from, &fetched);
                if let Mode::Rebuilding(rebuild) = mode {
                    rebuild.asker.handle_end(now, from, fetched.request);
                }
            }
            (Message::Mend(batch), _) if batch.height() <= chain.ordered.height => {
                chain.store.mend(&[batch], out);
            }
            (Message::Retain(retain), _) => self.retention.retain(from, retain.from),
            _ => {}
        }
    }

    fn handle_parcel(
        &mut self,
        now: Time,
        router: NodeId,
        parcel: Parcel,
        transactions: Transactions,
    ) {
        let chain = &mut self.chain;
        if parcel.is_busy {
            chain.pace.busy_until = now + chain.signer.network().config().timeouts.forward;
        }
        match (&parcel.origin, &mut self.mode) {
            (Origin::Client(_), _) => {
                self.intake.enqueue(now, router, parcel, transactions, chain, &mut self.replies)
            }
            (Origin::Forwarder(_), Mode::Rebuilding(_)) => {}
            (&Origin::Forwarder(party), _) => {
                for forward in intake::admit_forward(party, &parcel, transactions, chain) {
                    match &mut self.mode {
                        Mode::Primary(primary) => primary.add_forward(now, forward, &self.chain),
                        _ => self.list(now, forward),
                    }
                }
            }
        }
    }

    fn handle_batch(&mut self, now: Time, from: NodeId, batch: Batch) {
        if let Mode::Rebuilding(rebuild) = &mut self.mode {
            rebuild.handle_batch(now, from, &batch, &mut self.chain);
        }
        let is_primarys = from == self.chain.primary().batcher(self.chain.shard);
        let is_asked = self.following.fetch.asker.is_open();
        if (is_asked || !is_primarys) && self.following.fetch.offer(now, from, &batch) {
            return;
        }
        if matches!(from.role, Role::Batcher(_))
            && let Err(grievance) = self.offers.add(now, from.party, batch, &self.chain)
            && let Mode::Secondary(secondary) = &mut self.mode
        {
            secondary.accuse(grievance);
        }
    }

    fn handle_outline(&mut self, from: NodeId, filling: Filling) {
        if let Err(grievance) = self.offers.add_outline(from.party, filling, &self.chain)
            && let Mode::Secondary(secondary) = &mut self.mode
        {
            secondary.accuse(grievance);
        }
    }

    fn restore(&mut self, now: Time, from: NodeId, answer: &Headers, out: &mut Outbox) {
        let Some((ends, _)) = &mut self.restoring else { return };
        let newest = ends.handle_answer(from, answer, &self.chain.newest);
        self.restoring.take_if(|(ends, _)| ends.is_done());
        match newest {
            Some(certified) => {
                self.following.feed.pass(certified.header.number);
                self.handle_change(now, Change::Skipped(certified), out);
            }
            None if self.restoring.is_none() => self.chain.save(out),
            None => {}
        }
    }

    /// A link that is down has no version.
    fn handle_link(&mut self, now: Time, node: NodeId, version: Option<Version>) {
        self.chain.links.handle(node, version);
        if version.is_none() {
            if let Mode::Rebuilding(rebuild) = &mut self.mode {
                rebuild.asker.handle_link_down(now, node);
            }
            self.following.feed.handle_link_down(now, node);
            self.following.fetch.asker.handle_link_down(now, node);
        }
    }

    /// Puts a newly pooled parcel in the primary's draft or the secondary's bucket.
    fn list(&mut self, now: Time, admitted: Admitted) {
        match (admitted.key, &mut self.mode) {
            (Some(key), Mode::Primary(primary)) => primary.add(now, key, &self.chain.pool),
            (Some(key), Mode::Secondary(secondary)) => secondary.add(now, key, &self.chain),
            _ => {}
        }
    }

    fn enter_mode(&mut self, now: Time) {
        self.mode = if self.chain.primary() == self.chain.signer.party() {
            Mode::Primary(Primary::new(now, &self.chain, &self.settings))
        } else {
            let patience = 1 << self.empty_terms.1.min(MOST_DOUBLINGS);
            Mode::Secondary(Secondary::new(now, &self.chain, patience))
        };
    }

    fn handle_change(&mut self, now: Time, change: Change, out: &mut Outbox) {
        let (node, height) = (self.chain.signer.node(), self.chain.ordered.height);
        match change {
            Change::Overridden if matches!(self.mode, Mode::Primary(_)) => self.enter_mode(now),
            Change::Overridden => {}
            Change::NewTerm => {
                let was_empty = !self.enter_config() && self.empty_terms.0 == height;
                let (term, primary) = (self.chain.term(), self.chain.primary());
                tracing::info!(%node, %term, %primary, "a new term began");
                self.empty_terms = (height, if was_empty { self.empty_terms.1 + 1 } else { 0 });
                self.enter_mode(now);
            }
            // The pool goes too: any of it may have been ordered in the blocks that were skipped.
            Change::Skipped(certified) => {
                let (signer, shard) =
                    (self.chain.signer.under(self.chain.newest.clone()), self.chain.shard);
                let checkpoint = checkpoint_at(&certified.header, shard);
                let chain = Chain::at(signer, shard, checkpoint, Fingerprinter::new(&mut self.rng));
                let Chain { signer: earlier, links, .. } =
                    std::mem::replace(&mut self.chain, chain);
                self.chain.links = links;
                self.chain.has_seen_time = certified.header.time().is_some();
                // These may hold fingerprints under the old key.
                (self.offers, self.receipts) = Default::default();
                self.intake.revalidate(earlier.network(), &mut self.chain);
                self.chain.save(out);
                self.mode = Mode::Rebuilding(Rebuild::new(&self.chain));
            }
        }
    }

    /// Says whether the applied headers have put another config in force.
    fn enter_config(&mut self) -> bool {
        let earlier = self.chain.enter_config();
        earlier.map(|earlier| self.intake.revalidate(&earlier, &mut self.chain)).is_some()
    }

    fn follow(&mut self, now: Time, out: &mut Outbox) {
        if self.joining.waits(&self.chain) {
            return;
        }
        let next = self.chain.applied.next();
        let (asker, needed) = match &self.mode {
            // A window may reach back to any block. A newer one is more likely still to be kept.
            Mode::Rebuilding(rebuild) if self.following.feed.newest() > next => {
                (&rebuild.asker, BlockNumber(1))
            }
            Mode::Rebuilding(rebuild) => (&rebuild.asker, next),
            _ => (&self.following.fetch.asker, next),
        };
        self.following.skip_if_gone(needed, asker.fruitless_passes());
        if let Some(change) = self.following.gather(&self.chain) {
            self.handle_change(now, change, out);
        }
        while !matches!(self.mode, Mode::Rebuilding(_))
            && let Some(change) = self.following.apply(now, &mut self.chain, &mut self.offers, out)
        {
            self.handle_change(now, change, out);
        }
        self.offers.advance(&self.chain);
        if let Mode::Secondary(secondary) = &mut self.mode
            && self.empty_terms.0 != self.chain.ordered.height
        {
            secondary.lose_patience();
        }
    }

    fn awaits_copies(&self) -> bool {
        matches!(&self.mode, Mode::Secondary(secondary) if secondary.awaits_copies())
            || self.offers.awaits_copies(&self.chain)
    }

    fn pool_parcels(&mut self, now: Time, out: &mut Outbox) {
        for _ in 0..TURN_PARCELS {
            let eager = self.awaits_copies();
            match self.intake.admit_next(
                now,
                &mut self.chain,
                eager,
                &mut self.receipts,
                &mut self.replies,
            ) {
                Some((admitted, stay)) => {
                    out.measure(Stage::Admit, now.since(stay.arrived_at), stay.count);
                    self.list(now, admitted);
                }
                None => break,
            }
        }
    }

    fn take_turn(&mut self, now: Time, out: &mut Outbox) -> Time {
        if let Some((ends, ask_at)) = &mut self.restoring {
            if now >= *ask_at {
                *ask_at = now + HEARTBEAT;
                ends.ask(out);
            }
            return self.intake.expire(now, &self.chain, &mut self.replies).min(*ask_at);
        }
        if matches!(&self.mode, Mode::Rebuilding(rebuild) if rebuild.is_done()) {
            self.enter_mode(now);
        }
        self.follow(now, out);
        let expires_at = self.intake.expire(now, &self.chain, &mut self.replies);
        if let Mode::Rebuilding(rebuild) = &mut self.mode {
            let wake_at = rebuild.poll(now, &mut self.chain, out);
            return wake_at.min(expires_at).min(self.following.feed.poll(now, out));
        }
        self.pool_parcels(now, out);
        self.intake.measure(now, &mut self.chain);
        let receipts_at = self.receipts.poll(now, &mut self.chain, &mut self.replies, out);
        let probe_at = self.chain.probe(now, out);
        let wake_at = self.poll_mode(now, out).min(self.chain.attest(now, out)).min(probe_at);
        let wake_at = wake_at.min(self.joining.report(now, &self.chain, out));
        self.chain.store.trim(self.chain.ordered.height);
        let eager = self.awaits_copies();
        let intake_at =
            if self.intake.has_next(&self.chain, eager, &self.receipts) { now } else { expires_at };
        wake_at.min(intake_at).min(receipts_at).min(self.following.poll(now, &self.offers, out))
    }

    fn poll_mode(&mut self, now: Time, out: &mut Outbox) -> Time {
        let (chain, is_behind) = (&mut self.chain, self.following.is_behind());
        match &mut self.mode {
            _ if chain.is_outdated() => Time::NEVER,
            Mode::Primary(primary) if !is_behind => primary.poll(now, chain, out),
            Mode::Secondary(secondary) => {
                secondary.copies.observe(now, chain.pool.misses);
                // A batch that is ordered holds up only this party, which can fetch it.
                let copies = (!is_behind).then_some(&secondary.copies);
                let fill_at = self.offers.fill_next(now, copies, chain, out);
                let check_at = match is_behind {
                    true => Time::NEVER,
                    false => secondary.take_batch(now, chain, &mut self.offers, &mut self.rng, out),
                };
                let has_backlog = is_behind
                    || self.offers.next(chain).is_some()
                    || self.offers.awaits_copies(chain);
                let newest = self.following.feed.newest();
                fill_at.min(check_at).min(secondary.watch(now, chain, newest, has_backlog, out))
            }
            _ => Time::NEVER,
        }
    }
}

impl RoleLogic for Batcher {
    fn adopt(&mut self, now: Time, signer: Signer, _: &mut Outbox) {
        self.chain.adopt(&signer);
        self.following.adopt(&self.chain);
        // Only a batcher whose folder has lost steps is already past the header of a new one.
        let has_entered = self.enter_config();
        match &mut self.mode {
            Mode::Rebuilding(rebuild) => rebuild.asker = Rebuild::asker_for(&self.chain),
            _ if has_entered => self.enter_mode(now),
            _ => {}
        }
    }

    fn block(&self) -> BlockNumber {
        self.chain.applied
    }

    fn holds_transactions(&self) -> bool {
        self.chain.pool.transactions() > 0
    }
}

impl Node for Batcher {
    fn readings(&self) -> Readings {
        Readings {
            is_ready: !matches!(self.mode, Mode::Rebuilding(_)),
            is_pushing_back: self.intake.queue_bytes > 0,
            transactions: self.chain.ordered_transactions,
            waiting_bytes: self.intake.queue_bytes,
            pooled: self.chain.pool.usage(None).transactions,
            block: self.chain.applied,
            newest_block: self.following.feed.newest(),
            term: self.chain.term(),
            primary: self.chain.primary(),
            ..Readings::default()
        }
    }

    fn handle(&mut self, now: Time, input: Input, out: &mut Outbox) {
        match input {
            Input::Message(Peer::Node(from), message) => {
                self.handle_message(now, from, message, out)
            }
            Input::LinkUp(node, version) => self.handle_link(now, node, Some(version)),
            Input::LinkDown(node) => self.handle_link(now, node, None),
            Input::Synced(_, ticket) => {
                let signer = &self.chain.signer;
                for batch in self.chain.store.handle_synced(ticket) {
                    let assemblers = signer.network().assemblers_of(signer.party());
                    out.send_all(assemblers, &Message::Batch(batch));
                }
            }
            Input::Read(ticket, run) if self.receipts.lookup.awaits_read(ticket) => {
                self.receipts.lookup.handle_read(run);
            }
            Input::Read(ticket, run) => match &mut self.mode {
                Mode::Rebuilding(rebuild) if !self.chain.store.awaits(ticket) => {
                    rebuild.handle_read(ticket, run, &mut self.chain);
                }
                _ => self.chain.store.handle_read(ticket, run, out),
            },
            _ => {}
        }
    }

    fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        let wake_at = self.take_turn(now, out);
        self.replies.send(&self.chain, out);
        wake_at
    }
}

/// The note of a batcher's log that has every batch of this header, and none beyond.
pub fn note_at_block(header: &Header, shard: ShardId) -> Vec<u8> {
    checkpoint_at(header, shard).to_archive()
}

fn checkpoint_at(header: &Header, shard: ShardId) -> Checkpoint {
    let ordered = header.shard(shard);
    let milestones = match header.number {
        BlockNumber(0) => Milestones::default(),
        block => Milestones::starting_at(ordered.height, block),
    };
    Checkpoint { applied: header.number, ordered, milestones }
}
