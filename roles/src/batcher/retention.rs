//! When a batcher may drop old batches.

use std::collections::BTreeMap;

use arma_wire::{BlockNumber, Height, NodeId};

use super::chain::Chain;
use crate::node::{Outbox, Write};
use crate::settings::Settings;

pub(super) struct Retention {
    /// From where on each assembler that shares this log needs it. Until one says, it needs all.
    ledgers_from: BTreeMap<NodeId, Height>,
    pruned_below: Height,
}

impl Retention {
    pub(super) fn new() -> Self {
        Self { ledgers_from: BTreeMap::new(), pruned_below: Height(1) }
    }

    pub(super) fn retain(&mut self, assembler: NodeId, from: Height) {
        self.ledgers_from.insert(assembler, from);
    }

    /// Drops what has left the window, once a quorum of parties has `assembled` it.
    pub(super) fn prune(
        &mut self,
        assembled: BlockNumber,
        settings: &Settings,
        chain: &mut Chain,
        out: &mut Outbox,
    ) {
        let assemblers = chain.newest.assemblers_of(chain.signer.party());
        let sharing = assemblers.filter(|node| settings.shares_logs(&chain.newest, *node));
        let needed = sharing.map(|node| self.ledgers_from.get(&node).copied().unwrap_or_default());
        let below = needed.fold(chain.window.start(), Height::min);
        if below > self.pruned_below && assembled >= chain.window.horizon() {
            self.pruned_below = below;
            // An older checkpoint's window would reach into what is dropped.
            chain.save(out);
            out.write(chain.store.log(), Write::Prune { below: below.0 });
        }
    }
}
