//! Starts a gateway's threads, and stops them.
//!
//! Each thread runs a tokio executor of its own. The first also keeps the chain, and deals new
//! connections to all of them in turn.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, TcpListener, TcpStream};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use arma_party::folder::PartyFolder;
use arma_tuning::CpuList;
use rustix::process::{Resource, getrlimit};
use tokio::sync::Semaphore;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::{LocalSet, spawn_local};
use tokio::time::sleep;

use crate::chain::{self, Chain, swap};
use crate::link::{Dialler, REDIAL_PAUSE};
use crate::seats::{Readers, Seat, Seats};
use crate::serve::{self, Courier};
use crate::shared::Shared;
use crate::{Error, FabricFolder, cpus};

/// How soon a thread notices that it is to stop.
const STOP_INTERVAL: Duration = Duration::from_millis(100);

/// A connection with its seat. The number of seats bounds the queues that these go through.
type Seated = (TcpStream, Arc<Seat>);

/// What only the first thread does.
struct Duties {
    for_clients: Vec<TcpListener>,
    for_gateways: TcpListener,
    threads: Vec<UnboundedSender<Seated>>,
}

/// A party's running gateway.
pub struct Gateway {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Gateway {
    /// Reads the keys and settings that a start would, and changes nothing.
    pub fn check(party: &PartyFolder, folder: &FabricFolder) -> Result<(), Error> {
        let ((own, _), settings) = (folder.gateways(party.party())?, folder.settings()?);
        folder.gateway_key(&own)?;
        folder.signing_key(&own)?;
        if settings.cpus.is_some() {
            cpus::place(party, settings.cpus.as_ref())?;
        }
        folder.tls(settings.tls).map(drop)
    }

    /// Returns once it listens. It runs until `stop` is set, and sets that itself if it fails.
    pub fn start(
        party: &PartyFolder,
        folder: &FabricFolder,
        stop: Arc<AtomicBool>,
    ) -> Result<Self, Error> {
        let (network, id, access) = (party.network().clone(), party.party(), folder.access.clone());
        let (own, others) = folder.gateways(id)?;
        let (settings, channel) = (folder.settings()?, access.channel.clone());
        let gather = settings.gather(access.is_signed, network.config().timeouts.forward);
        let places = cpus::place(party, settings.cpus.as_ref())?;
        let (key, tls) = (folder.gateway_key(&own)?, folder.tls(settings.tls)?);
        let (data, signer) = (party.data_dir().join("gateway"), folder.signing_key(&own)?);
        let ledger_size = party.settings().ledger_size;
        let chain =
            Chain::open(&data, network.id(), channel.clone(), own.consenter, signer, ledger_size)?;

        let listen = |address: &String| listen(address, party.links().bind);
        let for_clients = own.addresses.iter().map(listen).collect::<Result<_, _>>()?;
        let (threads, queues): (_, Vec<_>) = places.iter().map(|_| unbounded_channel()).unzip();
        let mut duties =
            Some(Duties { for_clients, for_gateways: listen(&own.link.address)?, threads });
        tracing::info!(
            "the gateway serves the {} channel {:?} at height {} on {}, {}",
            channel.dialect.name(),
            channel.id,
            chain.height(),
            own.addresses.join(" and "),
            settings.tls,
        );
        let shared = Arc::new(Shared {
            party: id,
            access,
            chain,
            assemblers: network.assemblers_of(id).collect(),
            dialler: Dialler { network, key },
            others,
            tls,
            readers: Readers::new(settings.readers.get().into()),
            replays: Semaphore::new(serve::REPLAYS),
            streams: Arc::new(Semaphore::new(serve::POOLED_STREAMS)),
            partial_messages: Arc::new(Semaphore::new(serve::POOLED_PARTIAL_BYTES)),
            gather,
            connections: settings.connections.get(),
            stop,
            failure: Mutex::default(),
            started_at: Instant::now(),
            refusals: AtomicU64::new(0),
            refusal_logged_at: AtomicU64::new(0),
        });
        let mut threads = Vec::new();
        for (cpus, queue) in places.into_iter().zip(queues) {
            tracing::info!("cpu {cpus}: gateway");
            let (own, duties) = (Halting(shared.clone()), duties.take());
            let run = move || {
                if let Err(cause) = run_thread(&own.0, &cpus, queue, duties) {
                    let fault = format_args!("the gateway cannot run on CPU {cpus}: {cause}");
                    own.0.halt(Error::new(fault));
                }
            };
            let thread = std::thread::Builder::new().name("gateway".into()).spawn(run);
            let refused = |cause| Error::new(format_args!("cannot start a thread: {cause}"));
            threads.push(thread.map_err(refused)?);
        }
        Ok(Self { shared, threads })
    }

    /// Waits until it has stopped, and says why if it failed.
    pub fn wait(self) -> Result<(), Error> {
        for thread in self.threads {
            thread.join().map_err(|_| Error::new("the gateway has panicked"))?;
        }
        let failure = self.shared.failure.lock().unwrap_or_else(PoisonError::into_inner).take();
        failure.map_or_else(|| self.shared.chain.close(), Err)
    }
}

/// However one thread ends, the party stops.
struct Halting(Arc<Shared>);

impl Drop for Halting {
    fn drop(&mut self) {
        self.0.stop.store(true, Relaxed);
    }
}

fn listen(address: &str, bind: Option<IpAddr>) -> Result<TcpListener, Error> {
    let port = address.rsplit(':').next().and_then(|port| port.parse::<u16>().ok());
    let listener = bind.zip(port).map_or_else(|| TcpListener::bind(address), TcpListener::bind);
    listener.and_then(|it| it.set_nonblocking(true).map(|()| it)).map_err(|cause| {
        Error::new(format_args!(
            "the gateway cannot listen on {address}: {cause}; free the port, change the address \
             in network.toml, or set links.bind in party.toml"
        ))
    })
}

fn run_thread(
    shared: &Arc<Shared>,
    cpus: &CpuList,
    mut queue: UnboundedReceiver<Seated>,
    duties: Option<Duties>,
) -> io::Result<()> {
    arma_tuning::confine_this_thread(cpus)?;
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().on_thread_park(serve::nap_if_flooded).build()?;
    let outcome = LocalSet::new().block_on(&runtime, async {
        duties.map(|duties| duties.start(shared)).transpose()?;
        let (courier, own) = (Courier::start(shared), shared.clone());
        spawn_local(async move {
            while let Some((tcp, seat)) = queue.recv().await {
                let (shared, courier) = (own.clone(), courier.clone());
                spawn_local(async move {
                    serve::connection(&shared, &courier, tcp, seat).await;
                });
            }
        });
        while !shared.stop.load(Relaxed) {
            sleep(STOP_INTERVAL).await;
        }
        Ok(())
    });
    // The look-up of a name cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    outcome
}

impl Duties {
    fn start(self, shared: &Arc<Shared>) -> io::Result<()> {
        let own = shared.clone();
        spawn_local(async move {
            own.halt(chain::follow(&own.chain, &own.dialler, &own.assemblers).await);
        });
        let (own, listener) =
            (shared.clone(), tokio::net::TcpListener::from_std(self.for_gateways)?);
        spawn_local(async move { own.halt(swap::offer(own.clone(), listener).await) });
        let own = shared.clone();
        spawn_local(async move { own.chain.watch_signatures().await });
        for other in &shared.others {
            spawn_local(swap::collect(shared.clone(), other.clone()));
        }
        // The engine's links may take three quarters of the descriptors, and its logs need some.
        let spare = getrlimit(Resource::Nofile).maximum.map_or(u64::MAX, |files| files / 8);
        let seats = spare.min(shared.connections.into());
        let seats = Rc::new(RefCell::new(Seats::new(seats as usize)));
        for listener in self.for_clients {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            spawn_local(accept_all(shared.clone(), listener, seats.clone(), self.threads.clone()));
        }
        Ok(())
    }
}

async fn accept_all(
    shared: Arc<Shared>,
    listener: tokio::net::TcpListener,
    seats: Rc<RefCell<Seats>>,
    threads: Vec<UnboundedSender<Seated>>,
) {
    for thread in threads.iter().cycle() {
        let accepted = listener.accept().await.and_then(|(tcp, from)| Ok((tcp.into_std()?, from)));
        match accepted.map(|(tcp, from)| (tcp, from, seats.borrow_mut().take())) {
            Ok((tcp, _, Some(seat))) => drop(thread.send((tcp, seat))),
            Ok((_, from, None)) => shared.log_refusal(
                format_args!("a connection from {from}"),
                "it has all that `connections` in gateway.toml and the limit on open files allow",
            ),
            Err(cause) => {
                shared.log_refusal("a connection", cause);
                sleep(REDIAL_PAUSE).await;
            }
        }
    }
}
