//! One pinned thread with its glommio executor, and what all such threads share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ffi::CString;
use std::os::fd::{FromRawFd, IntoRawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arma_storage::Ring;
use arma_tuning::Cpu;
use arma_wire::Role;
use glommio::io::BufferedFile;
use glommio::timer::sleep;
use glommio::{Latency, LocalExecutorBuilder, Shares, TaskQueueHandle};

use super::inbox::Inbox;
use super::life::{Life, NodePlan};
use super::mailbox::{Collector, Mailbox};
use super::routes::{Neighbour, Routes};
use super::shared::{Event, Process};
use super::signal::Latch;
use super::site::{Core, Site};
use super::{RunError, verifier};

/// glommio can park while a task is runnable, and this bounds for how long.
const TICK: Duration = Duration::from_millis(10);
/// After a tick with next to no work. Each wake-up can cost over 100 µs in a virtual machine.
const IDLE_TICK: Duration = Duration::from_millis(50);
/// The pacer takes turns far sooner. A short preemption timer would provoke that parking.
const CONSENSUS_LATENCY: Duration = Duration::from_millis(10);
/// glommio locks this much for each executor.
pub const IO_MEMORY_BYTES: usize = 64 << 10;

pub(super) struct CorePlan {
    pub(super) cpu: Cpu,
    /// Its place in the [`Tally`].
    index: usize,
    pub(super) nodes: Vec<NodePlan>,
    pub(super) verifier: Option<Arc<Mailbox>>,
}

impl CorePlan {
    pub(super) fn new(cpu: Cpu, index: usize) -> Self {
        Self { cpu, index, nodes: Vec::new(), verifier: None }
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
    let builder = LocalExecutorBuilder::default().io_memory(IO_MEMORY_BYTES);
    let executor = builder.make().map_err(|error| error.to_string())?;
    let name = CString::new(format!("arma-cpu{cpu}")).map_err(|error| error.to_string())?;
    rustix::thread::set_name(&name).map_err(|error| format!("cannot name it: {error}"))?;
    let outcome = executor.run(run_core(plan, ring, process));
    // Links' tasks are still alive, and glommio cannot drop them once it has stopped running.
    std::mem::forget(executor);
    outcome.map_err(|error| error.to_string())
}

async fn run_core(plan: CorePlan, ring: Rc<Ring>, process: &Arc<Process>) -> std::io::Result<()> {
    let core = Rc::new(Core::new(ring.clone(), process.tally.clone(), plan.index));
    core.spawn(TaskQueueHandle::default(), reap(ring)?);
    let pacing = core.clone();
    core.spawn(TaskQueueHandle::default(), async move { pacing.pacer.run().await });
    let is_shared = plan.nodes.len() + usize::from(plan.verifier.is_some()) > 1;
    let consensus_queue = if is_shared {
        let latency = Latency::Matters(CONSENSUS_LATENCY);
        glommio::executor().create_task_queue(Shares::default(), latency, "consensus")
    } else {
        TaskQueueHandle::default()
    };
    if let Some(mailbox) = plan.verifier {
        let (collector, process, own) = (Collector::new(mailbox)?, process.clone(), core.clone());
        core.spawn(consensus_queue, async move {
            let consenter = &process.mailboxes[&process.folder.party().consenter()];
            let network = || {
                process.consenters_config.load().unwrap_or_else(|| process.folder.network().clone())
            };
            verifier::verify(&own, network, collector, consenter).await;
        });
    }

    let site_of = |NodePlan { signer, .. }: &NodePlan| {
        let is_consenter = signer.node().role == Role::Consenter;
        let queue = if is_consenter { consensus_queue } else { TaskQueueHandle::default() };
        let mailbox = process.mailboxes[&signer.node()].clone();
        let (signer, limits) = (RefCell::new(signer.clone()), process.limits.clone());
        Rc::new(Site {
            core: core.clone(),
            queue,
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
    let mut rounds = 0;
    while !process.stop.load(Relaxed) {
        process.tally.beat(plan.index);
        let is_idle = std::mem::replace(&mut rounds, core.pacer.rounds()) == rounds;
        sleep(if is_idle { IDLE_TICK } else { TICK }).await;
    }
    stops.iter().for_each(|stop| stop.set());
    while living.get() > 0 {
        sleep(TICK).await;
    }
    Ok(())
}

/// Wakes the logs' tasks whenever their ring has completions.
fn reap(ring: Rc<Ring>) -> std::io::Result<impl Future<Output = ()>> {
    let bell = ring.bell().try_clone_to_owned()?;
    #[expect(unsafe_code, reason = "glommio has no safe way to adopt a descriptor")]
    // SAFETY: the descriptor is open, and its owner has just given it up.
    let bell = unsafe { BufferedFile::from_raw_fd(bell.into_raw_fd()) };
    Ok(async move {
        loop {
            if bell.read_at(0, size_of::<u64>()).await.is_err() {
                sleep(TICK).await;
            }
            ring.reap();
        }
    })
}
