//! The one true chain of configs, and who votes in each.

use std::collections::BTreeSet;
use std::sync::Arc;

use arma_wire::{BlockNumber, Change, ConfigNumber, Network, PartyId, Reconfiguration};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::{Verdict, ensure};

/// One config. Its voters are worked out here, and not taken from `network`.
#[derive(Debug)]
pub(crate) struct Epoch {
    pub(crate) network: Arc<Network>,
    pub(crate) voters: Vec<PartyId>,
}

impl Epoch {
    /// F.
    pub(crate) fn tolerated(&self) -> usize {
        (self.voters.len() - 1) / 3
    }

    pub(crate) fn quorum(&self) -> usize {
        self.voters.len() * 2 / 3 + 1
    }

    /// How many parties must hold a batch before it is ordered.
    pub(crate) fn copies(&self) -> usize {
        if self.network.config().protocol.quorum_shares {
            self.quorum()
        } else {
            self.tolerated() + 1
        }
    }

    /// How many distinct voters are among these.
    pub(crate) fn count(&self, signers: impl Iterator<Item = PartyId>) -> usize {
        signers.filter(|party| self.voters.contains(party)).collect::<BTreeSet<_>>().len()
    }

    fn check_approvals(&self, reconfiguration: &Reconfiguration) -> Verdict {
        let parties = &self.network.config().parties;
        let genuine = reconfiguration.approvals.iter().filter(|approval| {
            let alone = Reconfiguration { approvals: vec![**approval], ..reconfiguration.clone() };
            alone.approvers(&self.network).is_ok()
        });
        let owners = genuine.filter_map(|it| parties.iter().find(|p| p.admins.contains(&it.key)));
        let signers = self.count(owners.map(|party| party.id));
        ensure!(signers >= self.quorum(), "a config changes on the word of {signers} parties");
        Ok(())
    }
}

#[derive(Debug)]
pub(crate) struct Configs(Vec<Epoch>);

impl Configs {
    pub(super) fn new(network: Arc<Network>) -> Self {
        let voters = network.config().parties.iter().map(|party| party.id).collect();
        Self(vec![Epoch { network, voters }])
    }

    pub(crate) fn newest(&self) -> &Epoch {
        &self.0[self.0.len() - 1]
    }

    pub(crate) fn get(&self, number: ConfigNumber) -> Result<&Epoch, String> {
        self.0.get(number.0 as usize).ok_or_else(|| format!("config {number} does not exist"))
    }

    /// The config that must certify `block`.
    pub(crate) fn of_block(&self, block: BlockNumber) -> &Epoch {
        self.0.iter().rfind(|epoch| epoch.network.since() < block).unwrap_or(&self.0[0])
    }

    /// Whether some config refuses the transaction, so that no party need keep it.
    pub(crate) fn has_refused(&self, transaction: &[u8]) -> bool {
        self.0[1..].iter().any(|Epoch { network, .. }| {
            network.check_form(transaction).is_err()
                || !network
                    .check_signatures([transaction], &mut StdRng::from_seed([0; 32]))
                    .is_empty()
        })
    }

    /// Adds the next config, whose header has been checked.
    pub(crate) fn extend(&mut self, network: Arc<Network>) -> Verdict {
        let (old, number) = (self.newest(), network.config_number());
        let step = network.step().ok_or("a config has no step")?;
        ensure!(
            step.change.base().next() == number
                && step.certified.header.change == Some(step.change.digest()),
            "config {number} comes from a change that is not its header's, or is for another base"
        );
        let (config, promoted) = match &step.change {
            Change::Reconfiguration(reconfiguration) => {
                old.check_approvals(reconfiguration)?;
                (&reconfiguration.config, None)
            }
            Change::Ready(ready) => (old.network.config(), Some(ready.party)),
        };
        let members = config.parties.iter().map(|party| party.id);
        let voters: Vec<_> = members
            .filter(|party| old.voters.contains(party) || Some(*party) == promoted)
            .collect();
        ensure!(
            network.config() == config && network.parties().eq(voters.iter().copied()),
            "config {number} is not what its change gives, with the voters {voters:?}"
        );
        self.0.push(Epoch { network, voters });
        Ok(())
    }
}
