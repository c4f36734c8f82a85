//! Many clients' submitters on the caller's one thread, for the benchmark's crowds.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use arma_wire::TransactionsBuilder;

use super::draft::Draft;
use super::driver::Driver;
use super::report::Listener;
use super::{Event, SubmitOptions, check_size};
use crate::poller::Poller;
use crate::session::{Flows, Promise, Stake};
use crate::{Client, Error};

/// How long members start new work before the sockets are looked at again. Clients with threads of
/// their own would not keep each other's answers waiting.
const TURN: Duration = Duration::from_millis(2);

/// Submitters that share a thread and nothing else: each has its own key, links and state, and
/// behaves toward the network as a [`crate::Submitter`] does. They work only within [`Self::turn`].
pub struct SubmitterGroup {
    poller: Poller,
    members: Vec<Member>,
    /// Each member, by the time of its next turn.
    agenda: BTreeSet<(Instant, usize)>,
}

struct Member {
    client: Client,
    driver: Driver,
    due_at: Instant,
    session: Option<MemberSession>,
}

struct MemberSession {
    flows: Flows,
    handle: u64,
    opened: Arc<Promise<u64>>,
    /// With their tickets, oldest first.
    under_way: VecDeque<(u64, Stake)>,
    listener: Listener,
}

impl MemberSession {
    fn turn(&mut self, driver: &mut Driver, now: Instant) -> Result<Duration, Error> {
        let sleep = self.flows.turn(driver, now);
        self.opened.peek().cloned().transpose()?;
        while let Some((ticket, stake)) = self.under_way.front()
            && let Some(first) = stake.fate.peek()
        {
            let (ticket, position) = (*ticket, stake.position_after(first.clone()?));
            (self.listener)(Event::Accepted(&[ticket]));
            (self.listener)(Event::Ordered { ticket, position });
            self.under_way.pop_front();
        }
        Ok(sleep)
    }
}

impl SubmitterGroup {
    /// A group with no member.
    pub fn new() -> Result<Self, Error> {
        Ok(Self { poller: Poller::new()?, members: Vec::new(), agenda: BTreeSet::new() })
    }

    /// Adds a member, which starts to connect in the next turn. Members are numbered from 0.
    /// With a `session` it opens that, and submits payloads to it in place of transactions.
    pub fn add(
        &mut self,
        client: &Client,
        options: SubmitOptions,
        session: Option<&str>,
        on_event: impl FnMut(Event<'_>) + Send + 'static,
    ) -> Result<(), Error> {
        client.check_access(true, &options.to)?;
        let (number, due_at) = (self.members.len(), Instant::now());
        let links = self.poller.links(client, number, 0);
        let listener = Box::new(on_event);
        let (driver, session) = match session {
            None => (Driver::new(client, options, listener, links)?, None),
            Some(name) => {
                let (mut flows, driver) = Flows::new(client, options, links)?;
                let ((handle, opened), under_way) = (flows.open(name)?, VecDeque::new());
                (driver, Some(MemberSession { flows, handle, opened, under_way, listener }))
            }
        };
        self.members.push(Member { client: client.clone(), driver, due_at, session });
        self.agenda.insert((due_at, number));
        Ok(())
    }

    /// Submits a whole transaction of `len` bytes, all of which `write` fills in. It never waits,
    /// so the caller must bound [`Self::held_back`].
    pub fn submit(
        &mut self,
        member: usize,
        ticket: u64,
        len: usize,
        write: impl FnOnce(&mut [u8]),
    ) -> Result<(), Error> {
        let Member { client, driver, session, .. } = &mut self.members[member];
        if let Some(session) = session {
            let (stake, is_first) = session.flows.push(session.handle, len, write)?;
            session.under_way.push_back((ticket, stake));
            if is_first {
                self.hasten(member, Instant::now());
            }
            return Ok(());
        }
        check_size(client.network(), len)?;
        let mut builder = TransactionsBuilder::with_capacity(len);
        write(builder.push_unwritten(len));
        let transactions = builder.finish();
        let shard = client.network().shard_of(transactions.get(0)).index();
        driver.dispatch.handle_draft(Draft::new(shard, transactions, vec![ticket], 0));
        self.hasten(member, Instant::now());
        Ok(())
    }

    /// How many of a member's transactions wait for the network to have room, or for the next turn.
    pub fn held_back(&self, member: usize) -> usize {
        let Member { driver, session, .. } = &self.members[member];
        let numbers = session.as_ref().map(|session| session.flows.last_of(session.handle));
        numbers.map_or_else(|| driver.dispatch.held_back(), |(last, sent)| (last - sent) as usize)
    }

    /// Whether a member has links to enough parties, and to every other that is not down, and has
    /// opened any session.
    pub fn is_linked(&self, member: usize) -> bool {
        let Member { driver, session, .. } = &self.members[member];
        driver.is_linked() && session.as_ref().is_none_or(|it| it.opened.peek().is_some())
    }

    /// Whether all that was submitted is through.
    pub fn is_through(&self) -> bool {
        self.members.iter().all(|member| {
            !member.driver.dispatch.has_open()
                && member.session.as_ref().is_none_or(|it| it.under_way.is_empty())
        })
    }

    /// Waits at most `timeout` until some members have work, and does it. An error is final.
    pub fn turn(&mut self, timeout: Duration) -> Result<(), Error> {
        let until_due = |(at, _): &(Instant, usize)| at.saturating_duration_since(Instant::now());
        let timeout = timeout.min(self.agenda.first().map_or(Duration::MAX, until_due));
        let mut woken = Vec::new();
        for (member, event) in self.poller.wait(timeout)? {
            self.members[member].driver.links.handle_event(event);
            woken.push(member);
        }
        woken.dedup();
        woken.into_iter().try_for_each(|member| self.serve(member))?;
        let began = Instant::now();
        while let Some((_, member)) = self.agenda.first().copied().filter(|(at, _)| *at <= began)
            && began.elapsed() < TURN
        {
            self.serve(member)?;
        }
        Ok(())
    }

    fn serve(&mut self, member: usize) -> Result<(), Error> {
        let (Member { driver, due_at, session, .. }, now) =
            (&mut self.members[member], Instant::now());
        self.agenda.remove(&(*due_at, member));
        driver.receive(now, Waker::noop())?;
        let sleep = session.as_mut().map_or(Ok(Duration::MAX), |it| it.turn(driver, now))?;
        let sleep = sleep.min(driver.send(now)?).min(driver.links.flush());
        *due_at = now + sleep.max(Duration::from_nanos(1));
        self.agenda.insert((*due_at, member));
        Ok(())
    }

    fn hasten(&mut self, member: usize, to: Instant) {
        let due_at = &mut self.members[member].due_at;
        if to < *due_at {
            self.agenda.remove(&(std::mem::replace(due_at, to), member));
            self.agenda.insert((to, member));
        }
    }
}
