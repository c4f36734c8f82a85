//! Every form of seek, and the status that each bad one gets.

use super::consortium::{Consortium, Dialect};
use super::envelope::Place::{At, Newest, Next, Oldest};
use super::envelope::{BEST_EFFORT, Draft, FAIL_IF_NOT_READY, HEADERS_ONLY, transactions};
use super::grpc::{Connection, Security};
use super::identity::{Identity, Request, unix_seconds};
use super::peer::{envelopes_in, number_of};
use super::protobuf::{bytes, bytes_in, number_in};
use crate::process::wait_until;

/// Makes blocks 1 to 3, with one envelope each.
fn make_three_blocks(consortium: &Consortium, gateway: &Connection) -> Vec<Vec<u8>> {
    let all = transactions(&consortium.admin, "block", 3);
    for count in 1..=3 {
        gateway.submit(&all[..count]);
        consortium.check_chain(gateway, &all[..count]);
    }
    all
}

#[test]
fn every_form_of_seek_gets_its_blocks_from_memory_and_from_the_ledger() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let (cluster, admin) = (consortium.init("--plain-clients"), &consortium.admin);
    let mut all = Vec::new();
    for _ in 0..2 {
        let party = cluster.start(1);
        let gateway = Connection::to(&cluster, 1, Security::Plain);
        if all.is_empty() {
            all = make_three_blocks(&consortium, &gateway);
        }
        for (start, stop, more, numbers, status) in [
            (Oldest, Newest, &b""[..], &[0, 1, 2, 3][..], 200),
            (Oldest, Oldest, b"", &[0], 200),
            (Newest, Newest, b"", &[3], 200),
            (At(2), Oldest, b"", &[2], 200),
            (At(1), At(2), BEST_EFFORT, &[1, 2], 200),
            (At(2), At(9), FAIL_IF_NOT_READY, &[2, 3], 404),
            (Next, Next, FAIL_IF_NOT_READY, &[], 404),
            (At(5), At(5), b"", &[], 404),
            (At(u64::MAX), At(u64::MAX), b"", &[], 404),
            (At(2), At(1), b"", &[], 400),
            (Next, Newest, b"", &[], 400),
        ] {
            let (blocks, found) = gateway.deliver(Draft::seek(admin, start, stop, more).signed());
            assert_eq!(Vec::from_iter(blocks.iter().map(|block| number_of(block))), numbers);
            assert_eq!(found, status, "{numbers:?}");
        }
        consortium.check_chain(&gateway, &all);

        let (blocks, _) =
            gateway.deliver(Draft::seek(admin, Oldest, Newest, HEADERS_ONLY).signed());
        assert!(blocks.len() == 4 && blocks[0] == consortium.genesis());
        for block in &blocks[1..] {
            assert!(envelopes_in(block).is_empty());
            consortium.check_signatures(block);
        }
        party.stop();
    }
}

#[test]
fn a_stream_takes_seek_after_seek_and_waits_for_the_next_block() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let (cluster, admin) = (consortium.init("--plain-clients"), &consortium.admin);
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    let mut call = gateway.call("Deliver");
    call.send(&Draft::seek(admin, Newest, Newest, b"").signed());
    call.send(&Draft::seek(admin, Next, Next, b"").signed());
    assert!(bytes_in(&call.receive().unwrap(), 2) == consortium.genesis());
    assert_eq!(number_in(&call.receive().unwrap(), 1), 200);

    let sent = transactions(admin, "awaited", 1);
    gateway.submit(&sent);
    assert_eq!(envelopes_in(bytes_in(&call.receive().unwrap(), 2)), sent);
    assert_eq!(number_in(&call.receive().unwrap(), 1), 200);
    call.send(&Draft::seek(admin, At(9), At(9), b"").signed());
    assert_eq!(number_in(&call.receive().unwrap(), 1), 404);
    assert_eq!(call.end(), 0);
}

#[test]
fn a_bad_seek_gets_its_status_and_no_block() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let Consortium { shop, admin, revoked, .. } = &consortium;
    let cluster = consortium.init("--plain-clients");
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    let from = |signer: &Identity| Draft::seek(signer, Oldest, Oldest, b"").signed();
    let (seek, peer) = (Draft::seek(admin, Oldest, Oldest, b""), || Request::in_unit("peer"));
    let at = |timestamp| Draft { timestamp, ..seek.clone() }.signed();
    let asking = |data| Draft { data, ..seek.clone() }.signed();
    let cases = [
        (from(&shop.issue(peer())), 200),
        (b"not protobuf".to_vec(), 400),
        (at(None), 400),
        (at(Some(unix_seconds() - 20 * 60)), 400),
        (at(Some(unix_seconds() + 20 * 60)), 400),
        (at(Some(1 << 63)), 400),
        (asking(b"\xff".to_vec()), 400),
        (asking(bytes(1, bytes(2, ""))), 400),
        (asking([bytes(1, ""), bytes(2, "")].concat()), 400),
        (asking(vec![0; 200_000]), 400),
        (Draft { channel: "bank", ..seek.clone() }.signed(), 404),
        (from(&shop.issue(Request::in_unit("client"))), 403),
        (from(&shop.impostor().issue(peer())), 403),
        (from(&shop.issue(peer().until(unix_seconds() - 60))), 403),
        (from(revoked), 403),
        (Draft { signer: revoked, ..seek.clone() }.signed(), 403),
        (seek.with_signature(b""), 403),
    ];
    for (case, (envelope, expected)) in cases.into_iter().enumerate() {
        let (blocks, status) = gateway.deliver(envelope);
        assert_eq!((blocks.len(), status), (usize::from(expected == 200), expected), "case {case}");
    }
}

#[test]
fn a_reader_is_cut_off_when_its_certificate_expires() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let cluster = consortium.init("--plain-clients");
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    // On a slow machine the certificate may end before the seek arrives.
    let admitted = (1..20).find_map(|seconds| {
        let end = unix_seconds() + seconds;
        let reader = consortium.shop.issue(Request::in_unit("peer").until(end));
        let mut call = gateway.call("Deliver");
        call.send(&Draft::seek(&reader, Oldest, At(u64::MAX), b"").signed());
        (number_in(&call.receive().unwrap(), 1) == 0).then_some((call, end))
    });
    let (mut call, end) = admitted.unwrap();
    wait_until("the certificate has expired", || unix_seconds() > end);
    gateway.submit(&transactions(&consortium.admin, "too late", 1));
    assert_eq!(number_in(&call.receive().unwrap(), 1), 403);
}

#[test]
fn a_gateway_without_its_nodes_is_unavailable_until_they_are_back() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let (cluster, admin) = (consortium.init("--plain-clients"), &consortium.admin);
    let mut process = cluster.start_with(1, "--only gateway");
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    let sent = transactions(admin, "patient", 2);
    assert_eq!(Vec::from_iter(gateway.broadcast(&sent).iter().map(|it| it.0)), [503]);
    assert_eq!(gateway.deliver(Draft::seek(admin, Next, Next, b"").signed()), (vec![], 503));
    assert_eq!(gateway.deliver(Draft::seek(admin, Oldest, Oldest, BEST_EFFORT).signed()).1, 200);

    let _nodes = cluster.start_with(1, "--only router,batcher,consenter,assembler");
    process.wait_for_log("reads the ledger again");
    gateway.submit(&sent);
    consortium.check_chain(&gateway, &sent);
    process.stop();
}
