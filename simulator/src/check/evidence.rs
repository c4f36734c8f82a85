//! Every decision rests on enough distinct voters of its config.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arma_wire::{
    BatchId, BlockNumber, CertifiedHeader, Digest, Header, PartyId, Proposal, Set, Value,
};

use super::{Configs, Epoch, Verdict, ensure};

#[derive(Debug, Default)]
pub(crate) struct Evidence {
    /// The sets of every proposal, by their hash.
    proposed: HashMap<Digest, Arc<Proposal>>,
    /// Shares that their signers have sent. The link proves as much as a signature.
    pub(crate) shared: HashSet<(BatchId, PartyId)>,
    /// Those that passed, as each is shown many times.
    certified: HashMap<BlockNumber, Vec<CertifiedHeader>>,
}

impl Evidence {
    pub(crate) fn note(&mut self, proposal: &Arc<Proposal>) {
        let Value { header, sets } = &proposal.value;
        if !self.proposed.contains_key(&header.sets)
            && Value::digest_of(sets, header.time()) == header.sets
        {
            self.proposed.insert(header.sets, proposal.clone());
        }
    }

    pub(crate) fn check_certificate(
        &mut self,
        certified: &CertifiedHeader,
        configs: &Configs,
    ) -> Verdict {
        let passed = self.certified.entry(certified.header.number).or_default();
        if passed.contains(certified) {
            return Ok(());
        }
        let Header { number: block, config, .. } = certified.header;
        let epoch @ Epoch { network, .. } = configs.of_block(block);
        ensure!(config == network.config_number(), "block {block} is not of config {config}");
        let genuine = certified.votes().filter(|vote| network.holds(vote.claim(network)));
        let signers = epoch.count(genuine.map(|vote| vote.signer));
        ensure!(
            signers >= epoch.quorum(),
            "the certificate of block {block} has {signers} distinct signers"
        );
        passed.push(certified.clone());
        Ok(())
    }

    /// Checks the sets behind a decided header.
    pub(crate) fn check_sets(&self, header: &Header, epoch: &Epoch) -> Verdict {
        let (network, block) = (&*epoch.network, header.number);
        // A lone party sends its proposals to nobody.
        if epoch.voters.len() == 1 {
            return Ok(());
        }
        let proposal = self.proposed.get(&header.sets);
        let sets =
            &proposal.ok_or(format!("nobody proposed the sets of block {block}"))?.value.sets;
        for batch in &header.batches {
            let shares = sets.iter().flat_map(Set::shares);
            let genuine =
                shares.filter(|s| s.batch.id() == batch.id && network.holds(s.claim(network)));
            let senders = network.parties().filter(|it| self.shared.contains(&(batch.id, *it)));
            let signers = epoch.count(genuine.map(|share| share.signer).chain(senders));
            ensure!(
                signers >= epoch.copies(),
                "block {block} orders {batch:?} on the shares of {signers} distinct parties"
            );
        }
        for change in &header.term_changes {
            let (shard, term) = (change.shard, change.ended);
            let complaints = sets.iter().flat_map(Set::complaints);
            let genuine = complaints
                .filter(|c| (c.shard, c.term) == (shard, term) && network.holds(c.claim(network)));
            let signers = epoch.count(genuine.map(|complaint| complaint.signer));
            ensure!(
                signers > epoch.tolerated(),
                "block {block} ends term {term} of shard {shard} on the complaints of {signers} \
                 distinct parties"
            );
        }
        Ok(())
    }
}
