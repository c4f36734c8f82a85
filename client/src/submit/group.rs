//! Many clients' submitters on the caller's one thread, for the benchmark's crowds.

use std::collections::BTreeSet;
use std::task::Waker;
use std::time::{Duration, Instant};

use arma_wire::TransactionsBuilder;

use super::draft::Draft;
use super::driver::Driver;
use super::{Event, SubmitOptions, check_size};
use crate::poller::Poller;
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
}

impl SubmitterGroup {
    /// A group with no member.
    pub fn new() -> Result<Self, Error> {
        Ok(Self { poller: Poller::new()?, members: Vec::new(), agenda: BTreeSet::new() })
    }

    /// Adds a member, which starts to connect in the next turn. Members are numbered from 0.
    pub fn add(
        &mut self,
        client: &Client,
        options: SubmitOptions,
        on_event: impl FnMut(Event<'_>) + Send + 'static,
    ) -> Result<(), Error> {
        client.check_access(true, &options.to)?;
        let (number, due_at) = (self.members.len(), Instant::now());
        let links = self.poller.links(client, number, 0);
        let driver = Driver::new(client, options, Box::new(on_event), links)?;
        self.members.push(Member { client: client.clone(), driver, due_at });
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
        let Member { client, driver, .. } = &mut self.members[member];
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
        self.members[member].driver.dispatch.held_back()
    }

    /// Whether a member has links to enough parties, and to every other that is not down.
    pub fn is_linked(&self, member: usize) -> bool {
        self.members[member].driver.is_linked()
    }

    /// Whether all that was submitted is through.
    pub fn is_through(&self) -> bool {
        self.members.iter().all(|member| !member.driver.dispatch.has_open())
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
        let (Member { driver, due_at, .. }, now) = (&mut self.members[member], Instant::now());
        self.agenda.remove(&(*due_at, member));
        driver.receive(now, Waker::noop())?;
        let sleep = driver.send(now)?.min(driver.links.flush());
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
