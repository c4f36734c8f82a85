//! `arma init --fabric`, and what the other commands do on such a network.

use std::fs;

use rustls::pki_types::CertificateRevocationListDer;
use rustls::pki_types::pem::PemObject;

use super::consortium::{Consortium, Dialect};
use super::envelope::{Draft, transactions};
use super::grpc::{Connection, Security};
use super::identity::Request;
use crate::cluster::Cluster;

#[test]
fn gateways_listen_where_the_genesis_block_says_and_status_shows_it() {
    let (cluster, mut consortium) = (Cluster::empty(), Consortium::new(Dialect::Classic, 2));
    let listed = format!("127.0.0.1:{}", cluster.base_port() + 150);
    consortium.endpoints = vec![listed.clone(), "far.example:7050".to_owned()];
    let init = cluster.arma(&consortium.write_in(&cluster));
    let printed = init.exits(0, &["look for party 2 at \"far.example:7050\""]).stdout;
    assert!(printed.contains("\"shop\", for Fabric 3, over TLS"), "{printed}");

    let _up = cluster.up();
    let parties = &cluster.status()["parties"];
    assert_eq!(parties[0]["fabric"], listed);
    let second = parties[1]["fabric"].as_str().unwrap();
    let port: u16 = second.strip_prefix("127.0.0.1:").unwrap().parse().unwrap();
    assert!((1..200).contains(&(port - cluster.base_port())));
    assert!(cluster.arma("status net/client").succeeds().contains(second));
}

#[test]
fn init_warns_of_a_tls_certificate_that_the_channel_s_authorities_did_not_issue() {
    let (cluster, consortium) = (Cluster::empty(), Consortium::new(Dialect::Classic, 2));
    let init = consortium.write_in(&cluster);
    let stranger = consortium.tls_root.impostor().issue(Request::in_unit("tls"));
    fs::write(cluster.path("orderer2/tls/server.crt"), stranger.certificate.pem()).unwrap();
    fs::write(cluster.path("orderer2/tls/server.key"), stranger.key.serialize_pem()).unwrap();
    let warned = cluster.arma(&init).exits(0, &["certificate of party 2", "--fabric-tls"]).stderr;
    assert!(!warned.contains("certificate of party 1"), "{warned}");
}

#[test]
fn init_names_what_is_wrong_and_writes_nothing() {
    let (cluster, mut consortium) = (Cluster::empty(), Consortium::new(Dialect::X, 4));
    let init = consortium.write_in(&cluster);
    let fails = |init: &str, phrase| {
        cluster.arma(init).fails_saying(&[phrase]);
        assert!(!cluster.path("net").exists());
    };
    fails(&init.replace(",orderer4/msp", ""), "4 consenters, and 3 MSP folders");
    fails(&init.replace("orderer4", "orderer1"), "each party needs its own");
    fails(&init.replace("orderer4/msp", "orderer4"), "orderer's own MSP folder");
    fails(&init.replace("genesis.block", "orderer1/tls/server.crt"), "not a Fabric block");
    fails(&format!("{init} --fabric-addresses a:1,a:1,b:1,c:1"), "the same address");
    fails(&format!("{init} --fabric-addresses a,b,c,d"), "write it like");
    cluster.arma(&format!("{init} --parties 7")).exits(2, &["--parties"]);
    cluster.arma("init net --fabric genesis.block").exits(2, &["--fabric-msp"]);

    let copy = |from, to| fs::copy(cluster.path(from), cluster.path(to)).unwrap();
    copy("orderer1/tls/server.key", "orderer4/tls/server.key");
    fails(&init, "do not go together");
    fs::remove_file(cluster.path("orderer2/tls/server.crt")).unwrap();
    fails(&init, "--plain-clients");
    copy("orderer1/tls/server.key", "orderer1/msp/keystore/priv_sk");
    fails(&init, "no key here is that of a consenter");

    let mut damaged = consortium.genesis();
    damaged[500] ^= 1;
    fs::write(cluster.path("genesis.block"), damaged).unwrap();
    fails(&init, "does not match its hash");
    consortium.quorum = 4;
    fails(&consortium.write_in(&cluster), "BlockValidation");

    // The list now claims to be signed over SHA-512.
    let mut list =
        CertificateRevocationListDer::from_pem_slice(&consortium.revocation_list).unwrap().to_vec();
    let at = list.windows(8).rposition(|it| it == b"\x2a\x86\x48\xce\x3d\x04\x03\x02").unwrap();
    list[at + 7] = 4;
    consortium.revocation_list = list;
    fails(&consortium.write_in(&cluster), "revocation list");
}

#[test]
fn a_party_starts_only_with_its_own_genesis_block_and_keys() {
    let cluster = Consortium::new(Dialect::Classic, 2).init("");
    let path = |party, name| cluster.path(&format!("net/party-{party}/fabric/{name}"));
    let another = Consortium::new(Dialect::Classic, 2).genesis();
    for (name, wrong, phrase) in [
        ("genesis.block", another, "not the genesis block"),
        ("signer.key", fs::read(path(2, "signer.key")).unwrap(), "consenter 10"),
        ("gateway.key", fs::read(path(2, "gateway.key")).unwrap(), "not the key"),
        ("gateway.toml", b"version = 1\ncpus = \"1023\"".to_vec(), "this process may use"),
    ] {
        let right = fs::read(path(1, name)).unwrap();
        fs::write(path(1, name), wrong).unwrap();
        cluster.arma("run net/party-1").fails_saying(&[name, phrase]);
        cluster.arma("check net/party-1 --no-disk").fails_saying(&["fabric"]);
        fs::write(path(1, name), right).unwrap();
    }
    let native = Cluster::init("--parties 1");
    native.arma("run net/party-1 --only gateway").exits(2, &["--fabric"]);
}

#[test]
fn arma_s_own_commands_work_on_envelopes_and_change_no_party() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let cluster = consortium.init("--plain-clients");
    let party = cluster.start(1);
    let sent = transactions(&consortium.admin, "native", 1);
    let foreign = Draft { channel: "bank", ..Draft::transaction(&consortium.admin, "x") }.signed();
    fs::write(cluster.path("good"), hex::encode(&sent[0])).unwrap();
    fs::write(cluster.path("bad"), hex::encode(foreign)).unwrap();
    cluster.arma("submit net/client bad --format hex").fails_saying(&["envelope"]);
    cluster.arma("submit net/client good --format hex --wait").succeeds();
    consortium.check_chain(&Connection::to(&cluster, 1, Security::Plain), &sent);
    assert_eq!(
        cluster.arma("read net/client --format hex").succeeds().trim(),
        cluster.text("good")
    );

    cluster.arma("reconfigure net --add-party").fails_saying(&["Fabric", "fixed"]);
    assert!(!cluster.path("net/party-2").exists());
    party.stop();
    cluster.arma("verify net/party-1").succeeds();
}
