//! Sends pooled transactions to other parties' routers, no more at a time than every batcher has room for.

use arma_wire::message::Submit;
use arma_wire::{Message, PartyId, Transactions};

use super::chain::Chain;
use super::pool::ParcelKey;
use crate::node::Outbox;

/// The transactions that a run counts for in a forward, as each takes a parcel where it arrives.
const RUN_CREDIT: usize = 32;

/// How much of one frame some parcels take.
#[derive(Default)]
pub(super) struct Credit {
    count: usize,
    bytes: usize,
}

impl Credit {
    pub(super) fn used_by<'a>(
        keys: impl IntoIterator<Item = &'a ParcelKey>,
        chain: &Chain,
    ) -> Self {
        let mut credit = Self::default();
        for key in keys {
            credit.take(*key, chain, 1);
        }
        credit
    }

    /// Adds a parcel, and says whether all of them fit a frame that is cut into so many `parts`.
    pub(super) fn take(&mut self, key: ParcelKey, chain: &Chain, parts: usize) -> bool {
        let network = chain.signer.network();
        for transaction in unordered(key, chain) {
            self.count += network.run_of(transaction).map_or(1, |_| RUN_CREDIT);
            self.bytes += Transactions::size_of_one(transaction.len());
        }
        self.count * parts <= network.max_frame_transactions()
            && self.bytes * parts <= network.max_frame_bytes()
    }
}

pub(super) fn unordered(key: ParcelKey, chain: &Chain) -> impl Iterator<Item = &[u8]> {
    chain.pool.get(key).into_iter().flat_map(|parcel| parcel.unordered(chain.ordered.height))
}

/// `router` picks among each party's, and wraps around.
pub(super) fn send(
    transactions: Transactions,
    parties: impl IntoIterator<Item = PartyId>,
    router: usize,
    chain: &Chain,
    out: &mut Outbox,
) {
    let message = Message::Submit(Submit { frame: 0, since: chain.applied }, transactions);
    for party in parties {
        let routers: Vec<_> = chain.signer.network().routers_of(party).collect();
        out.send(routers[router % routers.len()], message.clone());
    }
}
