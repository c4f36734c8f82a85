//! The status that each kind of envelope gets.

use super::consortium::{ABSOLUTE_MAX_BYTES, Consortium, Dialect};
use super::envelope::{Draft, Place, transactions};
use super::grpc::{Connection, Security};
use super::identity::{Identity, Request, unix_seconds};
use super::protobuf::{bytes, number, number_in};

/// Envelopes that no network takes, each with its status and a phrase of its info.
fn ill_formed(consortium: &Consortium) -> Vec<(Vec<u8>, u64, &'static str)> {
    let draft = Draft::transaction(&consortium.admin, "x");
    let (payload, good) = (draft.payload(), draft.signed());
    let signature = consortium.admin.sign(&payload, false);
    let of_kind = |kind| Draft { kind, ..draft.clone() }.signed();
    vec![
        (Vec::new(), 400, "canonical"),
        (b"not protobuf".to_vec(), 400, "canonical"),
        (bytes(1, &payload), 400, "canonical"),
        ([bytes(2, &signature), bytes(1, &payload)].concat(), 400, "canonical"),
        ([good, number(3, 1)].concat(), 400, "canonical"),
        ([bytes(1, bytes(2, "no header")), bytes(2, &signature)].concat(), 400, "header"),
        (of_kind(1), 400, "CONFIG"),
        (of_kind(2), 400, "config updates"),
        (of_kind(4), 400, "ORDERER_TRANSACTION"),
        (of_kind(1 << 32 | 1), 400, "malformed"),
        (Draft { data: vec![0; ABSOLUTE_MAX_BYTES], ..draft }.signed(), 400, "larger"),
    ]
}

/// Envelopes that only a network with `--unsigned` takes.
fn unauthorised(consortium: &Consortium) -> Vec<(Vec<u8>, u64, &'static str)> {
    let Consortium { shop, shop_root, admin, revoked, .. } = consortium;
    let from = |signer: &Identity| Draft::transaction(signer, "x").signed();
    let (draft, client) = (Draft::transaction(admin, "x"), || Request::in_unit("client"));
    let unknown_id = [bytes(1, "Shop"), bytes(3, "00")].concat();
    vec![
        (Draft { channel: "bank", ..draft.clone() }.signed(), 400, "another channel"),
        (from(&shop.issue(client().until(unix_seconds() - 60))), 400, "expired"),
        (from(&Identity::root("Bank").issue(client())), 403, "not among the channel's"),
        (from(&shop.impostor().issue(client())), 403, "does not chain"),
        (from(&shop_root.issue(client())), 403, "does not chain"),
        (from(&admin.issue(client())), 403, "does not chain"),
        (from(shop), 403, "a CA's"),
        (from(revoked), 403, "revoked"),
        (from(&shop.issue(Request::in_unit("guest"))), 403, "node units"),
        (from(&shop.issue(Request::in_unit("peer"))), 403, "/Channel/Writers"),
        (Draft { creator: b"\xff".to_vec(), ..draft.clone() }.signed(), 403, "malformed"),
        (Draft { creator: unknown_id, ..draft.clone() }.signed(), 403, "certificate id"),
        (Draft { signer: revoked, ..draft.clone() }.signed(), 403, "signature"),
        (draft.with_signature(&admin.sign(&draft.payload(), true)), 403, "signature"),
    ]
}

#[test]
fn each_bad_envelope_gets_its_status_which_ends_a_classic_stream() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let cluster = consortium.init("--plain-clients");
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    let keys = [&rcgen::PKCS_ECDSA_P256_SHA256, &rcgen::PKCS_ED25519];
    let clients = keys.map(|key| consortium.shop.issue(Request::in_unit("client").with_key(key)));
    let good = clients.each_ref().map(|client| Draft::transaction(client, "good").signed());

    for (envelope, status, phrase) in [ill_formed(&consortium), unauthorised(&consortium)].concat()
    {
        let responses = gateway.broadcast(&[good[0].clone(), envelope, good[0].clone()]);
        assert_eq!(Vec::from_iter(responses.iter().map(|it| it.0)), [200, status], "{phrase}");
        assert!(responses[1].1.contains(phrase), "{responses:?} lacks {phrase:?}");
    }
    gateway.submit(&good);
    consortium.check_chain(&gateway, &good);
}

#[test]
fn a_fabric_x_stream_goes_on_after_a_bad_envelope_and_answers_in_order() {
    let consortium = Consortium::new(Dialect::X, 1);
    let cluster = consortium.init("--plain-clients");
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    let bad = [ill_formed(&consortium), unauthorised(&consortium)].concat();
    let good = transactions(&consortium.admin, "good", bad.len());

    let pairs = bad.into_iter().zip(good.clone());
    let (sent, expected): (Vec<_>, Vec<_>) =
        pairs.flat_map(|((bad, status, _), good)| [(bad, status), (good, 200)]).unzip();
    assert_eq!(Vec::from_iter(gateway.broadcast(&sent).iter().map(|it| it.0)), expected);
    consortium.check_chain(&gateway, &good);
}

#[test]
fn an_unsigned_network_checks_form_but_neither_identity_nor_channel() {
    let consortium = Consortium::new(Dialect::X, 1);
    let cluster = consortium.init("--plain-clients --unsigned");
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    for (envelope, status, phrase) in ill_formed(&consortium) {
        assert_eq!(gateway.broadcast(&[envelope])[0].0, status, "{phrase}");
    }
    let mut taken = Vec::from_iter(unauthorised(&consortium).into_iter().map(|case| case.0));
    // More than a stream's window, and than a frame's count.
    let draft = Draft { creator: Vec::new(), ..Draft::transaction(&consortium.admin, "") };
    let tiny =
        |at: u32| Draft { data: at.to_le_bytes().into(), ..draft.clone() }.with_signature(b"s");
    taken.extend((0..40_000).map(tiny));
    gateway.submit(&taken);

    let seek = Draft::seek(&consortium.revoked, Place::Oldest, Place::At(u64::MAX), b"");
    consortium.check_chain_with(Draft { channel: "arma", ..seek }, &gateway, &taken);
}

#[test]
fn what_is_not_grpc_s_framing_ends_only_its_own_call() {
    let consortium = Consortium::new(Dialect::Classic, 1);
    let cluster = consortium.init("--plain-clients");
    let _party = cluster.start(1);
    let gateway = Connection::to(&cluster, 1, Security::Plain);
    assert_eq!(gateway.call("Other").end(), 12);
    for (raw, code) in [(&b"\x01\0\0\0\x01x"[..], 12), (b"\0\0\0\0\x09short", 13)] {
        let mut call = gateway.call("Broadcast");
        call.send_raw(raw.to_vec());
        call.close();
        assert_eq!(call.end(), code);
    }
    let mut call = gateway.call("Broadcast");
    call.send_raw(b"\0\xff\xff\xff\xff".to_vec());
    assert_eq!(number_in(&call.receive().unwrap(), 1), 400);
    gateway.submit(&transactions(&consortium.admin, "good", 1));
}
