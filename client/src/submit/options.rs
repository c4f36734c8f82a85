//! How far a submitter takes each transaction, and within which bounds.

use std::time::Duration;

use arma_wire::PartyId;

/// By default a transaction goes to every party, until N-F of them have accepted it.
#[derive(Clone, Debug)]
#[must_use]
pub struct SubmitOptions {
    pub(crate) to: Vec<PartyId>,
    pub(crate) until_ordered: bool,
    pub(crate) timeout: Duration,
    pub(crate) memory_bytes: usize,
    /// Each frame is one run of a session.
    pub(crate) sends_runs: bool,
}

impl Default for SubmitOptions {
    fn default() -> Self {
        Self {
            to: Vec::new(),
            until_ordered: false,
            timeout: Duration::from_secs(30),
            memory_bytes: 24 << 20,
            sends_runs: false,
        }
    }
}

impl SubmitOptions {
    /// Keep each transaction, and send it again when needed, until it is ordered.
    pub fn until_ordered(self, until_ordered: bool) -> Self {
        Self { until_ordered, ..self }
    }

    /// How long transactions may be waiting while none makes progress: 30 s by default.
    /// With [`Duration::MAX`] any outage is waited out.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The memory for transactions that are not yet through: 24 MiB by default. Beyond it,
    /// submitting waits.
    pub fn memory_bytes(self, memory_bytes: usize) -> Self {
        Self { memory_bytes, ..self }
    }

    /// Send to these parties only, all of which must accept. An empty list means the default.
    pub fn to(self, parties: impl IntoIterator<Item = PartyId>) -> Self {
        Self { to: parties.into_iter().collect(), ..self }
    }
}
