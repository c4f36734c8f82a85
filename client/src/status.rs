//! Asks every party how far its ledger reaches.

use std::time::{Duration, Instant};

use arma_wire::message::{AskStatus, Status};
use arma_wire::{ConfigNumber, Message, NodeId, PartyId, Term};

use crate::link::Fault;
use crate::links::Links;
use crate::{Client, Error};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NetworkStatus {
    pub config: ConfigNumber,
    pub parties: Vec<PartyStatus>,
    /// Each shard's term: the highest that F+1 parties have reached, or all that answered if
    /// those are fewer. Empty if none did.
    pub terms: Vec<Term>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PartyStatus {
    pub id: PartyId,
    /// What one of the party's assemblers says, which is not certified; or why none answered.
    pub answer: Result<Status, String>,
}

impl Client {
    /// Asks all parties at once, and waits at most `timeout` for those that keep silent.
    pub fn status(&self, timeout: Duration) -> Result<NetworkStatus, Error> {
        self.check_key(false)?;
        let network = self.network();
        let silent = |id| PartyStatus { id, answer: Err(format!("no answer within {timeout:?}")) };
        let mut parties: Vec<_> = network.parties().map(silent).collect();
        let nodes: Vec<(usize, NodeId)> = (network.parties().enumerate())
            .flat_map(|(at, party)| network.assemblers_of(party).map(move |node| (at, node)))
            .collect();
        let mut links = Links::new(self, nodes.len())?;
        for (slot, (_, node)) in nodes.iter().enumerate() {
            links.open(slot, *node);
            links.send(slot, Message::AskStatus(AskStatus).to_frame());
        }
        let started = Instant::now();
        while let Some(left) = timeout.checked_sub(started.elapsed()) {
            for (slot, (at, _)) in nodes.iter().enumerate() {
                let answer = match links.receive(slot) {
                    Ok(None | Some(Message::Welcome(_))) => continue,
                    Ok(Some(Message::Status(status))) => Ok(status),
                    Ok(Some(other)) => Err(Fault::unexpected(&other).to_string()),
                    Err(fault) => Err(fault.to_string()),
                };
                links.close(slot);
                if parties[*at].answer.is_err() {
                    parties[*at].answer = answer;
                }
            }
            let awaited =
                |slot: usize| links.is_open(slot) && parties[nodes[slot].0].answer.is_err();
            if !(0..nodes.len()).any(awaited) {
                break;
            }
            links.wait(left)?;
        }

        let answers = || parties.iter().filter_map(|party| party.answer.as_ref().ok());
        let rank = network.one_correct();
        let term_of = |shard: arma_wire::ShardId| {
            nth_highest(answers().filter_map(|s| Some(s.shards.get(shard.index())?.term)), rank)
        };
        Ok(NetworkStatus {
            config: nth_highest(answers().map(|s| s.config), rank)
                .unwrap_or(network.config_number()),
            terms: network.shards().map_while(term_of).collect(),
            parties,
        })
    }
}

/// The `rank`-th highest of the claims, counted from 1, or the lowest if they are fewer.
pub(crate) fn nth_highest<T: Ord>(claims: impl Iterator<Item = T>, rank: usize) -> Option<T> {
    let mut claims: Vec<T> = claims.collect();
    claims.sort_unstable_by(|a, b| b.cmp(a));
    claims.truncate(rank);
    claims.pop()
}
