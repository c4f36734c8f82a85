//! Batches that travel as the names of their frames.

use arma_simulator::byzantine::FalseOutline;
use arma_simulator::{Catch, Setup};
use arma_wire::units::Size;

use crate::*;

fn outlining() -> Setup {
    Setup::new(SEED).shards(1).settings(|settings| settings.outline_size = Size(0))
}

fn watch_whole_batches(net: &mut Simulation) -> Catch {
    net.watch(|sent| is_batch(sent) && sent.from.party != sent.to.party)
}

fn is_miss(sent: &Sent) -> bool {
    matches!(sent.message, Message::Missed(_))
}

#[test]
fn frames_that_every_party_has_cross_no_link_between_parties() {
    for setup in [outlining(), outlining().signed()] {
        let mut net = setup.start();
        let whole = watch_whole_batches(&mut net);
        order_frames(&mut net, 20);
        net.settle();
        assert_eq!(net.caught(whole).len(), 0);
    }
}

#[test]
fn secondary_that_lacks_a_frame_gets_whole_batches_for_a_while() {
    let mut net = outlining().start();
    let (whole, misses) = (watch_whole_batches(&mut net), net.watch(is_miss));
    let frame = net.submit_many_to(&[P1], 8);
    net.expect_ordered_once(&frame);
    net.run_until_caught(whole, 3);
    let frame = net.submit_many_to(&[P1], 8);
    net.expect_ordered_once(&frame);
    net.run_for(ms(1000));
    order_frames(&mut net, 3);
    net.settle();
    assert_eq!((net.caught(misses).len(), net.caught(whole).len(), net.term_changes()), (3, 6, 0));
}

#[test]
fn batch_is_ordered_although_every_report_of_a_miss_is_lost() {
    let mut net = outlining().start();
    let misses = net.hold(is_miss);
    let frame = net.submit_many_to(&[P1], 8);
    net.expect_ordered_once(&frame);
    assert_eq!((net.caught(misses).len(), net.term_changes()), (3, 0));
}

#[test]
fn frames_with_one_name_and_other_bytes_are_not_taken_for_each_other() {
    let mut net = outlining().start();
    let misses = net.watch(is_miss);
    let mut sent = net.submit_frame_to(&[P1], &[b"first", b"sell 10", b"last"]);
    sent.extend(net.submit_frame_to(&[P2, P3, P4], &[b"first", b"sell 99", b"last"]));
    net.expect_ordered_once(&sent);
    assert!(!net.caught(misses).is_empty());
    assert_eq!(net.term_changes(), 0);
}

#[test]
fn primary_whose_outlines_cannot_be_filled_is_deposed() {
    let mut net = outlining().primary_behaves(FalseOutline).start();
    let tx = net.submit_to_all(b"sell 10");
    net.run_for(net.inclusion_bound());
    assert_eq!(net.times_ordered(&tx), 1);
    expect_deposed_for(&mut net, Grievance::Censored);
}
