//! What the tasks of one core, and those of one node, have in common.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arma_party::LinkLimits;
use arma_roles::node::Delay;
use arma_storage::Ring;
use arma_wire::{Network, NodeId, Signer};

use super::counters::{Cause, Count, Tally};
use super::inbox::Inbox;
use super::mailbox::Mailbox;
use super::pacer::Pacer;
use super::refusal::Refusal;
use super::resolver::Resolver;

/// A core logs this many refusals of one cause freely, and then one in each interval.
const FREE_REFUSAL_LINES: u64 = 10;
const REFUSAL_LINE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Core {
    pub(super) pacer: Pacer,
    pub(super) ring: Rc<Ring>,
    pub(super) resolver: Resolver,
    pub(super) tally: Arc<Tally>,
    index: usize,
    refusal_logged: [Cell<Option<Instant>>; Cause::ALL.len()],
}

impl Core {
    pub(super) fn new(ring: Rc<Ring>, tally: Arc<Tally>, index: usize) -> Self {
        let (pacer, resolver, refusal_logged) = Default::default();
        Self { pacer, ring, resolver, tally, index, refusal_logged }
    }

    pub(super) fn count(&self, count: Count, amount: usize) {
        self.tally.of_core(self.index).add(count, amount);
    }

    /// Starts a task that runs until it ends by itself, or the core does.
    pub(super) fn spawn(self: &Rc<Self>, task: impl Future<Output = ()> + 'static) {
        // Boxed, because glommio and `meter` would each keep room for a copy.
        let (core, task) = (self.clone(), Box::pin(task));
        // `spawn_local` would run it at once, within the caller's borrows.
        glommio::spawn_local_into(async move { core.pacer.meter(task).await }, Default::default())
            .expect("the default task queue is always there")
            .detach();
    }
}

/// One node's place on its core.
pub(super) struct Site {
    pub(super) core: Rc<Core>,

    /// Under the config that the node has adopted.
    pub(super) signer: RefCell<Signer>,
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) limits: LinkLimits,
    pub(super) inbox: Inbox,
    /// Measured, and not yet in the gauges.
    pub(super) delays: RefCell<Vec<Delay>>,
}

impl Site {
    pub(super) fn node(&self) -> NodeId {
        self.signer.borrow().node()
    }

    /// Not for a hot path, as all cores share the count of references.
    pub(super) fn network(&self) -> Arc<Network> {
        self.signer.borrow().network().clone()
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.core.spawn(self.core.tally.meter(self.node().role, task));
    }

    /// Counts a refusal, and logs it unless there is a flood of them.
    pub(super) fn record(&self, refused: impl Display, refusal: &Refusal) {
        let (core, cause) = (&self.core, refusal.cause);
        let count = core.tally.of_core(core.index).add_refusal(cause);
        let logged = &core.refusal_logged[cause as usize];
        let is_quiet = logged.get().is_none_or(|at| at.elapsed() >= REFUSAL_LINE_INTERVAL);
        if count <= FREE_REFUSAL_LINES || is_quiet {
            logged.set(Some(Instant::now()));
            let (role, reason) = (self.node().role, &refusal.reason);
            let (name, total) = (cause.name(), core.tally.refusals(cause));
            tracing::warn!("{role} refused {refused}: {reason} ({name}: {total} so far)");
        }
    }
}
