//! What a faulty party cannot get into the chain.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;

use arma_wire::message::Origin;
use arma_wire::message::{Parcel, Submit};
use arma_wire::{BlockNumber, Message, PartyId, SecretKey, ShardId, Transactions, tls};
use rustls::{ServerConnection, StreamOwned};

use super::consortium::{Consortium, Dialect};
use super::envelope::{Draft, FAIL_IF_NOT_READY, Place, transactions};
use super::grpc::{Connection, Security};
use super::protobuf::number;
use crate::caller::Caller;
use crate::cluster::Cluster;
use crate::process::wait_until;

fn key_in(cluster: &Cluster, file: &str) -> SecretKey {
    SecretKey::from_file(&fs::read(cluster.path(file)).unwrap()).unwrap()
}

/// A batcher trusts its own router. So a test with that router's key makes a real primary propose
/// anything, and sign a share for it.
fn primary_is_deposed_for(flags: &str, poison: impl Fn(&Consortium) -> Vec<u8>) {
    let consortium = Consortium::new(Dialect::Classic, 4);
    let cluster = consortium.init(&format!("--plain-clients --shards 1 {flags}"));
    let _faulty = cluster.start_with(1, "--only batcher,consenter,assembler");
    let _correct = [2, 3, 4].map(|party| cluster.start(party));
    let gateways = [2, 3, 4].map(|party| Connection::to(&cluster, party, Security::Plain));

    let (network, party) = (cluster.network(), PartyId(1));
    let key = key_in(&cluster, "net/party-1/keys/router-0.key");
    let batcher = Caller::dial(&network, party.batcher(ShardId(0)), Some(&key));
    let mut batcher = batcher.greet(&network, Some(party.router(0)));
    let submit = Submit { frame: 1, since: BlockNumber(0) };
    let parcel = Parcel {
        submit,
        config: network.config_number(),
        origin: Origin::Client(None),
        is_busy: false,
    };
    batcher.send(&Message::Parcels(vec![(parcel, Transactions::from_iter([poison(&consortium)]))]));
    wait_until("party 1 is deposed", || cluster.status()["shards"][0]["term"].as_u64() > Some(0));

    let good = transactions(&consortium.admin, "good", 5);
    gateways.iter().for_each(|gateway| gateway.submit(&good));
    consortium.check_chain(&gateways[0], &good);
}

#[test]
fn a_primary_cannot_order_an_envelope_with_trailing_bytes() {
    primary_is_deposed_for("--unsigned", |consortium| {
        [Draft::transaction(&consortium.admin, "x").signed(), number(3, 1)].concat()
    });
}

#[test]
fn a_primary_cannot_order_a_config() {
    primary_is_deposed_for("--unsigned", |consortium| {
        Draft { kind: 1, ..Draft::transaction(&consortium.admin, "x") }.signed()
    });
}

#[test]
fn a_primary_cannot_order_an_envelope_of_another_channel() {
    primary_is_deposed_for("", |consortium| {
        Draft { channel: "bank", ..Draft::transaction(&consortium.admin, "x") }.signed()
    });
}

#[test]
fn a_primary_cannot_order_a_revoked_client_s_envelope() {
    primary_is_deposed_for("", |consortium| Draft::transaction(&consortium.revoked, "x").signed());
}

#[test]
fn a_gateway_s_false_signature_completes_no_quorum() {
    let consortium = Consortium::new(Dialect::Classic, 4);
    let cluster = consortium.init("--plain-clients --shards 1");
    let liar = cluster.network().config().fabric.clone().unwrap().gateways.remove(3);
    let listener = TcpListener::bind(&liar.link.address).unwrap();
    let config = tls::listener(&key_in(&cluster, "net/party-4/fabric/gateway.key")).unwrap();
    // It ends with the process.
    std::thread::spawn(move || {
        for tcp in listener.incoming().flatten() {
            let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).unwrap(), tcp);
            let _ = stream.read_exact(&mut [0; 44]).and_then(|()| stream.write_all(&[1; 65]));
        }
    });
    let [mut first, _second] = [1, 2].map(|party| cluster.start(party));
    let _nodes = cluster.start_with(3, "--only router,batcher,consenter,assembler");

    let gateway = Connection::to(&cluster, 1, Security::Plain);
    let sent = transactions(&consortium.admin, "good", 1);
    gateway.submit(&sent);
    first.wait_for_log("party 4's gateway sent a false signature on block 1");
    let seek = |more| Draft::seek(&consortium.admin, Place::At(1), Place::At(1), more).signed();
    assert_eq!(gateway.deliver(seek(FAIL_IF_NOT_READY)), (vec![], 404));

    let _third = cluster.start_with(3, "--only gateway");
    let (blocks, _) = gateway.deliver(seek(b""));
    assert_eq!(consortium.check_signatures(&blocks[0]), [10, 11, 12].into());
}
