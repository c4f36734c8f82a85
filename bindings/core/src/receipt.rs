//! One type for the receipts of sessions and of plain transactions.

use std::task::{Poll, Waker};

use arma_client::{Position, SessionReceipt};

use crate::{Result, poll_once};

/// Where a payload is ordered, if that is known.
pub type Outcome = Result<Option<Position>>;

pub enum Receipt {
    InSession(SessionReceipt),
    Plain(arma_client::Receipt),
}

impl Receipt {
    pub fn number(&self) -> Option<u64> {
        match self {
            Self::InSession(receipt) => Some(receipt.number()),
            Self::Plain(_) => None,
        }
    }

    /// Give one receipt the same waker each time.
    pub fn poll(&mut self, waker: &Waker) -> Poll<Outcome> {
        let polled = match self {
            Self::InSession(receipt) => poll_once(receipt.ordered_async(), waker),
            Self::Plain(receipt) => poll_once(receipt.ordered_async(), waker),
        };
        polled.map_err(Into::into)
    }
}
