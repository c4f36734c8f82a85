//! When a batcher may drop old batches.

use arma_wire::{BlockNumber, Height};

use super::chain::Chain;
use crate::node::{Outbox, Write};

pub(super) struct Retention {
    /// The party's ledger needs this log from here on.
    ledger_from: Height,
    pruned_below: Height,
}

impl Retention {
    /// A log that an assembler shares is kept whole until that assembler says otherwise.
    pub(super) fn new(is_shared: bool) -> Self {
        let ledger_from = Height(if is_shared { 0 } else { u64::MAX });
        Self { ledger_from, pruned_below: Height(1) }
    }

    pub(super) fn retain(&mut self, from: Height) {
        self.ledger_from = from;
    }

    /// Drops what has left the window, once a quorum of parties has `assembled` it.
    pub(super) fn prune(&mut self, assembled: BlockNumber, chain: &mut Chain, out: &mut Outbox) {
        let below = chain.window.start().min(self.ledger_from);
        if below > self.pruned_below && assembled >= chain.window.horizon() {
            self.pruned_below = below;
            // An older checkpoint's window would reach into what is dropped.
            chain.save(out);
            out.write(chain.store.log(), Write::Prune { below: below.0 });
        }
    }
}
