//! Many clients, each of which sends one small transaction at a time to all parties.
//!
//! They do nothing to spare the network: none joins frames, and each goes on sending until several
//! of its frames are unaccepted. So whatever stability there is comes from the nodes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use arma_wire::message::{Outcome, Submit, Subscribe};
use arma_wire::{BlockNumber, Message, PartyId, Time};
use bytes::Bytes;

use super::{ConnectionId, Owner};
use crate::check::{Verdict, ensure};
use crate::scheme::client_key;
use crate::world::{Event, World};

/// A client with this many frames that N−F parties have not accepted lets its turn pass.
const MOST_UNACCEPTED: usize = 2;

/// What a crowd got in some span of time.
#[derive(Clone, Debug, Default)]
pub struct Served {
    /// For each transaction that got F+1 receipts, how long that took.
    pub latencies: Vec<Duration>,
    /// How many of those each client had.
    pub by_client: BTreeMap<usize, usize>,
}

impl Served {
    /// The longest time that there is, if nothing was served.
    pub fn median(&self) -> Duration {
        let mut latencies = self.latencies.clone();
        latencies.sort_unstable();
        latencies.get(latencies.len() / 2).copied().unwrap_or(Duration::MAX)
    }
}

#[derive(Default)]
pub(crate) struct Crowd {
    clients: Vec<Member>,
    /// Between two turns. Without one, the crowd is silent.
    gap: Option<Duration>,
    is_ticking: bool,
    turns: usize,
    /// By number.
    frames: Vec<Sent>,
    pub(crate) served: Served,
}

struct Member {
    connections: Vec<ConnectionId>,
    unaccepted: usize,
}

struct Sent {
    client: usize,
    transaction: Bytes,
    since: BlockNumber,
    sent_at: Time,
    accepted_by: BTreeSet<PartyId>,
    receipts_from: BTreeSet<PartyId>,
}

impl World {
    /// From now on, `clients` take turns to offer so many transactions a second in all.
    pub(crate) fn set_crowd(&mut self, clients: usize, rate: u32) {
        while self.crowd.clients.len() < clients {
            let routers = Vec::from_iter(self.network.parties().map(|party| party.router(0)));
            let connections =
                Vec::from_iter(routers.into_iter().map(|it| self.dial(it, Owner::Crowd)));
            for connection in &connections {
                self.request(*connection, Message::Subscribe(Subscribe { receipts: true }));
            }
            self.crowd.clients.push(Member { connections, unaccepted: 0 });
        }
        self.crowd.gap = Duration::from_secs(1).checked_div(rate);
        if !self.crowd.is_ticking {
            self.tick_crowd();
        }
    }

    pub(crate) fn tick_crowd(&mut self) {
        self.crowd.is_ticking = self.crowd.gap.is_some();
        let Some(gap) = self.crowd.gap else { return };
        self.agenda.add(self.now + gap, Event::CrowdTick);
        self.crowd.turns += 1;
        let (client, number) =
            (self.crowd.turns % self.crowd.clients.len(), self.crowd.frames.len());
        if self.crowd.clients[client].unaccepted == MOST_UNACCEPTED {
            return;
        }
        self.crowd.clients[client].unaccepted += 1;
        let payload = format!("order {number:040}");
        let transaction =
            Bytes::from(self.network.make_transaction(payload.as_bytes(), &client_key()));
        self.checks.ledger.note_submission(transaction.clone());
        let (since, (accepted_by, receipts_from)) =
            (self.checks.ledger.newest().number, Default::default());
        self.crowd.frames.push(Sent {
            client,
            transaction,
            since,
            sent_at: self.now,
            accepted_by,
            receipts_from,
        });
        for connection in self.crowd.clients[client].connections.clone() {
            self.send_for_crowd(connection, number);
        }
    }

    pub(super) fn crowd_hears(
        &mut self,
        connection: ConnectionId,
        party: PartyId,
        message: Option<Message>,
    ) -> Verdict {
        let faults = self.checks.configs.newest().tolerated();
        match message {
            Some(Message::Answer(answer)) if answer.outcome == Outcome::Accepted => {
                let sent = &mut self.crowd.frames[answer.frame as usize];
                if sent.accepted_by.insert(party)
                    && sent.accepted_by.len() == self.network.size() - faults
                {
                    self.crowd.clients[sent.client].unaccepted -= 1;
                }
            }
            Some(Message::Answer(answer)) => {
                ensure!(answer.outcome == Outcome::Unavailable, "a crowd needs a larger window");
                self.send_for_crowd(connection, answer.frame as usize);
            }
            Some(Message::Receipt(receipt)) => {
                let sent = &self.crowd.frames[receipt.frame as usize];
                self.check_receipt(&receipt, sent.since, std::slice::from_ref(&sent.transaction))?;
                let sent = &mut self.crowd.frames[receipt.frame as usize];
                if sent.receipts_from.insert(party) && sent.receipts_from.len() == faults + 1 {
                    self.crowd.served.latencies.push(self.now.since(sent.sent_at));
                    *self.crowd.served.by_client.entry(sent.client).or_default() += 1;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn send_for_crowd(&mut self, connection: ConnectionId, number: usize) {
        let Sent { transaction, since, .. } = &self.crowd.frames[number];
        let submit = Submit { frame: number as u64, since: *since };
        self.request(connection, Message::Submit(submit, [transaction].into_iter().collect()));
    }
}
