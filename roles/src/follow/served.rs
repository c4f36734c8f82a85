//! Which batches each node of another party has fetched. A correct one needs each once, so a second
//! copy costs it far more of its share.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use arma_wire::{Batch, Height, NodeId, Time};

use crate::node::cost;

/// It leaves an asker about 4 MB a second.
const REPEAT_FACTOR: u32 = 20;
/// A node may lose its disk, and need everything again.
const MEMORY: Duration = Duration::from_secs(10 * 60);
/// Beyond this many, the two closest runs count as one.
const MOST_RUNS: usize = 16;

/// Each node's runs of heights, rising and apart, with the time of its first fetch.
#[derive(Debug, Default)]
pub(super) struct Served(BTreeMap<NodeId, (Time, Vec<Range<u64>>)>);

impl Served {
    pub(super) fn begin_answer(&mut self, now: Time, to: NodeId) {
        self.0.retain(|_, (since, _)| now < *since + MEMORY);
        self.0.entry(to).or_insert((now, Vec::new()));
    }

    /// Notes the batch as sent, and gives what that costs.
    pub(super) fn price(&mut self, to: NodeId, batch: &Batch) -> Duration {
        let is_new = self.0.get_mut(&to).is_none_or(|(_, runs)| add(runs, batch.height()));
        (cost::MESSAGE + cost::of_bytes(batch.archive().len()))
            * if is_new { 1 } else { REPEAT_FACTOR }
    }
}

/// Says whether the height is new.
fn add(runs: &mut Vec<Range<u64>>, Height(height): Height) -> bool {
    let at = runs.partition_point(|run| run.end <= height);
    if runs.get(at).is_some_and(|run| run.contains(&height)) {
        return false;
    }
    runs.insert(at, height..height.saturating_add(1));
    while let Some((gap, at)) =
        (1..runs.len()).map(|at| (runs[at].start - runs[at - 1].end, at)).min()
        && (gap == 0 || runs.len() > MOST_RUNS)
    {
        runs[at - 1].end = runs.remove(at).end;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_height_is_new_once_in_any_order_and_scattering_clears_nothing() {
        let mut runs = Vec::new();
        let heights = || (50..60).rev().chain(1..50).chain((100..1000).step_by(7)).map(Height);
        assert!(heights().all(|height| add(&mut runs, height)));
        assert_eq!(runs.len(), MOST_RUNS);
        assert!(!heights().any(|height| add(&mut runs, height)));
    }
}
