//! Networks without faults, of any size.

use arma_simulator::Setup;
use arma_wire::BlockNumber;

use crate::*;

#[test]
fn any_number_of_parties_orders_without_a_term_change() {
    for parties in (1..=7).chain([16]) {
        let mut net = Setup::new(SEED).parties(parties).shards(2).signed().start();
        let txs = net.run_under_load(ms(100));
        net.expect_ordered_once(&txs);
        net.settle();
        assert_eq!(net.term_changes(), 0, "with {parties} parties");
    }
}

#[test]
fn sixty_four_shards_order_without_a_term_change() {
    let mut net = Setup::new(SEED).shards(64).start();
    let txs = net.submit_many(400);
    net.expect_ordered_once(&txs);
    net.settle();
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn idle_network_decides_nothing() {
    let mut net = Setup::new(SEED).shards(2).start();
    net.run_for(ms(5000));
    assert_eq!(net.newest_block(), BlockNumber(0));

    let tx = net.submit_to_all(b"sell 10");
    net.expect_ordered_once(&[tx]);
    net.run_for(ms(100));
    let votes = net.watch(|sent| matches!(sent.message, Message::Vote(_)) || is_share(sent));
    net.run_for(ms(5000));
    assert_eq!(net.newest_block(), BlockNumber(1));
    assert!(net.caught(votes).is_empty());
}
