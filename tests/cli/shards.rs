//! Networks that are sized for large hosts, and readers that take some shards or use several threads.

use serde_json::Value;

use crate::cluster::{Cluster, lines};

#[test]
fn a_sized_party_keeps_one_copy_of_its_ledger_and_serves_any_shards_of_it() {
    let cluster = Cluster::init("--parties 1 --cores 32 --routers 2 --shards 5");
    assert_eq!(cluster.network().assemblers_of(arma_wire::PartyId(1)).count(), 2);
    cluster.edit("net/party-1/party.toml", |text| text.replace("#spin = ", "spin = "));
    let party = cluster.start(1);
    (0..5).for_each(|round| cluster.submit(&lines(&format!("round {round}"), 200)));
    cluster.ledger(1, 1000);
    party.stop();
    assert!(!cluster.path("net/party-1/data/assembler-1/shard-0").exists());
    assert_eq!(
        cluster.arma("verify net/party-1").succeeds().matches("transactions: 1000").count(),
        2
    );

    let _party = cluster.start(1);
    let read = |flags: &str| {
        let printed = cluster.arma(&format!("read net/client --format json {flags}")).succeeds();
        Vec::from_iter(printed.lines().map(|line| line.parse::<Value>().unwrap()))
    };
    let all = read("");
    let some =
        Vec::from_iter(all.iter().filter(|it| it["shard"] == 1 || it["shard"] == 4).cloned());
    assert!(all.len() == 1000 && !some.is_empty());
    assert!(read("--threads 3") == all && read("--threads 200 --party 1") == all);
    assert!(read("--shard 4,1") == some && read("--shard 1,4,1 --threads 2") == some);
    for shard in [5, 128] {
        cluster
            .arma(&format!("read net/client --shard 0,{shard}"))
            .fails_saying(&[&format!("no shard {shard}")]);
    }
}

#[test]
fn init_sizes_a_network_for_its_cores() {
    for (cores, shards, routers, assemblers) in
        [(2, 1, 1, 1), (16, 7, 4, 1), (64, 32, 21, 4), (192, 97, 64, 12)]
    {
        let network = Cluster::init(&format!(
            "--cores {cores} --hosts a.example,b.example,c.example,d.example"
        ))
        .network();
        let party = &network.config().parties[0];
        assert_eq!(
            (party.batchers.len(), party.routers.len(), party.assemblers.len()),
            (shards, routers, assemblers)
        );
    }
}
