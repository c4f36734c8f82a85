//! Asks every party how far its ledger reaches, and so learns of any later config.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_wire::message::{AskStatus, Status};
use arma_wire::{BlockNumber, ConfigNumber, Message, Network, NodeId, PartyId, ShardId, Term};

use crate::link::Fault;
use crate::poller::Poller;
use crate::{Client, Error};

/// What the parties say of themselves. Only the config is certified.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NetworkStatus {
    /// The newest config that any party could prove.
    pub config: ConfigNumber,
    /// F, under that config.
    pub faults_tolerated: usize,
    /// That config's parties, with those that are yet to get a vote.
    pub parties: Vec<PartyStatus>,
    /// Each shard's term: the highest that F+1 parties have reached, or all that answered if
    /// those are fewer. Empty if none did.
    pub terms: Vec<Term>,
    /// That config.
    #[cfg(feature = "internals")]
    pub network: Arc<Network>,
}

/// One party in a [`NetworkStatus`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PartyStatus {
    /// Its number in the config.
    pub id: PartyId,
    /// What one of its assemblers says, or why none answered.
    pub answer: Result<PartyState, String>,
}

/// A party's own word on how far it has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartyState {
    /// Whether its consenter is up and may vote.
    pub voting: bool,
    /// The oldest block that it keeps.
    pub first_block: BlockNumber,
    /// The newest block that it has.
    pub block: BlockNumber,
    /// How many transactions were ordered up to that block.
    pub transactions: u64,
}

/// Each member's answer, in config order.
type Answers = Vec<(PartyId, Result<Status, String>)>;

impl Client {
    /// Asks all parties at once, and blocks for at most `timeout` for those that keep silent.
    pub fn status(&self, timeout: Duration) -> Result<NetworkStatus, Error> {
        let (network, answers) = self.survey(timeout, |network| network.members().len())?;
        self.check_key(&network, false)?;
        let voters = answers.iter().filter(|(party, _)| network.is_voter(*party));
        let heard = voters.filter_map(|(_, answer)| answer.as_ref().ok());
        // A party that has not come as far as the config still has the terms of an earlier one.
        let least = |shard| network.step().map(|step| step.certified.header.shard(shard).term);
        let term_of = |shard: ShardId| {
            let terms = heard.clone().filter_map(|it| Some(it.shards.get(shard.index())?.term));
            nth_highest(terms, network.one_correct()).and_then(|term| least(shard).max(Some(term)))
        };
        let terms = network.shards().map_while(term_of).collect();
        let party = |(id, answer): (PartyId, Result<Status, String>)| {
            let state = |Status { voting, first_block, block, transactions, .. }| PartyState {
                voting: voting && network.is_voter(id),
                first_block,
                block,
                transactions,
            };
            PartyStatus { id, answer: answer.map(state) }
        };
        Ok(NetworkStatus {
            config: network.config_number(),
            faults_tolerated: network.faults(),
            parties: answers.into_iter().map(party).collect(),
            terms,
            #[cfg(feature = "internals")]
            network,
        })
    }

    /// This client, with the newest config that N-F parties know, or as many as answer in time.
    #[cfg_attr(feature = "internals", visibility::make(pub))]
    pub(crate) fn refreshed(&self, timeout: Duration) -> Result<Self, Error> {
        let mut client = self.clone();
        (client.network, _) = self.survey(timeout, |it| it.members().len() - it.faults())?;
        Ok(client)
    }

    /// Waits for `enough` answers, and starts again whenever a party proves a later config.
    fn survey(
        &self,
        timeout: Duration,
        enough: impl Fn(&Network) -> usize,
    ) -> Result<(Arc<Network>, Answers), Error> {
        loop {
            let network = self.newest();
            if let Some(answers) = self.ask_members(&network, timeout, enough(&network))? {
                return Ok((network, answers));
            }
        }
    }

    /// `None` if the config has turned out to be outdated.
    fn ask_members(
        &self,
        network: &Network,
        timeout: Duration,
        enough: usize,
    ) -> Result<Option<Answers>, Error> {
        let silent = |id| (id, Err(format!("no answer within {timeout:?}")));
        let mut answers: Answers = network.members().map(silent).collect();
        let nodes: Vec<(usize, NodeId)> = (network.members().enumerate())
            .flat_map(|(at, party)| network.assemblers_of(party).map(move |node| (at, node)))
            .collect();
        let mut poller = Poller::new()?;
        let mut links = poller.links(self, 0, nodes.len());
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
                if answers[*at].1.is_err() {
                    answers[*at].1 = answer;
                }
            }
            if self.newer_than(network).is_some() {
                return Ok(None);
            }
            let awaited = |slot: usize| links.is_open(slot) && answers[nodes[slot].0].1.is_err();
            let heard = answers.iter().filter(|(_, answer)| answer.is_ok()).count();
            if heard >= enough || !(0..nodes.len()).any(awaited) {
                break;
            }
            poller.wait_for(&mut links, left)?;
        }
        Ok(Some(answers))
    }
}

/// The `rank`-th highest of the claims, counted from 1, or the lowest if they are fewer.
pub(crate) fn nth_highest<T: Ord>(claims: impl Iterator<Item = T>, rank: usize) -> Option<T> {
    let mut claims: Vec<T> = claims.collect();
    claims.sort_unstable_by(|a, b| b.cmp(a));
    claims.truncate(rank);
    claims.pop()
}
