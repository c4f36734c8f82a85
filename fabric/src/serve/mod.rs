//! The gRPC service `orderer.AtomicBroadcast`.
//!
//! A connection stays on one thread, which has its own `courier`.

mod broadcast;
mod call;
mod courier;
mod deliver;
mod grpc;
mod nap;
mod quota;
mod seek;

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::SendResponse;
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio::task::spawn_local;
use tokio::time::timeout;

use self::call::{Call, Caller};
pub(crate) use self::courier::Courier;
pub(crate) use self::deliver::REPLAYS;
use self::grpc::{Abort, Requests, Responses};
pub(crate) use self::nap::nap_if_flooded;
use self::quota::{Claim, Quota};
use crate::block::sha256;
use crate::link::{self, HANDSHAKE_TIMEOUT, in_time};
use crate::seats::Seat;
use crate::shared::Shared;

const STREAM_WINDOW_BYTES: u32 = 1 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 2 << 20;
/// A peer opens a stream for each transaction that it submits.
const MOST_STREAMS: u32 = 1024;
/// What a connection has of streams and of half-read messages without borrowing; the most that it
/// may have of the latter; and what all may borrow.
const OWN_STREAMS: usize = 16;
const OWN_PARTIAL_BYTES: usize = 128 << 10;
const MOST_PARTIAL_BYTES: usize = 32 << 20;
pub(crate) const POOLED_STREAMS: usize = 8192;
pub(crate) const POOLED_PARTIAL_BYTES: usize = 256 << 20;
const MOST_HEADER_BYTES: u32 = 16 << 10;
const MOST_SEEK_BYTES: usize = 128 << 10;
const TLS_READ_BYTES: usize = 32 << 10;

/// Serves a client's connection to its end.
pub(crate) async fn connection(
    shared: &Arc<Shared>,
    courier: &Rc<Courier>,
    tcp: std::net::TcpStream,
    seat: Arc<Seat>,
) {
    let Ok(address) = tcp.peer_addr() else { return };
    let serve = async {
        let tcp = TcpStream::from_std(tcp)?;
        link::configure(&tcp)?;
        let pool = shared.partial_messages.clone();
        let partial_messages = Quota::new(OWN_PARTIAL_BYTES, MOST_PARTIAL_BYTES, pool);
        let mut caller =
            Caller { seat: seat.clone(), partial_messages, address, tls_certificate_hash: None };
        let Some(acceptor) = &shared.tls else { return calls(shared, courier, caller, tcp).await };
        let tcp = BufReader::with_capacity(TLS_READ_BYTES, tcp);
        let stream = in_time(HANDSHAKE_TIMEOUT, acceptor.accept(tcp)).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
        caller.tls_certificate_hash = certificate.map(|certificate| sha256(certificate));
        calls(shared, courier, caller, stream).await
    };
    let evicted = "it had made no valid request, and a newer connection needed its place";
    let ending = tokio::select! {
        ending = serve => ending,
        () = seat.evicted.notified() => Err(io::Error::other(evicted)),
    };
    if let Err(cause) = ending {
        shared.log_refusal(format_args!("a connection from {address}"), cause);
    }
}

/// Fails only if the client does not speak HTTP/2.
async fn calls(
    shared: &Arc<Shared>,
    courier: &Rc<Courier>,
    caller: Caller,
    stream: impl AsyncRead + AsyncWrite + Unpin + 'static,
) -> io::Result<()> {
    // One type for plain and secured streams halves the code that is compiled.
    trait Stream: AsyncRead + AsyncWrite + Unpin {}
    impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}
    let handshake = h2::server::Builder::new()
        .initial_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(MOST_STREAMS)
        .max_header_list_size(MOST_HEADER_BYTES)
        // A window full of small envelopes, each in a frame of its own, is no attack.
        .data_frame_budget(8 * CONNECTION_WINDOW_BYTES as usize)
        .handshake::<Box<dyn Stream>, Bytes>(Box::new(stream));
    let mut connection = timeout(HANDSHAKE_TIMEOUT, handshake).await?.map_err(|cause| {
        io::Error::other(format!("{cause}; it may expect TLS, or not be a gRPC client"))
    })?;
    let streams = Quota::new(OWN_STREAMS, MOST_STREAMS as usize, shared.streams.clone());
    while let Some(Ok((request, respond))) = connection.accept().await {
        spawn_local(call(
            shared.clone(),
            courier.clone(),
            caller.clone(),
            streams.claim(),
            request,
            respond,
        ));
    }
    Ok(())
}

async fn call(
    shared: Arc<Shared>,
    courier: Rc<Courier>,
    caller: Caller,
    mut place: Claim,
    request: http::Request<RecvStream>,
    respond: SendResponse<Bytes>,
) {
    let Some(mut responses) = Responses::begin(respond) else { return };
    if !place.grow(1) {
        return responses.end(Err(Abort::TOO_MANY_CALLS)).await;
    }
    let (head, body) = request.into_parts();
    let envelope_bytes = shared.dialler.network.config().limits.transaction_size.bytes();
    let open = |limit_bytes| {
        let requests = Requests::new(body, limit_bytes, caller.partial_messages.claim());
        Call { shared, caller, requests }
    };
    let outcome = match head.uri.path() {
        "/orderer.AtomicBroadcast/Broadcast" => {
            broadcast::serve(&mut open(envelope_bytes), &mut responses, &courier).await
        }
        "/orderer.AtomicBroadcast/Deliver" => {
            deliver::serve(&mut open(MOST_SEEK_BYTES), &mut responses).await
        }
        _ => Err(Abort::NO_SUCH_METHOD),
    };
    responses.end(outcome).await;
}
