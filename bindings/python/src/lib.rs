//! `arma._native`, which the Python package wraps once to block and once for asyncio.
//!
//! Whatever may wait gives a `task`, which a thread waits for or an event loop polls. `connection` has the
//! client, sessions and readers. What they send is kept track of in `receipts`, and `ledger` has what is read.
//! `arma/_native.pyi` states the types.

mod connection;
mod ledger;
mod receipts;
mod task;

use arma_bindings::Failure;
use pyo3::prelude::*;

/// A failure on its way to being one of the exceptions in `arma/errors.py`.
struct Raised {
    failure: Failure,
    /// How many payloads of the call were sent before it.
    sent: usize,
}

impl<T: Into<Failure>> From<T> for Raised {
    fn from(failure: T) -> Self {
        Self { failure: failure.into(), sent: 0 }
    }
}

impl From<Raised> for PyErr {
    fn from(Raised { failure: Failure { code, text }, sent }: Raised) -> Self {
        Python::attach(|python| {
            let class = python.import("arma.errors")?.getattr(format!("{code:?}Error"))?;
            class.call1((text, sent)).map(PyErr::from_value)
        })
        .unwrap_or_else(|error| error)
    }
}

type Result<T> = std::result::Result<T, Raised>;

#[pymodule(name = "_native")]
mod native {
    #[pymodule_export]
    use crate::connection::{Connection, Reader, Session};
    #[pymodule_export]
    use crate::ledger::{Block, Position, Transaction, check_proof};
    #[pymodule_export]
    use crate::receipts::Receipts;
    #[pymodule_export]
    use crate::task::{ReadyList, Task};

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
