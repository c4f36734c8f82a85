//! Lets the answer to a lone transaction wait for its receipt, while the router serves a crowd.
//!
//! The two then share a TLS record and a system call at both ends, which spares a third of all that
//! a small frame costs in those. Only a quiet client's answer waits, and its next frame ends the wait,
//! so no client's sending is held up.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use arma_wire::Time;
use arma_wire::message::{Answer, Outcome};

use crate::node::ClientId;

/// An answer waits about this long at most. A client that has sent nothing for as long is quiet.
const LONGEST_WAIT: Duration = Duration::from_millis(60);
/// This many quiet clients' frames within that time are a crowd.
const CROWD_FRAMES: usize = 32;

#[derive(Default)]
pub(super) struct HeldAnswers {
    clients: BTreeMap<ClientId, Client>,
    /// When each frame of a quiet client came, within the longest wait.
    recent: VecDeque<(Time, ClientId)>,
}

#[derive(Default)]
struct Client {
    last_frame_at: Time,
    /// The frame whose answer may wait.
    lone_frame: Option<u64>,
    held: Option<Answer>,
}

impl HeldAnswers {
    /// `is_lone`: it has one transaction, and will get a receipt. Gives an answer to send now.
    pub(super) fn note_frame(
        &mut self,
        now: Time,
        id: ClientId,
        frame: u64,
        is_lone: bool,
    ) -> Option<Answer> {
        let client = self.clients.entry(id).or_default();
        let was_quiet = std::mem::replace(&mut client.last_frame_at, now) + LONGEST_WAIT <= now;
        client.lone_frame = None;
        if is_lone && was_quiet {
            self.recent.push_back((now, id));
            client.lone_frame = (self.recent.len() >= CROWD_FRAMES).then_some(frame);
        }
        client.held.take()
    }

    /// Gives the answer back unless it waits.
    pub(super) fn offer(&mut self, id: ClientId, answer: Answer) -> Option<Answer> {
        let gets_receipt = answer.outcome == Outcome::Accepted && answer.refused.is_empty();
        match self
            .clients
            .get_mut(&id)
            .filter(|it| gets_receipt && it.lone_frame == Some(answer.frame))
        {
            Some(client) => client.held.replace(answer),
            None => Some(answer),
        }
    }

    /// Ends the wait of this client's answer.
    pub(super) fn take(&mut self, id: ClientId) -> Option<Answer> {
        let client = self.clients.get_mut(&id)?;
        client.lone_frame = None;
        client.held.take()
    }

    /// The next answer that has waited long enough.
    pub(super) fn pop_due(&mut self, now: Time) -> Option<(ClientId, Answer)> {
        while let Some((came_at, id)) =
            self.recent.pop_front_if(|(at, _)| *at + LONGEST_WAIT <= now)
        {
            if self.clients.get(&id).is_some_and(|client| client.last_frame_at == came_at)
                && let Some(answer) = self.take(id)
            {
                return Some((id, answer));
            }
        }
        None
    }

    /// When to call [`Self::pop_due`]. A little late will do, and spares a crowd a turn for each frame.
    pub(super) fn due_at(&self) -> Time {
        self.recent.front().map_or(Time::NEVER, |(at, _)| *at + LONGEST_WAIT + LONGEST_WAIT / 8)
    }

    pub(super) fn forget(&mut self, id: ClientId) {
        self.clients.remove(&id);
    }
}

#[cfg(test)]
mod tests {
    use arma_wire::BlockNumber;

    use super::*;
    use crate::frames::answer;

    #[test]
    fn only_a_crowds_answers_wait_and_each_leaves_once() {
        let (mut held, now) = (HeldAnswers::default(), Time::START + LONGEST_WAIT);
        let accepted = answer(1, Outcome::Accepted, BlockNumber(0));
        let mut waits = |client| {
            assert_eq!(held.note_frame(now, ClientId(client), 1, true), None);
            held.offer(ClientId(client), accepted.clone()).is_none()
        };
        assert!((1..35).filter(|client| waits(*client)).eq(32..35));

        assert_eq!(held.take(ClientId(32)).as_ref(), Some(&accepted));
        assert_eq!(held.note_frame(now, ClientId(33), 2, true).as_ref(), Some(&accepted));
        assert!(held.offer(ClientId(33), answer(2, Outcome::Accepted, BlockNumber(0))).is_some());
        assert_eq!(held.pop_due(now), None);
        let due_at = held.due_at();
        assert_eq!([(); 2].map(|()| held.pop_due(due_at)), [Some((ClientId(34), accepted)), None]);
    }
}
