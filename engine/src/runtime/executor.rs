//! One pinned thread with its glommio executor, and what all such threads share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::CString;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arma_storage::Ring;
use arma_tuning::Cpu;
use glommio::LocalExecutorBuilder;

use super::inbox::Inbox;
use super::life::{Life, NodePlan};
use super::mailbox::{Collector, Mailbox};
use super::reactor::{Doorbell, Reactor, sleep};
use super::routes::{Neighbour, Routes};
use super::shared::{Event, Process};
use super::signal::Latch;
use super::site::{Core, Site};
use super::{RunError, verifier};

/// How often a core shows that it is alive, and looks whether it is to stop.
const TICK: Duration = Duration::from_millis(100);
/// glommio enters its own rings this often, and has nothing to find there.
const PREEMPTION: Duration = Duration::from_secs(3600);
/// glommio locks this much for each executor.
pub const IO_MEMORY_BYTES: usize = 64 << 10;

pub(super) struct CorePlan {
    pub(super) cpu: Cpu,
    /// Its place in the [`Tally`].
    index: usize,
    pub(super) nodes: Vec<NodePlan>,
    pub(super) verifier: Option<Arc<Mailbox>>,
    pub(super) doorbell: Arc<Doorbell>,
    spin: Duration,
}

impl CorePlan {
    pub(super) fn new(cpu: Cpu, index: usize, spin: Duration) -> Result<Self, RunError> {
        let doorbell = Doorbell::new().map_err(|error| RunError::executor(cpu, error))?;
        Ok(Self { cpu, index, nodes: Vec::new(), verifier: None, doorbell, spin })
    }
}

/// Whatever happens, the core reports [`Event::CoreEnded`].
pub(super) fn spawn(plan: CorePlan, process: Arc<Process>) {
    let (cpu, shared) = (plan.cpu, process.clone());
    let end = move |process: &Process, outcome: Result<(), String>| {
        if let Err(cause) = outcome {
            process.report(Event::Failed(RunError::executor(cpu, cause)));
        }
        process.report(Event::CoreEnded);
    };
    // glommio's thread for blocking file calls inherits this name. The executor takes its own later.
    let thread = std::thread::Builder::new().name(format!("arma-files{cpu}")).spawn(move || {
        let outcome = catch_unwind(AssertUnwindSafe(|| run_pinned(plan, &shared)));
        end(&shared, outcome.unwrap_or_else(|_| Err("it panicked".to_owned())));
    });
    if let Err(error) = thread {
        end(&process, Err(error.to_string()));
    }
}

fn run_pinned(plan: CorePlan, process: &Arc<Process>) -> Result<(), String> {
    let cpu = plan.cpu;
    // Made first, so that its helper threads are not tied to this core.
    let ring = Ring::new(&format!("arma-files{cpu}"))
        .map_err(|error| format!("cannot make its ring: {error}"))?;
    arma_tuning::pin_this_thread(cpu).map_err(|error| format!("cannot pin it: {error}"))?;
    let builder =
        LocalExecutorBuilder::default().io_memory(IO_MEMORY_BYTES).preempt_timer(PREEMPTION);
    let executor = builder.make().map_err(|error| error.to_string())?;
    let name = CString::new(format!("arma-cpu{cpu}")).map_err(|error| error.to_string())?;
    rustix::thread::set_name(&name).map_err(|error| format!("cannot name it: {error}"))?;
    let reactor = Reactor::install(ring.clone(), plan.doorbell.clone(), plan.spin)
        .map_err(|error| error.to_string())?;
    let core = Rc::new(Core::new(ring, process.tally.clone(), plan.index));
    executor.run(async {
        let pacing = core.clone();
        glommio::spawn_local(async move { pacing.pacer.run(&reactor).await }).detach();
        core.pacer.meter(run_core(plan, &core, process)).await;
    });
    // Links' tasks are still alive, and glommio cannot drop them once it has stopped running.
    std::mem::forget(executor);
    Ok(())
}

async fn run_core(plan: CorePlan, core: &Rc<Core>, process: &Arc<Process>) {
    if let Some(mailbox) = plan.verifier {
        let (collector, process, own) = (Collector::new(mailbox), process.clone(), core.clone());
        core.spawn(async move {
            let consenter = &process.mailboxes[&process.folder.party().consenter()];
            let network = || {
                process.consenters_config.load().unwrap_or_else(|| process.folder.network().clone())
            };
            verifier::verify(&own, network, collector, consenter).await;
        });
    }

    let site_of = |NodePlan { signer, .. }: &NodePlan| {
        let mailbox = process.mailboxes[&signer.node()].clone();
        let (signer, limits) = (RefCell::new(signer.clone()), process.limits.clone());
        Rc::new(Site {
            core: core.clone(),
            signer,
            mailbox,
            limits,
            inbox: Inbox::default(),
            delays: RefCell::default(),
        })
    };
    let sites: Vec<Rc<Site>> = plan.nodes.iter().map(site_of).collect();
    let elsewhere =
        process.mailboxes.iter().map(|(id, it)| (*id, Neighbour::OtherCore(it.clone())));
    let mut neighbours: BTreeMap<_, _> = elsewhere.collect();
    neighbours.extend(sites.iter().map(|site| (site.node(), Neighbour::SameCore(site.clone()))));
    let neighbours = Rc::new(neighbours);

    let (mut stops, living) = (Vec::new(), Rc::new(Cell::new(sites.len())));
    for (site, node) in sites.iter().zip(plan.nodes) {
        let (stop, living) = (Rc::new(Latch::default()), living.clone());
        stops.push(stop.clone());
        let life = Life { process: process.clone(), site: site.clone(), stop };
        let routes = Routes::new(site.clone(), neighbours.clone());
        site.spawn(async move {
            life.live(node, routes).await;
            living.set(living.get() - 1);
        });
    }
    while !process.stop.load(Relaxed) {
        process.tally.beat(plan.index);
        sleep(TICK).await;
    }
    stops.iter().for_each(|stop| stop.set());
    while living.get() > 0 {
        sleep(TICK / 20).await;
    }
    core.pacer.stop();
}
