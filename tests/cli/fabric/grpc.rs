//! A gRPC client that blocks, and sends whatever bytes a test wants.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

use super::identity::Identity;
use super::protobuf::{all_in, bytes_in, number_in};
use crate::cluster::Cluster;

/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

type Failure = Box<dyn std::error::Error>;

#[derive(Clone, Copy)]
pub(super) enum Security<'a> {
    Plain,
    /// The root to trust, and the certificate to show.
    Tls(&'a Identity, Option<&'a Identity>),
}

pub(super) struct Connection {
    runtime: Runtime,
    sender: SendRequest<Bytes>,
}

impl Connection {
    #[track_caller]
    pub(super) fn to(cluster: &Cluster, party: usize, security: Security<'_>) -> Self {
        Self::try_to(cluster, party, security).unwrap()
    }

    /// Succeeds once the gateway has answered a ping.
    pub(super) fn try_to(
        cluster: &Cluster,
        party: usize,
        security: Security<'_>,
    ) -> Result<Self, Failure> {
        let gateways = cluster.network().config().fabric.clone().unwrap().gateways;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let sender = runtime.block_on(async {
            let tcp = TcpStream::connect(&gateways[party - 1].addresses[0]).await?;
            tcp.set_nodelay(true)?;
            let Security::Tls(root, own) = security else { return handshake(Box::new(tcp)).await };
            let connector = tokio_rustls::TlsConnector::from(Arc::new(tls_config(root, own)?));
            handshake(Box::new(connector.connect("127.0.0.1".try_into()?, tcp).await?)).await
        })?;
        Ok(Self { runtime, sender })
    }

    pub(super) fn call(&self, method: &str) -> Call<'_> {
        let request = http::Request::post(format!("http://arma/orderer.AtomicBroadcast/{method}"));
        let request = request.header("content-type", "application/grpc").body(()).unwrap();
        let mut sender = self.wait(self.sender.clone().ready()).unwrap();
        let (head, requests) = sender.send_request(request, false).unwrap();
        Call { connection: self, requests, head, body: None, unread: Vec::new() }
    }

    /// Sends all on one stream, and gives each response's status and info.
    #[track_caller]
    pub(super) fn broadcast(&self, envelopes: &[Vec<u8>]) -> Vec<(u64, String)> {
        let responses = self.call("Broadcast").exchange(envelopes).into_iter();
        let read =
            |it: Vec<u8>| (number_in(&it, 1), String::from_utf8_lossy(bytes_in(&it, 2)).into());
        responses.map(read).collect()
    }

    #[track_caller]
    pub(super) fn submit(&self, envelopes: &[Vec<u8>]) {
        assert_eq!(self.broadcast(envelopes), vec![(200, String::new()); envelopes.len()]);
    }

    /// The blocks for one seek, and the status after them.
    #[track_caller]
    pub(super) fn deliver(&self, seek: Vec<u8>) -> (Vec<Vec<u8>>, u64) {
        let mut responses = self.call("Deliver").exchange(&[seek]);
        let status = number_in(&responses.pop().unwrap(), 1);
        (responses.iter().map(|response| all_in(response, 2)[0].to_vec()).collect(), status)
    }

    fn wait<T>(&self, task: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { tokio::time::timeout(PATIENCE, task).await }).unwrap()
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

async fn handshake(stream: Box<dyn Stream>) -> Result<SendRequest<Bytes>, Failure> {
    let (sender, mut connection) = h2::client::handshake(stream).await?;
    let mut pings = connection.ping_pong().unwrap();
    tokio::spawn(connection);
    pings.ping(h2::Ping::opaque()).await?;
    Ok(sender)
}

fn tls_config(root: &Identity, own: Option<&Identity>) -> Result<ClientConfig, Failure> {
    #[allow(deprecated, reason = "the only provider that is built")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut roots = RootCertStore::empty();
    roots.add(root.certificate.der().clone())?;
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = builder.with_root_certificates(roots);
    let Some(own) = own else { return Ok(builder.with_no_client_auth()) };
    let key = PrivateKeyDer::try_from(own.key.serialize_der())?;
    Ok(builder.with_client_auth_cert(vec![own.certificate.der().clone()], key)?)
}

pub(super) struct Call<'a> {
    connection: &'a Connection,
    requests: SendStream<Bytes>,
    head: ResponseFuture,
    body: Option<RecvStream>,
    unread: Vec<u8>,
}

impl Call<'_> {
    pub(super) fn send(&mut self, message: &[u8]) {
        self.send_raw([&[0][..], &(message.len() as u32).to_be_bytes(), message].concat());
    }

    pub(super) fn send_raw(&mut self, bytes: Vec<u8>) {
        self.requests.send_data(bytes.into(), false).unwrap();
    }

    pub(super) fn close(&mut self) {
        self.requests.send_data(Bytes::new(), true).unwrap();
    }

    /// `None` once the gateway has sent its last.
    pub(super) fn receive(&mut self) -> Option<Vec<u8>> {
        let body = self
            .body
            .get_or_insert_with(|| self.connection.wait(&mut self.head).unwrap().into_body());
        loop {
            let length = self.unread.get(1..5).map(|it| u32::from_be_bytes(it.try_into().unwrap()));
            if let Some(end) =
                length.map(|it| 5 + it as usize).filter(|end| *end <= self.unread.len())
            {
                return Some(self.unread.drain(..end).skip(5).collect());
            }
            let chunk = self.connection.wait(body.data())?.unwrap();
            body.flow_control().release_capacity(chunk.len()).unwrap();
            self.unread.extend(chunk);
        }
    }

    /// Expects no more responses, and gives the gRPC status.
    #[track_caller]
    pub(super) fn end(mut self) -> u16 {
        assert_eq!(self.receive(), None);
        let trailers = self.connection.wait(self.body.unwrap().trailers()).unwrap().unwrap();
        trailers["grpc-status"].to_str().unwrap().parse().unwrap()
    }

    #[track_caller]
    fn exchange(mut self, requests: &[Vec<u8>]) -> Vec<Vec<u8>> {
        requests.iter().for_each(|request| self.send(request));
        self.close();
        let responses = std::iter::from_fn(|| self.receive()).collect();
        assert_eq!(self.end(), 0);
        responses
    }
}
