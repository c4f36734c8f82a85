//! What the ledger holds, as Python objects.

use std::path::PathBuf;
use std::time::SystemTime;

use arma_bindings::nanoseconds;
use arma_client::{BlockNumber, Proof, PublicKey};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyType};

use crate::Result;

/// A transaction's place in the ledger. Positions compare in ledger order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[pyclass(frozen, eq, ord, hash, module = "arma")]
pub(crate) struct Position(pub(crate) arma_client::Position);

/// A verified block, which may have no transactions.
#[pyclass(frozen, module = "arma")]
pub(crate) struct Block(pub(crate) arma_client::Block);

/// A transaction as the ledger has it, or as a proof shows it.
#[pyclass(frozen, module = "arma")]
pub(crate) struct Transaction {
    #[pyo3(get)]
    payload: Py<PyBytes>,
    #[pyo3(get)]
    position: Position,
    #[pyo3(get)]
    session: Option<String>,
    #[pyo3(get)]
    number: Option<u64>,
    #[pyo3(get)]
    time: Option<SystemTime>,
    signer: Option<PublicKey>,
}

#[pymethods]
impl Position {
    #[new]
    fn new(block: u64, index: u32) -> Self {
        Self(arma_client::Position { block: BlockNumber(block), index })
    }

    #[getter]
    fn block(&self) -> u64 {
        self.0.block.0
    }

    #[getter]
    fn index(&self) -> u32 {
        self.0.index
    }

    fn __repr__(&self) -> String {
        format!("Position(block={}, index={})", self.block(), self.index())
    }

    fn __reduce__<'py>(&self, python: Python<'py>) -> (Bound<'py, PyType>, (u64, u32)) {
        (python.get_type::<Self>(), (self.block(), self.index()))
    }
}

#[pymethods]
impl Block {
    #[getter]
    fn number(&self) -> u64 {
        self.0.number().0
    }

    #[getter]
    fn time(&self) -> Option<SystemTime> {
        self.0.time()
    }

    #[getter]
    fn time_ns(&self) -> Option<i64> {
        self.0.time().map(nanoseconds)
    }

    #[getter]
    fn bookmark(&self) -> String {
        self.0.bookmark().to_string()
    }

    fn transactions(&self, python: Python<'_>) -> Vec<Transaction> {
        let transaction = |it: arma_client::Transaction<'_>| Transaction {
            payload: PyBytes::new(python, it.payload()).unbind(),
            position: Position(it.position()),
            session: it.session().map(str::to_owned),
            number: it.number(),
            time: self.0.time(),
            signer: it.signer(),
        };
        self.0.transactions().map(transaction).collect()
    }

    fn payloads<'py>(&self, python: Python<'py>) -> Vec<Bound<'py, PyBytes>> {
        self.0.transactions().map(|it| PyBytes::new(python, it.payload())).collect()
    }

    fn __repr__(&self) -> String {
        format!("<arma {:?}>", self.0)
    }
}

#[pymethods]
impl Transaction {
    #[getter]
    fn signer(&self) -> Option<String> {
        self.signer.map(|key| key.to_string())
    }

    #[getter]
    fn time_ns(&self) -> Option<i64> {
        self.time.map(nanoseconds)
    }

    fn __repr__(&self, python: Python<'_>) -> String {
        format!("<arma transaction {:?} at {}>", self.payload.bind(python), self.position.0)
    }
}

/// Checks a proof against the genesis config in the file `network_toml`. It contacts nobody.
#[pyfunction]
pub(crate) fn check_proof(
    python: Python<'_>,
    proof: &str,
    network_toml: PathBuf,
) -> Result<Transaction> {
    let shown = python.detach(|| Proof::parse(proof)?.check(network_toml))?;
    Ok(Transaction {
        payload: PyBytes::new(python, &shown.payload).unbind(),
        position: Position(shown.position),
        session: shown.session,
        number: shown.number,
        time: shown.time,
        signer: shown.signer,
    })
}
