//! Each session's pooled runs, which connect to its ordered mark and to one another.
//!
//! Only such runs are pooled, so a primary could order every one of them. A client that skips a
//! number, or signs two runs for one, therefore gives no secondary a cause to complain.

use std::collections::{BTreeMap, BTreeSet};

use arma_wire::{Batch, Fit, RunHead, RunKind, SessionId, Standing};

use super::fingerprint::Fingerprint;
use super::marks::Marks;
use super::pool::{Parcel, ParcelKey, Pool};

/// More than a correct forwarder has under way.
const MOST_HURRIED: usize = 256;

type Line = Vec<(ParcelKey, RunHead)>;

#[derive(Default)]
pub(super) struct Lines(BTreeMap<SessionId, Line>);

impl Lines {
    /// Whether these very bytes are pooled.
    pub(super) fn holds(&self, run: &RunHead, print: Fingerprint, pool: &Pool) -> bool {
        let line = self.line_of(run);
        let found = line.get(line.partition_point(|(_, other)| place_of(other) < place_of(run)));
        found
            .and_then(|(key, _)| pool.get(*key))
            .and_then(Parcel::lone)
            .is_some_and(|it| it.1 == print)
    }

    /// `standing` is by the ordered batches.
    pub(super) fn takes(&self, run: &RunHead, standing: Standing) -> bool {
        connects(run, self.line_of(run).last().map(|(_, last)| last), standing)
    }

    pub(super) fn push(&mut self, key: ParcelKey, run: RunHead) {
        self.0.entry(run.session).or_default().push((key, run));
    }

    /// The oldest runs before this one, and the first that is not: the run itself, or its rival.
    pub(super) fn up_to(&self, run: &RunHead) -> Vec<ParcelKey> {
        let line = self.line_of(run);
        let before = line.partition_point(|(_, other)| place_of(other) < place_of(run));
        line.iter()
            .take(before.min(MOST_HURRIED))
            .chain(line.get(before))
            .map(|(key, _)| *key)
            .collect()
    }

    /// Drops what an ordered batch holds, and evicts what it has put out of place.
    pub(super) fn review_after(&mut self, batch: &Batch, marks: &Marks, pool: &mut Pool) {
        // Those two move a key's floor and the room for sessions, on which other creations depend.
        if batch.runs().any(|run| matches!(run.kind, RunKind::Create | RunKind::Close)) {
            return self.review_all(marks, pool);
        }
        for id in BTreeSet::from_iter(batch.runs().map(|run| run.session)) {
            if self.0.get_mut(&id).is_some_and(|line| !review(line, marks.standing(id), pool)) {
                self.0.remove(&id);
            }
        }
    }

    pub(super) fn review_all(&mut self, marks: &Marks, pool: &mut Pool) {
        self.0.retain(|id, line| review(line, marks.standing(*id), pool));
    }

    pub(super) fn evict_all(&mut self, pool: &mut Pool) {
        for (key, _) in std::mem::take(&mut self.0).into_values().flatten() {
            pool.evict(key);
        }
    }

    fn line_of(&self, run: &RunHead) -> &[(ParcelKey, RunHead)] {
        self.0.get(&run.session).map_or(&[], Vec::as_slice)
    }
}

/// Rises along a line.
fn place_of(run: &RunHead) -> (u64, u64) {
    (run.epoch, run.first)
}

/// Only payloads may be followed. A reopening needs none of them, and may overtake them.
fn connects(run: &RunHead, after: Option<&RunHead>, standing: Standing) -> bool {
    match after {
        None => standing.fit(run) == Fit::Next,
        Some(last) if last.kind == RunKind::Payloads => {
            Standing { mark: Some(last.mark()), ..standing }.fit(run) == Fit::Next
        }
        Some(_) => false,
    }
}

/// Says whether any run is left.
fn review(line: &mut Line, standing: Standing, pool: &mut Pool) -> bool {
    let mut last = None;
    line.retain(|(key, run)| {
        let is_pooled = pool.get(*key).is_some();
        let stays = is_pooled && connects(run, last.as_ref(), standing);
        if stays {
            last = Some(*run);
        } else if is_pooled {
            pool.evict(*key);
        }
        stays
    });
    !line.is_empty()
}
