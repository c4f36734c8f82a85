//! The frames that one party is still to get, and how well it keeps up.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use arma_wire::BlockNumber;
use arma_wire::message::Outcome;

/// The most that is unanswered on a link, whatever the router offers.
const MOST_WINDOW_BYTES: u64 = 8 << 20;
/// The pause for a shard that the party calls unavailable. It doubles up to the second figure.
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LAST_PAUSE: Duration = Duration::from_millis(500);
/// A party with this much that the others have settled is behind.
const BEHIND_BYTES: usize = 6 << 20;
/// A party that accepts nothing for this long is not waited for.
const STALL: Duration = Duration::from_millis(200);
/// The most waiting that a party can have saved up, and how many times as long saving takes.
const MOST_CREDIT: Duration = Duration::from_millis(300);
const CREDIT_RATIO: u32 = 8;

/// A set of peers, by index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct PeerSet(u64);

impl PeerSet {
    pub(super) const ALL: Self = Self(u64::MAX);

    pub(super) fn with(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    pub(super) fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub(super) fn among(self, others: Self) -> Self {
        Self(self.0 & others.0)
    }

    pub(super) fn insert(&mut self, peer: usize) {
        self.0 |= 1 << peer;
    }

    /// Says whether the peer was there.
    pub(super) fn remove(&mut self, peer: usize) -> bool {
        let was_there = self.contains(peer);
        self.0 &= !(1 << peer);
        was_there
    }

    pub(super) fn contains(self, peer: usize) -> bool {
        self.0 >> peer & 1 == 1
    }

    pub(super) fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }
}

#[derive(Default)]
struct ShardQueue {
    frames: BTreeSet<u64>,
    paused_until: Option<Instant>,
    pause: Duration,
}

pub(super) struct Peer {
    shards: Vec<ShardQueue>,
    /// The size of each frame that is on the link and unanswered, and when it left.
    sent: BTreeMap<u64, (usize, Instant)>,
    /// The least time in which the party has accepted a frame on this link.
    pub(super) quickest: Option<Duration>,
    pub(super) sent_bytes: usize,
    /// `None` without a link.
    window_bytes: Option<usize>,
    /// The last link failed, and there is no new one.
    pub(super) is_down: bool,
    /// The newest block that the party named, and when.
    pub(super) heard: Option<(BlockNumber, Instant)>,
    /// The party has promised to tell when that is stale.
    pub(super) is_subscribed: bool,
    /// Its last link spoke version 1, which has no receipts.
    pub(super) is_old: bool,
    /// The party is asked for its newest block, and has not said.
    pub(super) is_asked: bool,
    /// The cost of the frames that are settled, and still owed by this party.
    pub(super) backlog_bytes: usize,
    /// Since when the party has owed an answer and given none.
    silent_since: Instant,
    /// Since when it has accepted nothing of what it owed.
    stalled_since: Instant,
    /// How long the others may yet be kept waiting for it.
    credit: Duration,
}

impl Peer {
    pub(super) fn new(shards: usize, now: Instant) -> Self {
        Self {
            shards: std::iter::repeat_with(ShardQueue::default).take(shards).collect(),
            sent: BTreeMap::new(),
            quickest: None,
            sent_bytes: 0,
            window_bytes: None,
            is_down: false,
            heard: None,
            is_subscribed: false,
            is_old: false,
            is_asked: false,
            backlog_bytes: 0,
            silent_since: now,
            stalled_since: now,
            credit: MOST_CREDIT,
        }
    }

    pub(super) fn is_linked(&self) -> bool {
        self.window_bytes.is_some()
    }

    pub(super) fn link(&mut self, window_bytes: u64, now: Instant) {
        self.window_bytes = Some(window_bytes.clamp(1, MOST_WINDOW_BYTES) as usize);
        (self.is_down, self.silent_since, self.stalled_since) = (false, now, now);
        self.quickest = None;
        for shard in &mut self.shards {
            (shard.paused_until, shard.pause) = (None, Duration::ZERO);
        }
    }

    /// Another of the party's routers takes frames too.
    pub(super) fn widen(&mut self, window_bytes: u64) {
        let widen = |known: usize| {
            (known as u64).saturating_add(window_bytes).min(MOST_WINDOW_BYTES) as usize
        };
        self.window_bytes = self.window_bytes.map(widen);
    }

    /// Forgets all frames, and gives those that were unanswered.
    pub(super) fn unlink(&mut self) -> impl Iterator<Item = u64> + use<> {
        (self.window_bytes, self.is_down, self.is_asked) = (None, true, false);
        (self.sent_bytes, self.backlog_bytes, self.is_subscribed) = (0, 0, false);
        self.shards.iter_mut().for_each(|shard| shard.frames.clear());
        std::mem::take(&mut self.sent).into_keys()
    }

    pub(super) fn queue(&mut self, shard: usize, frame: u64) {
        self.shards[shard].frames.insert(frame);
    }

    /// Says whether the frame was queued.
    pub(super) fn unqueue(&mut self, shard: usize, frame: u64) -> bool {
        self.shards[shard].frames.remove(&frame)
    }

    /// The oldest frame that may go now, unless `most_bytes` are unanswered.
    pub(super) fn next(&self, most_bytes: usize, now: Instant) -> Option<u64> {
        self.window_bytes.filter(|window_bytes| self.sent_bytes < most_bytes.min(*window_bytes))?;
        let ready =
            self.shards.iter().filter(|shard| shard.paused_until.is_none_or(|end| end <= now));
        ready.filter_map(|shard| shard.frames.first().copied()).min()
    }

    pub(super) fn mark_sent(&mut self, shard: usize, frame: u64, size_bytes: usize, now: Instant) {
        self.unqueue(shard, frame);
        if self.sent.is_empty() {
            self.silent_since = now;
            if self.shards[shard].pause.is_zero() {
                self.stalled_since = now;
            }
        }
        self.sent.insert(frame, (size_bytes, now));
        self.sent_bytes += size_bytes;
    }

    /// Says whether the frame was awaiting an answer.
    pub(super) fn mark_answered(&mut self, frame: u64, outcome: Outcome, now: Instant) -> bool {
        let Some((size_bytes, left_at)) = self.sent.remove(&frame) else { return false };
        (self.sent_bytes, self.silent_since) = (self.sent_bytes - size_bytes, now);
        if outcome == Outcome::Accepted {
            self.stalled_since = now;
            self.quickest = Some(self.quickest.unwrap_or(Duration::MAX).min(now - left_at));
        }
        true
    }

    pub(super) fn pause(&mut self, shard: usize, now: Instant) {
        let shard = &mut self.shards[shard];
        if shard.paused_until.is_none_or(|end| end <= now) {
            shard.pause = (2 * shard.pause).clamp(FIRST_PAUSE, LAST_PAUSE);
            shard.paused_until = Some(now + shard.pause);
        }
    }

    pub(super) fn unpause(&mut self, shard: usize) {
        let shard = &mut self.shards[shard];
        (shard.paused_until, shard.pause) = (None, Duration::ZERO);
    }

    pub(super) fn ask(&mut self, now: Instant) {
        if self.sent.is_empty() {
            self.silent_since = now;
        }
        self.is_asked = true;
    }

    /// For how long the party has left this link without an answer that it owes.
    pub(super) fn silence(&self, now: Instant) -> Duration {
        let owes = self.is_asked || !self.sent.is_empty();
        if owes { now - self.silent_since } else { Duration::ZERO }
    }

    /// Whether something here changes with time alone.
    pub(super) fn has_timers(&self) -> bool {
        self.backlog_bytes >= BEHIND_BYTES || self.shards.iter().any(|shard| !shard.pause.is_zero())
    }

    /// Whether the party has kept calling some shard unavailable.
    pub(super) fn is_unavailable(&self) -> bool {
        self.shards.iter().any(|shard| shard.pause == LAST_PAUSE)
    }

    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        self.is_down || now - self.stalled_since > STALL
    }

    /// Whether new frames should wait for this party, `elapsed` after the last call. Waiting
    /// spends credit and only keeping up earns it, so a party that stays slow is waited for once.
    pub(super) fn holds_back(&mut self, elapsed: Duration, now: Instant) -> bool {
        if self.backlog_bytes < BEHIND_BYTES {
            self.credit = MOST_CREDIT.min(self.credit + elapsed / CREDIT_RATIO);
            return false;
        }
        self.credit = self.credit.saturating_sub(elapsed);
        !self.credit.is_zero() && !self.is_stalled(now)
    }
}

/// How soon these parties can all accept a frame when they are not busy, if that is known.
pub(super) fn round_trip(peers: &[Peer], among: PeerSet) -> Option<Duration> {
    let named = peers.iter().enumerate().filter(|(at, _)| among.contains(*at));
    named.filter_map(|(_, peer)| peer.quickest).max()
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(10);

    /// How long the peer holds the others back within ten seconds with this backlog.
    fn held_for(
        peer: &mut Peer,
        now: &mut Instant,
        backlog_bytes: usize,
        answers: bool,
    ) -> Duration {
        peer.backlog_bytes = backlog_bytes;
        let mut held = Duration::ZERO;
        for frame in 0..1000 {
            peer.mark_sent(0, frame, 1, *now);
            *now += STEP;
            if answers {
                peer.mark_answered(frame, Outcome::Accepted, *now);
            }
            held += STEP * u32::from(peer.holds_back(STEP, *now));
        }
        held
    }

    #[test]
    fn a_slow_party_is_waited_for_once_and_again_only_after_it_has_kept_up() {
        let now = &mut Instant::now();
        let peer = &mut Peer::new(1, *now);
        for _ in 0..2 {
            assert_eq!(held_for(peer, now, BEHIND_BYTES - 1, true), Duration::ZERO);
            assert_eq!(held_for(peer, now, BEHIND_BYTES, true), MOST_CREDIT - STEP);
            assert_eq!(held_for(peer, now, BEHIND_BYTES, true), Duration::ZERO);
        }
    }

    #[test]
    fn a_party_that_has_stopped_answering_is_not_waited_for() {
        let now = &mut Instant::now();
        let peer = &mut Peer::new(1, *now);
        held_for(peer, now, 0, false);
        assert_eq!(held_for(peer, now, BEHIND_BYTES, false), Duration::ZERO);
    }
}
