//! Empty, truncated, oversized, misaligned and corrupted frames, through the real decoder.

use std::collections::BTreeSet;

use arma_simulator::Setup;
use arma_simulator::byzantine::Mangler;
use arma_wire::BlockNumber;
use arma_wire::message::{AskStatus, Read, Submit};

use crate::*;

#[test]
fn mangled_frames_from_clients_harm_no_router_or_assembler() {
    for setup in [Setup::new(SEED), Setup::new(SEED).signed()] {
        let mut net = setup.shards(2).start();
        let txs = net.run_under_load(ms(50));
        let submit = Submit { frame: 1, since: BlockNumber(0) };
        let odd = [&[][..], &[7; 300], &txs[0], &txs[0]];
        let requests = [
            Message::Submit(submit, txs[..4].iter().collect()),
            Message::Submit(submit, odd.into_iter().collect()),
            Message::Submit(submit, odd[..0].iter().collect()),
            Message::Read(Read { from: BlockNumber(1), follow: true, headers_only: false }),
            Message::AskStatus(AskStatus),
        ];
        for request in &requests {
            for node in [P1.router(0), P2.router(0), P1.assembler(0)] {
                net.send_mangled(node, request, 100);
            }
        }
        net.settle();
        assert_eq!(net.term_changes(), 0);
    }
}

#[test]
fn mangled_frames_from_a_party_harm_no_role() {
    let mut reached = BTreeSet::new();
    for seed in 0..4 {
        let mut net = Setup::new(seed).own_logs().primary_behaves(Mangler).start();
        let sent = net.watch(|sent| sent.from.party == P1 && sent.to.party != P1);
        net.run_under_load(ms(200));
        // A party that catches up and a stalled shard bring out the rarer messages.
        net.crash(P4);
        net.run_under_load(ms(200));
        net.restart(P4);
        net.hold(|sent| sent.from.party == P4 && sent.to == P4.assembler(0) && is_batch(sent));
        net.run_under_load(ms(200));
        let stall = net.hold(is_share);
        net.run_under_load(ms(300));
        net.lift(stall);
        net.run_under_load(ms(200));
        reached.extend(net.caught(sent).iter().map(|sent| sent.to.role));
        net.settle();
    }
    assert_eq!(reached.len(), 4, "only {reached:?} got any");
}
