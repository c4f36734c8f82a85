//! A connection to one of a test cluster's nodes that says whatever the test wants.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use arma_wire::frame::{Decoder, Limit};
use arma_wire::message::{Goodbye, Hello, Version};
use arma_wire::{Message, Network, NodeId, SecretKey, tls};
use rustls::{ClientConnection, Stream};

use crate::process::PATIENCE;

pub(crate) struct Caller {
    tcp: TcpStream,
    tls: Option<ClientConnection>,
    decoder: Decoder,
}

pub(crate) fn hello(network: &Network, node: Option<NodeId>) -> Message {
    let config = network.config_number();
    Message::Hello(Hello { version: Version::V1.number(), network: network.id(), node, config })
}

impl Caller {
    /// Without a key the link is plain.
    pub(crate) fn dial(network: &Network, to: NodeId, key: Option<&SecretKey>) -> Self {
        let endpoint = network.endpoint(to).unwrap();
        let tcp = TcpStream::connect(&endpoint.address).unwrap();
        tcp.set_read_timeout(Some(PATIENCE)).unwrap();
        let config = key.map(|key| tls::dialler(key, endpoint.key).unwrap());
        let tls = config.map(|config| ClientConnection::new(config, tls::any_name()).unwrap());
        Self { tcp, tls, decoder: Decoder::new(Limit::from_nodes(network)) }
    }

    /// Says `Hello`, and expects `Welcome`.
    #[track_caller]
    pub(crate) fn greet(mut self, network: &Network, as_node: Option<NodeId>) -> Self {
        self.send(&hello(network, as_node));
        let answer = self.receive();
        assert!(matches!(answer, Some(Message::Welcome(_))), "{answer:?}");
        self
    }

    #[track_caller]
    pub(crate) fn send(&mut self, message: &Message) {
        assert!(self.write(&message.to_frame().to_vec()));
    }

    /// `false` if the node has hung up.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> bool {
        let Some(tls) = &mut self.tls else { return self.tcp.write_all(bytes).is_ok() };
        let mut stream = Stream::new(tls, &mut self.tcp);
        stream.write_all(bytes).and_then(|()| stream.flush()).is_ok()
    }

    /// For a node that may stop reading. It looks whether to `give_up` after each such `wait`, and says
    /// whether all was written.
    pub(crate) fn write_unless(
        &mut self,
        mut bytes: &[u8],
        wait: Duration,
        give_up: impl Fn() -> bool,
    ) -> bool {
        self.tcp.set_write_timeout(Some(wait)).unwrap();
        let tls = self.tls.as_mut().expect("a node's link has TLS");
        while !bytes.is_empty() || tls.wants_write() {
            bytes = &bytes[tls.writer().write(bytes).unwrap()..];
            match tls.write_tls(&mut self.tcp) {
                Err(error) if error.kind() != std::io::ErrorKind::WouldBlock || give_up() => {
                    return false;
                }
                _ => {}
            }
        }
        true
    }

    pub(crate) fn end_writing(&self) {
        // The node may have hung up first.
        self.tcp.shutdown(Shutdown::Write).ok();
    }

    /// `None` once the node has hung up.
    #[track_caller]
    pub(crate) fn receive(&mut self) -> Option<Message> {
        loop {
            if let Some(message) = self.decoder.message().unwrap() {
                return Some(message);
            }
            let read = match &mut self.tls {
                Some(tls) => Stream::new(tls, &mut self.tcp).read(self.decoder.space()),
                None => self.tcp.read(self.decoder.space()),
            };
            match read {
                Ok(count @ 1..) => self.decoder.filled(count),
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                    panic!("the node neither spoke nor hung up")
                }
                _ => return None,
            }
        }
    }

    /// Expects a `Goodbye` with `phrase` in its reason, and then the end of the link.
    #[track_caller]
    pub(crate) fn expect_goodbye(mut self, phrase: &str) -> Goodbye {
        let answer = self.receive();
        let Some(Message::Goodbye(goodbye)) = answer else { panic!("{answer:?} is no Goodbye") };
        assert!(goodbye.reason.contains(phrase), "{:?} lacks {phrase:?}", goodbye.reason);
        assert_eq!(self.receive(), None);
        goodbye
    }
}
