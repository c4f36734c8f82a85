//! Certified headers in order, from the party's consenter or, failing that, from anyone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::health::Offence;
use arma_wire::message::{FetchHeaders, Headers};
use arma_wire::{
    BlockNumber, CertifiedHeader, ChainError, Message, Network, NodeId, PartyId, Role, Time,
};

use super::{Asker, Holders, SILENCE, TURN};
use crate::node::Outbox;

/// The most headers that wait to be taken.
const AHEAD_BLOCKS: u64 = 512;
/// A missing header is usually on its way. Ask for it only after this long.
const GRACE: Duration = Duration::from_millis(20);
/// How many times every source must fail before history may count as gone.
const HOPELESS_PASSES: usize = 2;

#[derive(Debug)]
pub(crate) struct Feed {
    network: Arc<Network>,
    own: NodeId,
    next: BlockNumber,
    ahead: BTreeMap<BlockNumber, Arc<CertifiedHeader>>,
    /// The newest block that surely exists.
    newest: BlockNumber,
    /// A newer one that another party speaks of. One fruitless pass discredits it.
    claimed: BlockNumber,
    ask_at: Time,
    consenter_heard_at: Time,
    asker: Asker,
    /// Where other parties say that their ledgers start.
    floors: BTreeMap<PartyId, BlockNumber>,
    /// The node has blocks that a skip would give up, and must keep them for now.
    pub(crate) must_not_skip: bool,
}

impl Feed {
    /// A feed of the blocks after `last`.
    pub(crate) fn new(network: Arc<Network>, own: NodeId, last: BlockNumber, now: Time) -> Self {
        Self {
            asker: asker_for(&network, own, last),
            newest: last.max(network.since()),
            network,
            own,
            next: last.next(),
            ahead: BTreeMap::new(),
            claimed: last,
            ask_at: Time::NEVER,
            consenter_heard_at: now,
            floors: BTreeMap::new(),
            must_not_skip: false,
        }
    }

    /// Moves to a later config. The headers in its steps need no fetching.
    pub(crate) fn adopt(&mut self, network: Arc<Network>) {
        for step in network.steps_after(self.network.config_number()) {
            let block = step.certified.header.number;
            if self.wants(block) {
                self.ahead.insert(block, Arc::new(step.certified.clone()));
            }
        }
        self.newest = self.newest.max(network.since());
        self.floors.retain(|party, _| network.is_voter(*party));
        self.asker = asker_for(&network, self.own, self.next.minus(1));
        self.network = network;
    }

    /// The newest block that this node knows to exist.
    pub(crate) fn newest(&self) -> BlockNumber {
        self.newest
    }

    /// `from` says that it has `block`.
    pub(crate) fn hear(&mut self, now: Time, from: NodeId, block: BlockNumber) {
        if from == self.own.party.consenter() {
            self.consenter_heard_at = now;
            self.newest = self.newest.max(block);
        } else {
            self.claimed = self.claimed.max(block);
        }
    }

    /// Says whether the header was new and good. One that ends or follows the newest known config
    /// is not taken, so that a node never applies a header without the config that it leads to.
    pub(crate) fn handle_header(
        &mut self,
        now: Time,
        from: NodeId,
        certified: Arc<CertifiedHeader>,
        out: &mut Outbox,
    ) -> bool {
        let block = certified.header.number;
        self.hear(now, from, block);
        if !self.wants(block) || certified.header.config_after() > self.network.config_number() {
            return false;
        }
        // A party's nodes trust each other, so it verifies each certificate once.
        let trusted = from.party == self.own.party;
        if !trusted && let Err(reason) = certified.verify(&self.network) {
            tracing::debug!(%from, %reason, "ignored a header");
            if matches!(reason, ChainError::FalseSignature(..)) {
                out.blame(from.party, Offence::FalseSignature);
            }
            return false;
        }
        self.newest = self.newest.max(block);
        self.ahead.insert(block, certified);
        true
    }

    pub(crate) fn handle_headers(
        &mut self,
        now: Time,
        from: NodeId,
        answer: Headers,
        out: &mut Outbox,
    ) {
        self.hear_floor(from, answer.first_block);
        if answer.newest > self.newest {
            self.hear(now, from, answer.newest);
        }
        let missing = self.first_missing();
        for certified in answer.headers.into_iter().filter(|c| c.header.number >= missing) {
            let known = self.ahead.contains_key(&certified.header.number);
            if !known && !self.handle_header(now, from, Arc::new(certified), out) {
                break;
            }
        }
        if self.first_missing() > missing {
            self.asker.credit(now, from);
        }
        self.asker.handle_end(now, from, answer.request);
    }

    pub(crate) fn hear_floor(&mut self, from: NodeId, first_block: Option<BlockNumber>) {
        let counts = from.party != self.own.party && self.network.is_voter(from.party);
        if let Some(floor) = first_block.filter(|_| counts) {
            self.floors.insert(from.party, floor);
        }
    }

    pub(crate) fn handle_link_down(&mut self, now: Time, node: NodeId) {
        self.asker.handle_link_down(now, node);
    }

    /// The next header. It follows a gap only after [`Self::skip_if_gone`].
    pub(crate) fn pop(&mut self) -> Option<Arc<CertifiedHeader>> {
        let certified = self.ahead.remove(&self.next)?;
        self.next = self.next.next();
        self.asker.forget_failures();
        Some(certified)
    }

    /// The node has reached `block` by other means.
    pub(crate) fn pass(&mut self, block: BlockNumber) {
        if block >= self.next {
            self.next = block.next();
            self.newest = self.newest.max(block);
            self.ahead = self.ahead.split_off(&self.next);
            self.ask_at = Time::NEVER;
            self.asker.forget_failures();
        }
    }

    /// Moves on to a recent block, if nobody gave what block `needed` takes in so many
    /// `fruitless_passes`, and enough parties say that they have dropped it.
    pub(crate) fn skip_if_gone(&mut self, needed: BlockNumber, fruitless_passes: usize) -> bool {
        if fruitless_passes < HOPELESS_PASSES || self.must_not_skip {
            return false;
        }
        let mut floors: Vec<_> = self.floors.values().copied().filter(|f| *f > needed).collect();
        floors.sort_unstable_by(|a, b| b.cmp(a));
        // Above the (F+1)-th highest, a floor may be a lie.
        let floor = floors.get(self.network.faults());
        let Some(floor) = floor.filter(|_| floors.len() + 1 >= self.network.quorum()) else {
            return false;
        };
        self.newest = self.newest.max(*floor);
        self.next = self.newest;
        let (node, resumes) = (self.own, self.next);
        tracing::warn!(%node, %needed, %resumes, "skipping blocks that other parties have dropped");
        self.ahead = self.ahead.split_off(&self.next);
        self.floors.clear();
        self.asker.forget_failures();
        true
    }

    /// Asks for what is missing, and says when to call again.
    pub(crate) fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        if self.asker.is_resting(now) {
            // A true claim comes again with the next heartbeat, and gets another pass.
            self.claimed = self.newest;
        }
        if !self.ahead.contains_key(&self.next) {
            self.skip_if_gone(self.next, self.asker.fruitless_passes());
        }
        let from = self.first_missing();
        let silent_at = match self.own.role {
            Role::Consenter => Time::NEVER,
            _ => self.consenter_heard_at + SILENCE,
        };
        if from.since(self.next) > AHEAD_BLOCKS / 2 {
            return Time::NEVER;
        }
        if from > self.newest.max(self.claimed) && now < silent_at {
            self.ask_at = Time::NEVER;
            return silent_at;
        }
        self.ask_at = self.ask_at.min(now + GRACE);
        if now < self.ask_at {
            return self.ask_at;
        }
        if let Some((source, request)) = self.asker.ask(now, out) {
            out.send(source, Message::FetchHeaders(FetchHeaders { request, from }));
        }
        self.asker.wake_at()
    }

    fn wants(&self, block: BlockNumber) -> bool {
        (self.next..self.next.plus(AHEAD_BLOCKS)).contains(&block)
            && !self.ahead.contains_key(&block)
    }

    fn first_missing(&self) -> BlockNumber {
        let held = self.ahead.keys().zip(self.next.0..).take_while(|(held, n)| held.0 == *n);
        self.next.plus(held.count() as u64)
    }
}

fn asker_for(network: &Network, own: NodeId, last: BlockNumber) -> Asker {
    let others = Holders::of_headers(network, own, last);
    match own.role {
        Role::Consenter => Asker::new(others),
        _ => Asker::preferring(own.party.consenter(), others, TURN),
    }
}
