//! Whom to ask next, one request at a time, when any source may be dead, slow or lying.

use std::time::Duration;

use arma_wire::{NodeId, Time};

use super::Holders;
use crate::node::Outbox;

/// How long a source may send nothing useful, at first. It doubles with each fruitless pass.
const PATIENCE: Duration = Duration::from_millis(400);
/// How long a useful source is kept, so that a Byzantine one cannot drip for ever.
pub(crate) const TURN: Duration = Duration::from_secs(2);
/// The rest after a fruitless pass over all sources.
const REST: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(crate) struct Asker {
    sources: Vec<NodeId>,
    /// The sources after this many are asked only when all of these have failed.
    regulars: usize,
    current: usize,
    turn: Duration,
    turn_ends_at: Option<Time>,
    /// After a useful turn, go back to the first source in place of on to the next.
    prefers_first: bool,
    /// The first source's last answer was whole, and held nothing that was wanted.
    first_lacks: bool,
    failures: usize,
    open: Option<Request>,
    rests_until: Time,
}

#[derive(Debug)]
struct Request {
    id: u64,
    asked_at: Time,
    heard_at: Time,
    useful: bool,
}

impl Asker {
    pub(crate) fn only(source: NodeId) -> Self {
        Self::new(Holders { present: vec![source], former: Vec::new() })
    }

    pub(crate) fn new(Holders { present, former }: Holders) -> Self {
        Self {
            regulars: present.len(),
            sources: [present, former].concat(),
            current: 0,
            turn: TURN,
            turn_ends_at: None,
            prefers_first: false,
            first_lacks: false,
            failures: 0,
            open: None,
            rests_until: Time::START,
        }
    }

    /// Asks `home` whenever it can, and one of `others`, for a `turn`, when it cannot.
    pub(crate) fn preferring(home: NodeId, mut others: Holders, turn: Duration) -> Self {
        others.present.retain(|other| *other != home);
        others.present.insert(0, home);
        Self { prefers_first: true, turn, ..Self::new(others) }
    }

    /// Opens a request, if none is open or that one has timed out. Gives its source and its id.
    pub(crate) fn ask(&mut self, now: Time, out: &mut Outbox) -> Option<(NodeId, u64)> {
        if self.open.is_some() && now >= self.wake_at() {
            self.close(now);
        }
        if now < self.wake_at() {
            return None;
        }
        let id = out.ticket().0;
        self.turn_ends_at.get_or_insert(now + self.turn);
        self.open = Some(Request { id, asked_at: now, heard_at: now, useful: false });
        Some((self.sources[self.current], id))
    }

    /// When [`Self::ask`] can next succeed.
    pub(crate) fn wake_at(&self) -> Time {
        match &self.open {
            _ if self.sources.is_empty() => Time::NEVER,
            Some(request) => {
                let patience = PATIENCE * (1 << self.fruitless_passes().min(2));
                let latest =
                    (request.asked_at + patience).max(self.turn_ends_at.unwrap_or_default());
                latest.min(request.heard_at + patience)
            }
            None => self.rests_until,
        }
    }

    /// `from` sent something that was wanted.
    pub(crate) fn credit(&mut self, now: Time, from: NodeId) {
        self.failures = 0;
        if self.sources.get(self.current) == Some(&from)
            && let Some(request) = &mut self.open
        {
            (request.useful, request.heard_at) = (true, now);
        }
    }

    /// `from` has finished answering. Says whether that was the open request.
    pub(crate) fn handle_end(&mut self, now: Time, from: NodeId, id: u64) -> bool {
        let is_open = self.awaits(from, id);
        if is_open {
            let lacks = self.current == 0 && self.open.as_ref().is_some_and(|open| !open.useful);
            self.close(now);
            self.first_lacks |= lacks;
        }
        is_open
    }

    pub(crate) fn awaits(&self, from: NodeId, id: u64) -> bool {
        self.is_asking(from) && self.open.as_ref().is_some_and(|open| open.id == id)
    }

    pub(crate) fn handle_link_down(&mut self, now: Time, node: NodeId) {
        if self.is_asking(node) {
            self.close(now);
        }
    }

    /// What was wanted has come, by whatever way.
    pub(crate) fn forget_failures(&mut self) {
        self.failures = 0;
    }

    /// How many times in a row every source has failed.
    pub(crate) fn fruitless_passes(&self) -> usize {
        self.failures.checked_div(self.sources.len()).unwrap_or(0)
    }

    /// Whether the first source has said no, as opposed to being slow or down.
    pub(crate) fn first_lacks(&self) -> bool {
        self.first_lacks
    }

    pub(crate) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    /// Whether every source has just failed.
    pub(crate) fn is_resting(&self, now: Time) -> bool {
        now < self.rests_until
    }

    pub(crate) fn is_asking(&self, node: NodeId) -> bool {
        self.open.is_some() && self.sources.get(self.current) == Some(&node)
    }

    fn close(&mut self, now: Time) {
        let useful = self.open.take().is_some_and(|request| request.useful);
        self.first_lacks &= self.current != 0;
        if useful && self.turn_ends_at.is_some_and(|end| now < end) {
            return;
        }
        self.turn_ends_at = None;
        let spares_former = self.current + 1 == self.regulars && self.failures + 1 < self.regulars;
        let go_home = (useful && self.prefers_first) || spares_former;
        self.current = if go_home { 0 } else { (self.current + 1) % self.sources.len() };
        if !useful {
            self.failures += 1;
            if self.failures.is_multiple_of(self.sources.len()) {
                self.rests_until = now + REST * self.fruitless_passes().min(4) as u32;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use arma_wire::PartyId;

    use super::*;

    #[test]
    fn a_source_that_drips_and_never_ends_its_answer_loses_its_turn() {
        let [dripper, other] = [1, 2].map(|party| PartyId(party).consenter());
        let holders = Holders { present: vec![dripper, other], former: Vec::new() };
        let (mut asker, out) = (Asker::new(holders), &mut Outbox::default());
        let mut now = Time::START;
        assert_eq!(asker.ask(now, out).unwrap().0, dripper);
        let next = loop {
            now = now + PATIENCE / 2;
            asker.credit(now, dripper);
            if let Some((source, _)) = asker.ask(now, out) {
                break source;
            }
            assert!(now < Time::START + TURN);
        };
        assert_eq!(next, other);
    }
}
