use std::io::Read;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use arma_client::{Client, SubmitOptions};
use arma_wire::{Endpoint, Network, SecretKey, tls};
use rustls::server::ServerSessionMemoryCache;
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::mock::{Conduct, Mock, wait_until};

#[test]
fn an_idle_sender_dials_a_dead_router_again() {
    let mock = Mock::new();
    mock.set(&[1], Conduct::Dead);
    let _sender = mock.client.sender(SubmitOptions::default()).unwrap();
    wait_until(|| mock.dials_of(&mock.config().parties[0].routers[0]) >= 3);
}

#[test]
fn a_node_that_sends_tls_tickets_loses_its_link() {
    let [node_key, client_key] = [100, 101].map(|seed| SecretKey::from_seed([seed; 32]));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut config = Mock::new().config();
    config.parties.truncate(1);
    config.parties[0].assemblers[0] =
        Endpoint { address: listener.local_addr().unwrap().to_string(), key: node_key.public() };
    (config.clients.tls, config.clients.keys) = (true, vec![client_key.public()]);

    let mut server = ServerConfig::clone(&tls::listener(&node_key).unwrap());
    (server.send_tls13_tickets, server.session_storage) = (2, ServerSessionMemoryCache::new(8));
    let node = std::thread::spawn(move || {
        let session = ServerConnection::new(Arc::new(server)).unwrap();
        let mut stream = StreamOwned::new(session, listener.accept().unwrap().0);
        stream.read_to_end(&mut Vec::new()).ok();
    });
    let client = Client::new(Arc::new(Network::new(config).unwrap()), client_key);
    let mut status = client.status(Duration::from_secs(60)).unwrap();
    let fault = status.parties.remove(0).answer.unwrap_err();
    assert!(fault.contains("TLS ticket"), "{fault}");
    node.join().unwrap();
}
