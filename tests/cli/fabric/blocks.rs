//! The chain that four parties' gateways make together.

use std::fs;

use super::consortium::{Consortium, Dialect, sha256};
use super::envelope::{Draft, Place, transactions};
use super::grpc::{Connection, Security};
use super::identity::{Identity, Request};
use super::peer::envelopes_in;
use super::protobuf::bytes;
use crate::fixtures;

#[test]
fn all_parties_deliver_one_signed_chain_with_each_envelope_once() {
    let consortium = Consortium::new(Dialect::Classic, 4);
    let cluster = consortium.init("");
    let _up = cluster.up();
    let security = Security::Tls(&consortium.tls_root, None);
    let gateways = [1, 2, 3, 4].map(|party| Connection::to(&cluster, party, security));
    assert!(Connection::try_to(&cluster, 1, Security::Plain).is_err());

    let mut all = transactions(&consortium.admin, "to all", 300);
    all.push(Draft::transaction(&consortium.admin, vec![7; 250_000]).signed());
    gateways.iter().for_each(|gateway| gateway.submit(&all));
    consortium.check_chain(&gateways[0], &all);
    // A repeat is a success, and is not ordered again before what comes after it.
    gateways.iter().for_each(|gateway| gateway.submit(&all[..50]));
    let to_one = transactions(&consortium.admin, "to one", 10);
    gateways[3].submit(&to_one);
    all.extend(to_one);

    let chains = gateways.each_ref().map(|gateway| consortium.check_chain(gateway, &all));
    assert!(chains.iter().all(|chain| *chain == chains[0]));
}

#[test]
fn fabric_x_is_served_over_mutual_tls_and_with_certificate_ids() {
    let consortium = Consortium::new(Dialect::X, 4);
    let cluster = consortium.init("--fabric-mutual-tls");
    let _up = cluster.up();
    let (root, admin) = (&consortium.tls_root, &consortium.admin);
    let own = root.issue(Request::in_unit("tls"));
    let foreign = Identity::root("").issue(Request::in_unit("tls"));
    for shown in [None, Some(&foreign)] {
        assert!(Connection::try_to(&cluster, 1, Security::Tls(root, shown)).is_err());
    }

    let gateways =
        [1, 2, 3, 4].map(|it| Connection::to(&cluster, it, Security::Tls(root, Some(&own))));
    let id = hex::encode(sha256(admin.certificate.der()));
    let creator = [bytes(1, admin.msp), bytes(3, id)].concat();
    let mut all = transactions(admin, "whole certificate", 50);
    all.push(Draft { creator, kind: 0, ..Draft::transaction(admin, "id alone") }.signed());
    gateways.iter().for_each(|gateway| gateway.submit(&all));

    let seek = Draft::seek(admin, Place::Oldest, Place::At(u64::MAX), b"");
    let bound_to = |to: &Identity| Draft { tls_hash: sha256(to.certificate.der()), ..seek.clone() };
    assert_eq!(gateways[1].deliver(seek.signed()), (vec![], 400));
    assert_eq!(gateways[1].deliver(bound_to(&foreign).signed()), (vec![], 400));
    consortium.check_chain_with(bound_to(&own), &gateways[1], &all);
}

#[test]
fn the_chain_outlives_a_killed_party_a_restart_of_all_and_a_lost_index() {
    let consortium = Consortium::new(Dialect::Classic, 4);
    let cluster = consortium.init("--plain-clients");
    let connect = |party| Connection::to(&cluster, party, Security::Plain);
    let mut all = Vec::new();
    let mut submit = |label, parties: &[usize]| {
        let more = transactions(&consortium.admin, label, 200);
        parties.iter().for_each(|party| connect(*party).submit(&more));
        all.extend(more);
        all.clone()
    };
    let [first, others @ ..] = [1, 2, 3, 4].map(|party| cluster.start(party));
    consortium.check_chain(&connect(1), &submit("four", &[1, 2, 3, 4]));

    drop(first);
    let before = consortium.check_chain(&connect(2), &submit("three", &[2, 3, 4]));

    drop(others);
    let key = cluster.path("net/party-1/fabric/signer.key");
    fs::rename(&key, cluster.path("signer.key")).unwrap();
    cluster.arma("check net/party-1 --no-disk").fails_saying(&["remedy for fabric"]);
    fs::rename(cluster.path("signer.key"), key).unwrap();
    let index = |party| cluster.path(&format!("net/party-{party}/data/gateway/blocks.index"));
    fs::remove_file(index(3)).unwrap();
    let _parties = [1, 2, 3, 4].map(|party| cluster.start(party));
    let all = submit("again", &[1, 2, 3, 4]);
    for party in 1..=4 {
        let chain = consortium.check_chain(&connect(party), &all);
        assert!(chain.starts_with(&before), "party {party} has another chain");
        let kept = cluster.files(&format!("net/party-{party}/data/gateway"));
        assert_eq!(kept, [index(party)]);
        assert!(fs::metadata(index(party)).unwrap().len() < 400 * chain.len() as u64);
    }
}

/// ECDSA never signs alike twice, so equal blocks show that the stored index was read.
#[test]
fn a_stored_channel_serves_its_blocks_as_they_were_signed_and_grows() {
    let (cluster, anyone) = (fixtures::copy("channel"), Identity::root("Shop"));
    let stored = cluster.text("blocks.txt");
    let stored = Vec::from_iter(stored.lines().map(|line| hex::decode(line).unwrap()));
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    let later = transactions(&anyone, "later", 1);
    gateway.submit(&later);

    let seek = Draft::seek(&anyone, Place::At(1), Place::At(4), b"");
    let (blocks, status) = gateway.deliver(seek.signed());
    assert!(status == 200 && blocks[..3] == stored);
    assert_eq!(envelopes_in(&blocks[3]), later);
}
