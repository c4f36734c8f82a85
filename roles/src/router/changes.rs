//! Takes reconfigurations to the party's consenter, and tells their senders what became of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arma_wire::message::Verdict;
use arma_wire::{Change, ChangeError, Digest, Message, Network, PartyId, Reconfiguration};

use crate::node::{ClientId, Outbox};

pub(super) struct Changes {
    party: PartyId,
    /// The first good one for the present config. Once any is applied all others are stale, so the
    /// consenter needs no second.
    pending: Option<Arc<Change>>,
    /// The id of the last good one that each client sent.
    waiting: BTreeMap<ClientId, Digest>,
}

impl Changes {
    pub(super) fn new(party: PartyId) -> Self {
        Self { party, pending: None, waiting: BTreeMap::new() }
    }

    pub(super) fn handle(
        &mut self,
        client: ClientId,
        reconfiguration: Arc<Reconfiguration>,
        network: &Network,
        out: &mut Outbox,
    ) {
        let has_vote =
            network.is_voter(self.party).then_some(()).ok_or(ChangeError::NoVote(self.party));
        if let Err(reason) = reconfiguration.check(network).and(has_vote) {
            return out.reply(client, Message::Verdict(Verdict::Refused(reason)));
        }
        self.waiting.insert(client, reconfiguration.id());
        if self.pending.is_none() {
            let reconfiguration = Box::new(Arc::unwrap_or_clone(reconfiguration));
            self.pending = Some(Arc::new(Change::Reconfiguration(reconfiguration)));
            self.pass_on(out);
        }
    }

    /// Comes again with each of the consenter's heartbeats, for it may have restarted.
    pub(super) fn pass_on(&self, out: &mut Outbox) {
        if let Some(change) = &self.pending {
            out.send(self.party.consenter(), Message::Change(change.clone()));
        }
    }

    pub(super) fn forget(&mut self, client: ClientId) {
        self.waiting.remove(&client);
    }

    /// `network` has replaced the config that the waiting changes were for.
    pub(super) fn settle(&mut self, network: &Network, out: &mut Outbox) {
        let Some(base) = self.pending.take().map(|change| change.base()) else { return };
        let applied = match network.at(base.next()).and_then(Network::step).map(|step| &step.change)
        {
            Some(Change::Reconfiguration(applied)) => Some(applied.id()),
            _ => None,
        };
        for (client, id) in std::mem::take(&mut self.waiting) {
            let verdict = match applied == Some(id) {
                true => Verdict::Applied(base.next()),
                false => Verdict::Refused(ChangeError::StaleBase {
                    base,
                    current: network.config_number(),
                }),
            };
            out.reply(client, Message::Verdict(verdict));
        }
    }
}
