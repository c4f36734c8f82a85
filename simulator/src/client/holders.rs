//! Holders of sessions. They learn what is ordered from the true ledger, and all that correct
//! parties tell them is held against it.

use std::collections::BTreeMap;
use std::time::Duration;

use arma_wire::message::{Submit, Subscribe};
use arma_wire::{
    BlockNumber, Fit, Message, PartyId, RunHead, RunKind, SessionId, Standing, Transactions,
};
use bytes::Bytes;

use super::{ConnectionId, Owner};
use crate::check::{Verdict, ensure};
use crate::scheme::client_key;
use crate::world::{Event, World};

const RESEND: Duration = Duration::from_millis(200);

/// One holder of a session. A later holder of the same name fences it.
#[derive(Clone, Copy, Debug)]
pub struct Holder(usize);

/// What a hostile client does with its next run.
#[derive(Clone, Copy, Debug)]
pub enum Trick {
    SkipsANumber,
    /// Each party gets other payloads under the same numbers.
    SignsRivals,
    /// It sends the session's ordered runs again.
    Replays,
}

#[derive(Default)]
pub(crate) struct Holders {
    all: Vec<State>,
    connections: BTreeMap<PartyId, ConnectionId>,
    /// By frame.
    sent: Vec<Bytes>,
    is_ticking: bool,
}

struct State {
    /// What its next run would be, but for its kind and count. `first` is 0 until it is open.
    next: RunHead,
    /// Not yet ordered, oldest first.
    pending: Vec<(RunHead, usize)>,
    has_ended: bool,
}

impl World {
    pub(crate) fn open_session(&mut self, name: &str) -> Holder {
        let session =
            SessionId::new(&client_key().public(), name.parse().expect("the name is sound"));
        let Standing { mark, floor, .. } = self.standing_of(session);
        let (kind, epoch) =
            mark.map_or((RunKind::Create, floor + 1), |it| (RunKind::Reopen, it.epoch + 1));
        let nonce = self.holders.all.len() as u64;
        let next = RunHead { kind, session, epoch, nonce, first: 0, count: 0 };
        self.holders.all.push(State { next, pending: Vec::new(), has_ended: false });
        let holder = Holder(self.holders.all.len() - 1);
        self.send_run(holder, next);
        holder
    }

    /// The number that its next payload gets, while it is open and not fenced.
    pub(crate) fn next_number(&mut self, holder: Holder) -> Option<u64> {
        self.review_holder(holder);
        let state = &self.holders.all[holder.0];
        (state.next.first > 0 && !state.has_ended).then_some(state.next.first)
    }

    /// With no payloads it closes the session. It does nothing unless the holder is open.
    pub(crate) fn append(&mut self, holder: Holder, count: u32) {
        if self.next_number(holder).is_some() {
            let state = &mut self.holders.all[holder.0];
            let kind = if count == 0 { RunKind::Close } else { RunKind::Payloads };
            let run = RunHead { kind, count, ..state.next };
            state.next.first += u64::from(count);
            state.has_ended = count == 0;
            self.send_run(holder, run);
        }
    }

    pub(crate) fn play(&mut self, holder: Holder, trick: Trick) {
        let Some(first) = self.next_number(holder) else { return };
        let next = RunHead { kind: RunKind::Payloads, count: 1, ..self.holders.all[holder.0].next };
        for party in Vec::from_iter(self.network.parties()) {
            let runs = match trick {
                Trick::SkipsANumber => vec![self.make_run(RunHead { first: first + 1, ..next }, 0)],
                Trick::SignsRivals => {
                    let (count, fill) = (1 + u32::from(party.0 % 2), party.0 as u8);
                    let follower = RunHead { first: first + u64::from(count), ..next };
                    vec![
                        self.make_run(RunHead { count, ..next }, fill),
                        self.make_run(follower, fill),
                    ]
                }
                Trick::Replays => {
                    let ordered =
                        self.checks.ledger.sessions.runs.iter().map(|(_, run)| run.clone());
                    let is_own = |run: &Bytes| {
                        RunHead::parse(run).is_some_and(|it| it.session == next.session)
                    };
                    ordered.filter(is_own).take(4).collect()
                }
            };
            for run in runs {
                self.holders.sent.push(run);
                self.send_frame_of_run(party, self.holders.sent.len() - 1);
            }
        }
        // Any of the rivals may win, so the holder no longer knows its next number.
        self.holders.all[holder.0].has_ended |= !matches!(trick, Trick::Replays);
    }

    /// How many runs are neither ordered nor out of place.
    pub(crate) fn pending_runs(&mut self) -> usize {
        (0..self.holders.all.len()).for_each(|at| self.review_holder(Holder(at)));
        self.holders.all.iter().map(|state| state.pending.len()).sum()
    }

    pub(crate) fn tick_holders(&mut self) {
        self.holders.is_ticking = self.pending_runs() > 0;
        if self.holders.is_ticking {
            self.agenda.add(self.now + RESEND, Event::HoldersTick);
        }
        let oldest = self.holders.all.iter().flat_map(|state| state.pending.iter().take(8));
        Vec::from_iter(oldest.map(|(_, frame)| *frame))
            .into_iter()
            .for_each(|it| self.send_run_to_all(it));
    }

    pub(super) fn holders_hear(
        &mut self,
        id: ConnectionId,
        party: PartyId,
        message: Option<Message>,
    ) -> Verdict {
        match message {
            None => self.holders.connections.retain(|_, connection| *connection != id),
            Some(Message::Receipt(receipt)) if self.checks.is_honest(party) => {
                let run = &self.holders.sent[receipt.frame as usize];
                let (told, position) =
                    (receipt.ranges[0].first, self.checks.ledger.sessions.position_of(run));
                // A rival's numbers are ordered too, though its bytes are not.
                let head = RunHead::parse(run).expect("holders send runs");
                let is_past = self.standing_of(head.session).fit(&head) == Fit::Past;
                ensure!(
                    told.map_or(is_past, |_| told == position),
                    "party {party} puts {head:?} at {told:?}, and the ledger at {position:?}"
                );
            }
            Some(_) => {}
        }
        Ok(())
    }

    fn standing_of(&self, id: SessionId) -> Standing {
        let sessions = &self.checks.ledger.sessions;
        let floor = sessions.floor_of(id, id.shard(&self.network));
        Standing { mark: sessions.mark_of(id), floor, is_full: false }
    }

    fn review_holder(&mut self, holder: Holder) {
        let standing = self.standing_of(self.holders.all[holder.0].next.session);
        let (state, sent) = (&mut self.holders.all[holder.0], &self.holders.sent);
        let own_mark = standing.mark.filter(|mark| state.next.is_of(*mark));
        match own_mark {
            Some(mark) if state.next.first == 0 => state.next.first = mark.last + 1,
            None if state.next.first > 0 => state.has_ended = true,
            _ => {}
        }
        state.pending.retain(|(run, _)| standing.fit(run) != Fit::Past);
        // A new config may refuse a run, which ends the epoch.
        if state.pending.iter().any(|(_, frame)| self.network.check_form(&sent[*frame]).is_err()) {
            (state.pending, state.has_ended) = (Vec::new(), true);
        }
    }

    /// All payloads are equal, and so would be one transaction outside a session.
    fn make_run(&self, run: RunHead, fill: u8) -> Bytes {
        let mut bytes =
            vec![0; run.size_bytes() + run.count as usize * Transactions::size_of_one(1)];
        let payloads = std::iter::repeat_n(std::slice::from_ref(&fill), run.count as usize);
        run.write(payloads, (&self.network, &client_key()), &mut bytes);
        bytes.into()
    }

    fn send_run(&mut self, holder: Holder, run: RunHead) {
        let (frame, bytes) = (self.holders.sent.len(), self.make_run(run, 0));
        self.holders.sent.push(bytes);
        self.holders.all[holder.0].pending.push((run, frame));
        self.send_run_to_all(frame);
        if !std::mem::replace(&mut self.holders.is_ticking, true) {
            self.agenda.add(self.now + RESEND, Event::HoldersTick);
        }
    }

    fn send_run_to_all(&mut self, frame: usize) {
        Vec::from_iter(self.network.parties())
            .into_iter()
            .for_each(|it| self.send_frame_of_run(it, frame));
    }

    fn send_frame_of_run(&mut self, party: PartyId, frame: usize) {
        let connection = self.holders.connections.get(&party).copied().unwrap_or_else(|| {
            let connection = self.dial(party.router(0), Owner::Holders);
            self.request(connection, Message::Subscribe(Subscribe { receipts: true }));
            self.holders.connections.insert(party, connection);
            connection
        });
        let submit = Submit { frame: frame as u64, since: BlockNumber(0) };
        self.request(
            connection,
            Message::Submit(submit, [&self.holders.sent[frame]].into_iter().collect()),
        );
    }
}
