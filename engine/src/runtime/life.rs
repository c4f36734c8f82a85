//! The life of one node on its core: how it starts, and what follows when it ends.

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arma_roles::node::{self, LogId, Outbox, Past, Start};
use arma_wire::message::Welcome;
use arma_wire::{Role, Signer};
use futures_lite::FutureExt as _;

use super::RunError;
use super::archiving::{ARCHIVING_ROLE, Archiving};
use super::driver::{Driver, Ending};
use super::link::{Clients, Listener};
use super::logs::LogTasks;
use super::mailbox::Collector;
use super::routes::Routes;
use super::shared::{Event, Process};
use super::signal::Latch;
use super::site::Site;
use super::verifier::Verifiers;

pub(super) struct NodePlan {
    pub(super) signer: Signer,
    pub(super) sockets: Vec<TcpListener>,
    pub(super) past: Past,
}

/// One node, from opening its logs to closing them.
pub(super) struct Life {
    pub(super) process: Arc<Process>,
    pub(super) site: Rc<Site>,
    pub(super) stop: Rc<Latch>,
}

impl Life {
    pub(super) async fn live(&self, plan: NodePlan, routes: Routes) {
        let mut logs = BTreeMap::new();
        if let Err(error) = self.run(plan, routes, &mut logs).await {
            // Its logs stay as they are, since it may have stopped over what they hold.
            return self.process.report(Event::Failed(error));
        }
        for log in logs.into_values() {
            log.close().await;
        }
    }

    async fn run(
        &self,
        NodePlan { signer, sockets, past }: NodePlan,
        routes: Routes,
        logs: &mut BTreeMap<LogId, LogTasks>,
    ) -> Result<(), RunError> {
        let Self { process, site, stop } = self;
        let (id, role, clock) = (site.node(), site.node().role, process.clock);
        let settings = process.folder.settings().clone();
        let welcome = Welcome { window_bytes: settings.client_window.0 };
        // A crash may have come between storing a config and erasing the key that it retired.
        if signer.network().step().is_some() {
            process.folder.take_up_key(signer.network(), role)?;
        }
        let mut recovered = BTreeMap::new();
        for log in node::logs_of(id, &site.network(), &settings) {
            let (tasks, found) = LogTasks::open(process, site, log).await?;
            logs.insert(log, tasks);
            recovered.insert(log, found);
        }
        let (seed, now) = (rand::random(), clock.now());
        let start = Start { signer, settings, past, logs: recovered, seed, now };
        let node = arma_roles::start(start).map_err(|halt| RunError::node(role, halt))?;

        let collector = Collector::new(site.mailbox.clone());
        let clients = Rc::new(Clients::new(site.clone()));
        let listener = Listener::new(site, clients.clone(), welcome);
        let listener = listener.map_err(|error| RunError::node(role, error))?;
        listener.listen(sockets).map_err(|error| RunError::node(role, error))?;
        let verifiers =
            Verifiers::new(if role == Role::Consenter { &process.verifiers } else { &[] });
        let (site, outbox) = (site.clone(), Outbox::default());
        let mut driver = Driver {
            offences: Default::default(),
            archive: process
                .archiving
                .as_ref()
                .filter(|_| role == ARCHIVING_ROLE)
                .map(Archiving::feeding),
            process,
            listener: listener.clone(),
            node,
            outbox,
            clock,
            site,
            collector,
            routes,
            clients,
            verifiers,
            logs,
        };
        process.report(Event::NodeRuns);
        let stopped = async {
            stop.wait().await;
            None
        };
        match stopped.or(async { Some(driver.run().await) }).await {
            Some(ending) => return self.end(ending, &listener),
            None => driver.stop(),
        }
        Ok(())
    }

    /// The process's other nodes go on without one that a config has removed or displaced. The
    /// process ends with the last, and fails only if that one was displaced.
    fn end(&self, ending: Ending, listener: &Listener) -> Result<(), RunError> {
        let (process, role) = (&self.process, self.site.node().role);
        let displaced = match ending {
            Ending::Failed(error) => return Err(error),
            Ending::Displaced(error) => Some(RunError::node(role, error)),
            Ending::Retired(farewell) => {
                tracing::warn!("{farewell}");
                None
            }
        };
        listener.close();
        self.site.mailbox.close();
        let is_last = process.mailboxes.values().all(|mailbox| mailbox.is_closed());
        match displaced {
            Some(error) if is_last => process.report(Event::Failed(error)),
            Some(error) => tracing::error!("{error}"),
            None => drop(process.stop.fetch_or(is_last, Relaxed)),
        }
        Ok(())
    }
}
