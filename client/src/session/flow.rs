//! One session from its opening to its end, and what the parties' words on it add up to.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_wire::{Fit, Network, PartyId, RunHead, RunKind, SessionId, ShardId, Standing};

use super::promise::Promise;
use super::queue::Queue;
use crate::Error;

pub(super) enum Stage {
    /// It finds out which epoch comes next, and asks again at this time.
    Asking(Instant),
    Opening(RunHead),
    /// The head is that of the opening.
    Open(RunHead),
    Closing(RunHead),
    Ended(Error),
}

/// What F+1 parties have shown.
pub(super) enum Finding {
    /// This run would open the session.
    Opener(RunHead),
    /// The session has come up to this number, and is now this flow's.
    Won(RunHead, u64),
    Lost,
    Closed,
    Failed(Error),
}

pub(super) struct Flow {
    pub(super) id: SessionId,
    pub(super) shard: ShardId,
    pub(super) stage: Stage,
    pub(super) began: Instant,
    /// The last number that was ordered at the last look, and since when payloads have waited behind it.
    waiting: Option<(u64, Instant)>,
    pub(super) queue: Queue,
    /// Each party's last word in this stage. `None` says that the network is not upgraded.
    pub(super) words: BTreeMap<PartyId, Option<Standing>>,
    /// That of the opening or closing under way.
    pub(super) ticket: Option<u64>,
    /// Gives the last number.
    pub(super) opened: Arc<Promise<u64>>,
    /// Set once its holder wants it closed.
    pub(super) closed: Option<Arc<Promise<()>>>,
    /// Its holder has let go, so it lasts only until its payloads are ordered.
    pub(super) is_dropped: bool,
}

impl Flow {
    pub(super) fn new(id: SessionId, network: &Network, now: Instant) -> Self {
        Self {
            id,
            shard: id.shard(network),
            stage: Stage::Asking(now),
            began: now,
            waiting: None,
            queue: Queue::default(),
            words: BTreeMap::new(),
            ticket: None,
            opened: Promise::new(),
            closed: None,
            is_dropped: false,
        }
    }

    pub(super) fn name(&self) -> String {
        self.id.name.as_str().to_owned()
    }

    /// For how long none of the payloads under way has been ordered, as far as calls to this have seen.
    pub(super) fn stalled_for(&mut self, now: Instant) -> Duration {
        let ordered = self.queue.last_ordered;
        let since = self.waiting.filter(|(then, _)| *then == ordered).map_or(now, |(_, at)| at);
        let is_waiting = matches!(self.stage, Stage::Open(_)) && ordered < self.queue.last_sent;
        self.waiting = is_waiting.then_some((ordered, since));
        self.waiting.map_or(Duration::ZERO, |_| now - since)
    }

    pub(super) fn finding(&self, network: &Network) -> Option<Finding> {
        let words =
            || self.words.iter().filter(|(party, _)| network.is_voter(**party)).map(|it| *it.1);
        let is_shown = |holds: &dyn Fn(Standing) -> bool| {
            words().flatten().filter(|word| holds(*word)).count() >= network.one_correct()
        };
        let is_mine = |run: &RunHead, word: Standing| word.mark.is_some_and(|mark| run.is_of(mark));
        // No number could come next, so the epoch is over.
        let is_over = |run: &RunHead, word: Standing| {
            word.fit(&RunHead { kind: RunKind::Close, first: u64::MAX, ..*run }) == Fit::Past
        };
        let fenced = || Finding::Failed(Error::Fenced(self.name()));
        match &self.stage {
            Stage::Asking(_)
                if words().filter(Option::is_none).count() >= network.one_correct() =>
            {
                Some(Finding::Failed(Error::NotUpgraded))
            }
            Stage::Asking(_) => {
                let mut openings = words().flatten().map(opening_after);
                let (kind, epoch) =
                    openings.find(|it| is_shown(&|word| opening_after(word) == *it))?;
                let (session, nonce) = (self.id, rand::random());
                Some(Finding::Opener(RunHead { kind, session, epoch, nonce, first: 0, count: 0 }))
            }
            Stage::Opening(run) => {
                let mut marks =
                    words().flatten().filter(|word| is_mine(run, *word)).filter_map(|it| it.mark);
                if let Some(mark) = marks.find(|mark| is_shown(&|word| word.mark == Some(*mark))) {
                    Some(Finding::Won(*run, mark.last))
                } else if run.kind == RunKind::Create && is_shown(&|word| word.is_full) {
                    Some(Finding::Failed(Error::TooManySessions(self.name())))
                } else {
                    is_shown(&|word| !is_mine(run, word) && word.fit(run) == Fit::Past)
                        .then_some(Finding::Lost)
                }
            }
            Stage::Closing(run) if is_shown(&|word| word.mark.is_none() && is_over(run, word)) => {
                Some(Finding::Closed)
            }
            Stage::Closing(run) if is_shown(&|word| word.mark.is_some() && is_over(run, word)) => {
                Some(fenced())
            }
            Stage::Closing(_) => None,
            Stage::Open(run) => is_shown(&|word| is_over(run, word)).then(fenced),
            Stage::Ended(_) => None,
        }
    }
}

fn opening_after(standing: Standing) -> (RunKind, u64) {
    match standing.mark {
        Some(mark) => (RunKind::Reopen, mark.epoch.saturating_add(1)),
        None => (RunKind::Create, standing.floor.saturating_add(1)),
    }
}
