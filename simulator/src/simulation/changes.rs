//! The changes of config that a test can script.

use std::time::Duration;

use arma_wire::message::Verdict;
use arma_wire::{ConfigNumber, Message, NodeId, PartyId, Reconfiguration, Refusal, Signer};

use super::{Simulation, Transaction};
use crate::edit::{Edit, edited};
use crate::scheme::guest_key;
use crate::world::{Sent, signer_in};

/// A reconfiguration that was sent to one router.
#[derive(Clone, Copy, Debug)]
pub struct Petition(usize);

impl Simulation {
    /// Unsigned, and for the newest config.
    pub fn draft(&self, edits: &[Edit]) -> Reconfiguration {
        Reconfiguration::new(self.network(), edited(self.network(), edits))
    }

    pub fn approved_by(&self, parties: &[PartyId], mut draft: Reconfiguration) -> Reconfiguration {
        self.world.approve(&mut draft, parties);
        draft
    }

    /// Signed by just a quorum.
    pub fn approved(&self, draft: Reconfiguration) -> Reconfiguration {
        let quorum: Vec<_> = self.network().parties().take(self.network().quorum()).collect();
        self.approved_by(&quorum, draft)
    }

    pub fn petition(&mut self, party: PartyId, reconfiguration: &Reconfiguration) -> Petition {
        Petition(self.world.petition(party, reconfiguration))
    }

    /// Runs until the router has answered.
    #[track_caller]
    pub fn verdict(&mut self, petition: Petition) -> Verdict {
        self.run_until(|net| !net.world.answers(petition.0).is_empty());
        let verdict = match self.world.answers(petition.0) {
            [Message::Verdict(verdict)] => Ok(verdict.clone()),
            other => Err(format!("{other:?}")),
        };
        verdict.expect("a router answers with one verdict")
    }

    /// Has a quorum sign the edits, sends them to every voting party, and runs until they apply.
    #[track_caller]
    pub fn reconfigure(&mut self, edits: &[Edit]) {
        let change = self.approved(self.draft(edits));
        let (mut send_at, end) = (self.world.now, self.world.now + super::PATIENCE);
        while self.network().config_number() == change.base {
            assert!(self.world.now < end, "the change does not apply");
            // A router that has yet to learn the base refuses it.
            if self.world.now >= send_at {
                send_at = self.world.now + Duration::from_millis(100);
                for party in self.network().parties().collect::<Vec<_>>() {
                    self.petition(party, &change);
                }
            }
            self.try_to(|world| world.step(send_at));
        }
        assert_eq!(
            self.network().at(change.base.next()).map(|it| it.config()),
            Some(&change.config)
        );
    }

    /// Starts a party that a change has added, or one that has retired.
    pub fn launch(&mut self, party: PartyId) {
        self.world.launch(party);
    }

    /// Starts the party afresh on a new host, with the keys of the newest config.
    pub fn replace_host(&mut self, party: PartyId) {
        self.world.replace_host(party);
    }

    /// The newest config that the node has stored.
    pub fn config_of(&self, node: NodeId) -> ConfigNumber {
        self.world.processes[self.world.process_of(node)].signer.network().config_number()
    }

    /// What the node said as it ended by itself, if it has.
    pub fn farewell_of(&self, node: NodeId) -> Option<&str> {
        self.world.processes[self.world.process_of(node)].farewell.as_deref()
    }

    /// Signs as the node, with the key that this config gives it.
    pub fn signer_of(&self, node: NodeId, config: ConfigNumber) -> Signer {
        let then =
            self.world.checks.configs.get(config).ok().and_then(|it| signer_in(&it.network, node));
        then.expect("the config lists the node").under(self.world.network.clone())
    }

    /// Gives a node a message, as if it had come over a link that is still open.
    pub fn inject(&mut self, from: NodeId, to: NodeId, message: Message) {
        self.world.checks.impersonated.insert(from.party);
        self.world.redeliver(Sent { from, to, message });
    }

    /// Submits to all parties as the second client, whose key [`Edit::RevokeGuest`] takes away.
    pub fn submit_as_guest(&mut self, payload: &[u8]) -> Transaction {
        let transaction = Transaction::from(self.network().make_transaction(payload, &guest_key()));
        self.world.submit(vec![transaction.clone()], &self.network().parties().collect::<Vec<_>>());
        transaction
    }

    /// Each party that has refused the transaction, and why.
    pub fn refusals_of(&self, transaction: &[u8]) -> Vec<(PartyId, Refusal)> {
        let refusals = self.world.submitter.refusals.iter().filter(|(.., it)| it == transaction);
        refusals.map(|(party, refusal, _)| (*party, *refusal)).collect()
    }
}
