//! Roles in processes of their own, and hosts of every spelling.

use std::collections::BTreeMap;
use std::net::TcpListener;

use crate::cluster::{Cluster, lines};

const ALL: [u16; 4] = [1, 2, 3, 4];

#[test]
fn with_every_role_in_its_own_process_losing_a_router_or_an_assembler_loses_nothing() {
    let cluster = Cluster::init("--routers 2 --assemblers 2");
    let mut nodes = BTreeMap::new();
    for (node, _) in cluster.network().config().nodes() {
        let process = cluster.start_with(node.party.0, &format!("--only {}", node.role));
        nodes.insert(node.to_string(), process);
    }
    assert_eq!(nodes.len(), 28);
    let mut submitted = lines("all up", 500);
    cluster.submit(&submitted);
    cluster.agreed_ledger(&ALL, &submitted);

    // Each party loses one of each, so that no party can be done without.
    for party in ALL {
        for kind in ["router", "assembler"] {
            drop(nodes.remove(&format!("party {party} {kind}:{}", party % 2)).unwrap());
        }
    }
    let later = lines("half down", 500);
    cluster.submit(&later);
    submitted.extend(later);
    let order = cluster.agreed_ledger(&ALL, &submitted);

    // The assemblers that were down catch up, and then serve alone.
    for party in [1, 2] {
        let _back = cluster.start_with(party, &format!("--only assembler:{}", party % 2));
        nodes.remove(&format!("party {party} assembler:{}", 1 - party % 2)).unwrap().stop();
        assert!(cluster.ledger(party, order.len()) == order);
    }
}

#[test]
fn parties_find_each_other_by_name_and_over_ipv6() {
    let has_ipv6 = TcpListener::bind("[::1]:0").is_ok();
    let third = if has_ipv6 { "::1" } else { "127.0.0.3" };
    // With three parties each is needed for a quorum.
    let cluster = Cluster::init(&format!("--parties 3 --hosts localhost,127.0.0.2,{third}"));
    let (_up, lines) = (cluster.up(), lines("by name", 200));
    cluster.submit(&lines);
    cluster.agreed_ledger(&[1, 2, 3], &lines);
}

#[test]
fn data_goes_where_party_toml_says() {
    let cluster = Cluster::init("--parties 1");
    cluster.edit("net/party-1/party.toml", |text| text + "data = \"../../disk\"\n");
    let party = cluster.start(1);
    cluster.submit(&lines("elsewhere", 10));
    party.stop();
    assert!(!cluster.files("disk/consenter").is_empty());
    assert!(!cluster.path("net/party-1/data").exists());
    cluster.arma("verify net/party-1").succeeds();
}
