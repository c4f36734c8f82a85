//! How far each of a shard's sessions has come, as a function of the window.
//!
//! Each mark remembers the height of the last entry that *states* it in full: a run of payloads, the
//! session's creation, or a list of carried marks. A reopening does not, as its maker cannot know
//! the last number. No batch may push that height out of the window without carrying the mark.

use std::collections::{BTreeMap, BTreeSet};

use arma_wire::{
    Batch, Carried, Fit, Height, Mark, RunHead, RunKind, SessionId, SessionName, Standing,
};

type Stated = (Mark, Height);

#[derive(Clone, Default)]
pub(super) struct Marks {
    /// Floors too.
    all: BTreeMap<SessionId, Stated>,
    /// No mark was last stated below this.
    oldest: Height,
}

impl Marks {
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(super) fn standing(&self, id: SessionId) -> Standing {
        let mark = self.all.get(&id).map(|(mark, _)| *mark);
        let floor = self.all.get(&id.floor()).map_or(0, |(floor, _)| floor.epoch);
        let most = match self.all.len() {
            SessionId::MAX_PER_SHARD.. => 0,
            count if count >= SessionId::MAX_PER_SHARD / 2 => SessionId::MAX_PER_KEY_IF_CROWDED,
            _ => SessionId::MAX_PER_KEY,
        };
        Standing { mark, floor, is_full: mark.is_none() && self.sessions_of(id).count() >= most }
    }

    pub(super) fn of_key(&self, id: SessionId) -> Vec<(SessionName, Mark)> {
        self.sessions_of(id).map(|(id, (mark, _))| (id.name, *mark)).collect()
    }

    pub(super) fn stated_below(&mut self, height: Height) -> Vec<(SessionId, Mark)> {
        if self.oldest < height {
            self.oldest = self.all.values().map(|(_, at)| *at).min().unwrap_or_default();
        }
        if self.oldest >= height {
            return Vec::new();
        }
        let due = self.all.iter().filter(|(_, (_, at))| *at < height);
        due.map(|(id, (mark, _))| (*id, *mark)).collect()
    }

    /// For a batch that is valid. What it carries are the marks before its runs.
    pub(super) fn apply(&mut self, batch: &Batch) {
        for (id, mark) in batch.carried().map(Carried::marks_in).unwrap_or_default() {
            self.all.insert(id, (mark, batch.height()));
        }
        batch.runs().for_each(|run| self.advance(&run, batch.height()));
    }

    /// Tries runs one after another, and leaves no trace.
    pub(super) fn trial(&mut self) -> Trial<'_> {
        Trial { marks: self, undo: Vec::new() }
    }

    fn advance(&mut self, run: &RunHead, height: Height) {
        match run.kind {
            RunKind::Payloads | RunKind::Create => {
                self.all.insert(run.session, (run.mark(), height));
            }
            RunKind::Reopen => {
                let reopen =
                    |(mark, _): &mut Stated| *mark = Mark { last: mark.last, ..run.mark() };
                self.all.entry(run.session).and_modify(reopen);
            }
            RunKind::Close => {
                self.all.remove(&run.session);
                let floor = self.all.entry(run.session.floor()).or_default();
                if run.epoch >= floor.0.epoch {
                    *floor = (Mark { epoch: run.epoch, ..Mark::default() }, height);
                }
            }
        }
    }

    fn sessions_of(&self, id: SessionId) -> impl Iterator<Item = (&SessionId, &Stated)> {
        let of_key = self.all.range(id.floor()..).take_while(move |(it, _)| it.client == id.client);
        of_key.filter(|(it, _)| **it != it.floor())
    }
}

pub(super) struct Trial<'a> {
    marks: &'a mut Marks,
    undo: Vec<(SessionId, Option<Stated>)>,
}

impl Trial<'_> {
    /// Says whether the run may come next.
    pub(super) fn take(&mut self, run: &RunHead) -> bool {
        let fits = self.marks.standing(run.session).fit(run) == Fit::Next;
        if fits {
            let touched = [run.session, run.session.floor()];
            self.undo.extend(touched.map(|id| (id, self.marks.all.get(&id).copied())));
            self.marks.advance(run, Height(u64::MAX));
        }
        fits
    }
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        for (id, before) in self.undo.drain(..).rev() {
            match before {
                Some(stated) => self.marks.all.insert(id, stated),
                None => self.marks.all.remove(&id),
            };
        }
    }
}

/// Finds the marks in a window that is read from its newest batch down.
#[derive(Default)]
pub(super) struct Recollection {
    found: BTreeMap<SessionId, Stated>,
    /// The newest reopening of each session whose last number is still to be found.
    reopened: BTreeMap<SessionId, Mark>,
    closed: BTreeSet<SessionId>,
}

impl Recollection {
    pub(super) fn reach_back(&mut self, batch: &Batch) {
        for run in Vec::from_iter(batch.runs()).into_iter().rev() {
            match run.kind {
                RunKind::Payloads | RunKind::Create => {
                    self.state(run.session, run.mark(), batch.height())
                }
                RunKind::Reopen => drop(self.reopened.entry(run.session).or_insert(run.mark())),
                RunKind::Close => {
                    self.closed.insert(run.session);
                    let floor = Mark { epoch: run.epoch, ..Mark::default() };
                    self.state(run.session.floor(), floor, batch.height());
                }
            }
        }
        for (id, mark) in batch.carried().map(Carried::marks_in).unwrap_or_default() {
            self.state(id, mark, batch.height());
        }
    }

    pub(super) fn finish(self) -> Marks {
        Marks { all: self.found, oldest: Height(0) }
    }

    fn state(&mut self, id: SessionId, mark: Mark, height: Height) {
        let is_news = match self.found.get(&id) {
            Some((newer, _)) => id == id.floor() && mark.epoch > newer.epoch,
            None => !self.closed.contains(&id),
        };
        if is_news {
            let epoch = self.reopened.remove(&id).unwrap_or(mark);
            self.found.insert(id, (Mark { last: mark.last, ..epoch }, height));
        }
    }
}
