//! Every decision rests on enough distinct signers.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arma_wire::{
    BlockNumber, CertifiedHeader, Digest, Header, Network, PartyId, Proposal, Set, Value,
};

use super::{Verdict, copies, ensure, quorum, tolerated};

#[derive(Debug)]
pub(crate) struct Evidence {
    network: Arc<Network>,
    /// The sets of every proposal, by their hash.
    proposed: HashMap<Digest, Arc<Proposal>>,
    /// Those that passed, as each is shown many times.
    certified: HashMap<BlockNumber, Vec<CertifiedHeader>>,
}

impl Evidence {
    pub(super) fn new(network: Arc<Network>) -> Self {
        Self { network, proposed: HashMap::new(), certified: HashMap::new() }
    }

    pub(crate) fn note(&mut self, proposal: &Arc<Proposal>) {
        let Value { header, sets } = &proposal.value;
        if !self.proposed.contains_key(&header.sets) && Value::digest_of(sets) == header.sets {
            self.proposed.insert(header.sets, proposal.clone());
        }
    }

    pub(crate) fn check_certificate(&mut self, certified: &CertifiedHeader) -> Verdict {
        let passed = self.certified.entry(certified.header.number).or_default();
        if passed.contains(certified) {
            return Ok(());
        }
        let genuine =
            certified.votes().filter(|vote| self.network.holds(vote.claim(&self.network)));
        let (signers, block) = (distinct(genuine.map(|vote| vote.signer)), certified.header.number);
        ensure!(
            signers >= quorum(&self.network),
            "the certificate of block {block} has {signers} distinct signers"
        );
        passed.push(certified.clone());
        Ok(())
    }

    /// Checks the sets behind a decided header.
    pub(crate) fn check_sets(&self, header: &Header) -> Verdict {
        let (network, block) = (&*self.network, header.number);
        // A lone party sends its proposals to nobody.
        if network.size() == 1 {
            return Ok(());
        }
        let proposal = self.proposed.get(&header.sets);
        let sets =
            &proposal.ok_or(format!("nobody proposed the sets of block {block}"))?.value.sets;
        for batch in &header.batches {
            let shares = sets.iter().flat_map(Set::shares);
            let genuine =
                shares.filter(|s| s.batch.id() == batch.id && network.holds(s.claim(network)));
            let signers = distinct(genuine.map(|share| share.signer));
            ensure!(
                signers >= copies(network),
                "block {block} orders {batch:?} on the shares of {signers} distinct parties"
            );
        }
        for change in &header.term_changes {
            let (shard, term) = (change.shard, change.ended);
            let complaints = sets.iter().flat_map(Set::complaints);
            let genuine = complaints
                .filter(|c| (c.shard, c.term) == (shard, term) && network.holds(c.claim(network)));
            let signers = distinct(genuine.map(|complaint| complaint.signer));
            ensure!(
                signers > tolerated(network),
                "block {block} ends term {term} of shard {shard} on the complaints of {signers} \
                 distinct parties"
            );
        }
        Ok(())
    }
}

fn distinct(signers: impl Iterator<Item = PartyId>) -> usize {
    signers.collect::<BTreeSet<_>>().len()
}
