//! A frame of transactions, while a router holds it.

use arma_wire::Transactions;
use arma_wire::message::Recipient;
use arma_wire::message::Submit;

use crate::node::Peer;

#[derive(Debug)]
pub(super) struct Frame {
    pub(super) from: Peer,
    /// Set if its client wants a receipt.
    pub(super) recipient: Option<Recipient>,
    pub(super) submit: Submit,
    pub(super) transactions: Transactions,
}

impl Frame {
    /// What the frame counts for against every bound. Tiny frames are not free.
    pub(super) fn weight(&self) -> usize {
        self.transactions.size_bytes() + 256
    }
}
