//! How gateways get each other's signatures.
//!
//! Each dials every other, over TLS with the keys that `network.toml` gives them:
//!
//! ```text
//! dialler   version:u32  network id:32  first block wanted:u64
//! listener  (1  signature:64 | 0)*
//! ```
//!
//! Numbers are little-endian. The signatures are the listener's own, on consecutive blocks, as it
//! derives them; a 0 is a heartbeat. A dialler that is behind simply stops reading. As every
//! gateway keeps its own signatures, any block can gather its quorum again at any time.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arma_wire::{Gateway, PartyId, tls};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, spawn_local};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use crate::Error;
use crate::link::{self, HANDSHAKE_TIMEOUT, REDIAL_PAUSE, in_time};
use crate::shared::Shared;

const VERSION: u32 = 1;
const HEARTBEAT: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(5);
/// After a false signature, so that a faulty party costs little.
const DISTRUST: Duration = Duration::from_secs(10);
/// One more ends the oldest.
const PENDING_HANDSHAKES: usize = 128;

fn greeting(shared: &Shared) -> Vec<u8> {
    [&VERSION.to_le_bytes()[..], &shared.dialler.network.id().0].concat()
}

/// Adds one other gateway's signatures to the chain, for as long as this one runs.
pub(crate) async fn collect(shared: Arc<Shared>, other: Gateway) {
    loop {
        let pause = match collect_once(&shared, &other).await {
            Ok(number) => {
                let party = other.party;
                tracing::warn!("party {party}'s gateway sent a false signature on block {number}");
                DISTRUST
            }
            Err(cause) => {
                tracing::debug!("no signatures from party {}'s gateway: {cause}", other.party);
                REDIAL_PAUSE
            }
        };
        sleep(pause).await;
    }
}

/// Gives the number of a block on which the signature was false.
async fn collect_once(shared: &Shared, other: &Gateway) -> io::Result<u64> {
    let chain = &shared.chain;
    let mut stream = in_time(HANDSHAKE_TIMEOUT, shared.dialler.secure(&other.link)).await?;
    let mut number = chain.height();
    stream.write_all(&[&greeting(shared)[..], &number.to_le_bytes()].concat()).await?;
    stream.flush().await?;
    let mut beat_at = Instant::now();
    loop {
        if in_time(SILENCE, stream.read_u8()).await? == 0 {
            // Heartbeats pile up while this end is not reading, so a flood is only slowed.
            sleep_until(beat_at + HEARTBEAT / 100).await;
            beat_at = Instant::now();
            continue;
        }
        let mut signature = [0; 64];
        in_time(SILENCE, stream.read_exact(&mut signature)).await?;
        chain.until_derived(number).await;
        if !shared.or_halt(chain.add_signature(number, other.consenter, signature))? {
            return Ok(number);
        }
        number += 1;
        tokio::task::coop::consume_budget().await;
    }
}

/// Serves this gateway's signatures to the others, on one connection each.
pub(crate) async fn offer(shared: Arc<Shared>, listener: TcpListener) -> Error {
    let acceptor = match tls::listener(&shared.dialler.key) {
        Ok(config) => TlsAcceptor::from(config),
        Err(cause) => return Error::new(format_args!("the gateway's key is unusable: {cause}")),
    };
    let served: Rc<RefCell<BTreeMap<PartyId, AbortHandle>>> = Rc::default();
    let mut handshakes = VecDeque::new();
    loop {
        let Ok((tcp, address)) = listener.accept().await else {
            sleep(REDIAL_PAUSE).await;
            continue;
        };
        let (shared, acceptor, served) = (shared.clone(), acceptor.clone(), served.clone());
        handshakes.push_back(spawn_local(async move {
            match in_time(HANDSHAKE_TIMEOUT, greet(&shared, &acceptor, tcp)).await {
                Ok((party, stream, first)) => {
                    let task = spawn_local(send_from(shared, stream, first)).abort_handle();
                    served.borrow_mut().insert(party, task).inspect(AbortHandle::abort);
                }
                Err(cause) => shared.log_refusal(format_args!("a link from {address}"), cause),
            }
        }));
        if handshakes.len() > PENDING_HANDSHAKES {
            handshakes.pop_front().inspect(|oldest| oldest.abort());
        }
    }
}

async fn greet(
    shared: &Shared,
    acceptor: &TlsAcceptor,
    tcp: TcpStream,
) -> io::Result<(PartyId, TlsStream<TcpStream>, u64)> {
    link::configure(&tcp)?;
    let mut stream = acceptor.accept(tcp).await?;
    let key = tls::peer_key(stream.get_ref().1);
    let other = shared.others.iter().find(|other| Some(other.link.key) == key);
    let other = other.ok_or_else(|| io::Error::other("its key is not another gateway's"))?;
    let mut heard = greeting(shared);
    stream.read_exact(&mut heard).await?;
    if heard != greeting(shared) {
        return Err(io::Error::other("it has another network.toml, or another version of arma"));
    }
    let first = stream.read_u64_le().await?.max(1);
    Ok((other.party, stream, first))
}

async fn send_from(
    shared: Arc<Shared>,
    mut stream: TlsStream<TcpStream>,
    mut number: u64,
) -> io::Result<Infallible> {
    loop {
        let mut bytes = Vec::new();
        if timeout(HEARTBEAT, shared.chain.until_derived(number)).await.is_err() {
            bytes.push(0);
        } else {
            for signature in shared.or_halt(shared.chain.own_signatures(number))? {
                bytes.push(1);
                bytes.extend(signature);
                number += 1;
            }
        }
        stream.write_all(&bytes).await?;
        stream.flush().await?;
    }
}
