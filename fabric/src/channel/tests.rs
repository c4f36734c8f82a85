//! Genesis blocks and certificates from Fabric's own tools; see `samples/README.md`.

use super::*;
use crate::proto::config::{ConfigPolicy, Named, OutOf, Rule, RuleKind, SignaturePolicy};

const CLASSIC: &[u8] = include_bytes!("../../samples/fabric-3.block");
const X: &[u8] = include_bytes!("../../samples/fabric-x.block");
const ADMIN: &[u8] = include_bytes!("../../samples/shop-admin.pem");
const PEER: &[u8] = include_bytes!("../../samples/shop-peer.pem");

fn identity(msp_id: &str, pem: &[u8]) -> Identity {
    Identity { msp_id: msp_id.into(), certificate: pem.into(), certificate_id: String::new() }
}

#[test]
fn both_tools_blocks_give_their_dialect_consenters_and_endpoints() {
    for (file, dialect, id, second) in [
        (CLASSIC, Dialect::Classic, "shop", &["127.0.0.1:7052"][..]),
        (X, Dialect::X, "arma", &["127.0.0.1:7201", "127.0.0.1:7203"]),
    ] {
        let channel = Channel::from_genesis(file).unwrap();
        assert_eq!((channel.dialect, channel.id.as_str()), (dialect, id));
        assert_eq!((channel.consenters.len(), channel.quorum()), (4, 3));
        assert_eq!(channel.consenter(2).unwrap().endpoints, second);
        assert!(channel.genesis_delivery.ends_with(file) && channel.unsupported.is_empty());
    }
}

#[test]
fn cryptogen_s_members_have_the_rights_that_configtxgen_gave_their_roles() {
    let channel = Channel::from_genesis(CLASSIC).unwrap();
    let rights = |pem| {
        let member = member_among(&channel.msps, &identity("Shop", pem)).unwrap();
        [&channel.writers, &channel.readers].map(|policy| policy.is_met_by(&[&member]))
    };
    assert_eq!((rights(ADMIN), rights(PEER)), ([true, true], [false, true]));
    assert!(member_among(&channel.msps, &identity("Orderers", ADMIN)).is_err());
}

#[test]
fn a_cut_block_is_refused() {
    for length in (0..CLASSIC.len() - 100).step_by(97) {
        assert!(Channel::from_genesis(&CLASSIC[..length]).is_err(), "{length}");
    }
}

fn typed(kind: i32, message: &impl Message) -> Typed {
    Typed { kind, value: message.encode_to_vec() }
}

fn role(number: i32) -> Typed {
    typed(0, &Named { name: "Shop".into(), number })
}

/// A group whose policy `P` wants so many of these principals.
fn wanting(needed: i32, principals: Vec<Typed>) -> Group {
    let signed_by = |at| Rule { kind: Some(RuleKind::SignedBy(at)) };
    let rules = (0..principals.len() as i32).map(signed_by).collect();
    let rule = Some(Rule { kind: Some(RuleKind::OutOf(OutOf { needed, rules })) });
    with_policy(typed(1, &SignaturePolicy { rule, principals }), Vec::new())
}

fn with_policy(policy: Typed, groups: Vec<Group>) -> Group {
    Group {
        groups: (0..).map(|at: u8| at.to_string()).zip(groups).collect(),
        values: BTreeMap::new(),
        policies: [("P".to_owned(), ConfigPolicy { policy: Some(policy) })].into(),
    }
}

#[test]
fn each_form_of_policy_is_judged_as_fabric_judges_it() {
    let channel = Channel::from_genesis(CLASSIC).unwrap();
    let admin = member_among(&channel.msps, &identity("Shop", ADMIN)).unwrap();
    let unit = |name: &str, certifiers: &[u8]| {
        let (msp_id, name, certifiers) = ("Shop".into(), name.into(), certifiers.into());
        typed(1, &config::UnitPrincipal { msp_id, name, certifiers })
    };
    let combined = |principals| typed(4, &config::Principals { principals });
    let meta = |number, roles: &[i32]| {
        let groups = roles.iter().map(|number| wanting(1, vec![role(*number)])).collect();
        with_policy(typed(3, &Named { name: "P".into(), number }), groups)
    };
    let cases = [
        (Group::default(), false),
        (wanting(1, vec![role(3), role(1)]), true),
        // One signer fills one place.
        (wanting(2, vec![role(0), role(1)]), false),
        (wanting(1, vec![unit("admin", &admin.certifiers)]), true),
        (wanting(1, vec![unit("admin", &[0; 32]), unit("peer", &admin.certifiers)]), false),
        (wanting(1, vec![typed(2, &identity("Shop", ADMIN))]), true),
        (wanting(1, vec![typed(2, &identity("Shop", PEER))]), false),
        (wanting(1, vec![typed(3, &0)]), true),
        (wanting(1, vec![typed(3, &1)]), false),
        (wanting(1, vec![combined(vec![role(0), role(1)])]), true),
        (wanting(1, vec![combined(vec![role(0), role(3)]), combined(vec![])]), false),
        // Any, all, and a majority.
        (meta(0, &[3, 1]), true),
        (meta(0, &[3, 2]), false),
        (meta(1, &[0, 1]), true),
        (meta(1, &[0, 1, 3]), false),
        (meta(2, &[0, 1, 3]), true),
        (meta(2, &[0, 3]), false),
    ];
    for (case, (group, is_met)) in cases.iter().enumerate() {
        let policy = Policy::new(group, "P", &channel.msps).unwrap();
        assert_eq!(policy.is_met_by(&[&admin]), *is_met, "case {case}");
    }
    let nested = (0..20).fold(role(0), |inner, _| combined(vec![inner]));
    assert!(Policy::new(&wanting(1, vec![nested]), "P", &[]).is_err());
    assert!(Policy::new(&with_policy(typed(2, &0), Vec::new()), "P", &[]).is_err());
}
