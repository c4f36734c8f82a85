//! Batches that travel as the names of their frames.

use arma_roles::Settings;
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

fn is_ask(sent: &Sent) -> bool {
    matches!(sent.message, Message::Lacking(_))
}

fn is_miss(sent: &Sent) -> bool {
    matches!(sent.message, Message::Missed(_))
}

#[test]
fn frames_that_every_party_has_cross_no_link_between_parties() {
    for setup in [outlining(), outlining().signed()] {
        let mut net = setup.start();
        // The first batch makes the links, whose version is not known before.
        order_frames(&mut net, 1);
        let whole = watch_whole_batches(&mut net);
        order_frames(&mut net, 20);
        net.settle();
        assert_eq!(net.caught(whole).len(), 0);
    }
}

#[test]
fn secondary_that_lacks_a_frame_gets_just_that_one() {
    let mut net = outlining().settings(|settings| settings.batch_size = Size::kib(4)).start();
    order_frames(&mut net, 1);
    let (whole, asks) = (watch_whole_batches(&mut net), net.watch(is_ask));
    let answers =
        net.watch(|sent| matches!(&sent.message, Message::Outline(_, it) if !it.is_empty()));

    // While the first is unordered, the next three gather in one batch.
    let mut txs = net.submit_many(8);
    net.run_for(ms(2));
    txs.extend(net.submit_many(8));
    let lone = net.submit_many_to(&[P1], 8);
    txs.extend(net.submit_many(8));
    net.expect_ordered_once(&[txs, lone.clone()].concat());
    net.settle();

    assert_eq!([whole, asks, answers].map(|catch| net.caught(catch).len()), [0, 3, 3]);
    let Message::Outline(_, sent) = &net.caught(answers)[0].message else { unreachable!() };
    assert!(sent.iter().eq(lone.iter().map(|tx| &tx[..])));
}

#[test]
fn small_frame_that_only_the_primary_has_comes_with_the_outline() {
    let sizes = |settings: &mut Settings| {
        (settings.outline_size, settings.batch_size) = (Size(800), Size::kib(4))
    };
    let mut net = outlining().settings(sizes).start();
    order_frames(&mut net, 1);
    let asks = net.watch(is_ask);
    let mixed = net.watch(|sent| matches!(&sent.message, Message::Outline(_, it) if it.len() == 1));

    let mut txs = net.submit_many(8);
    net.run_for(ms(2));
    txs.extend(net.submit_many(24));
    txs.push(net.submit_to(&[P1], b"sell 10"));
    net.expect_ordered_once(&txs);
    assert_eq!((net.caught(mixed).len(), net.caught(asks).len()), (3, 0));
}

#[test]
fn batch_is_ordered_although_every_report_of_a_miss_is_lost() {
    let mut net = outlining().start();
    order_frames(&mut net, 1);
    let misses = net.hold(is_ask);
    let frame = net.submit_many_to(&[P1], 8);
    net.expect_ordered_once(&frame);
    assert_eq!((net.caught(misses).len(), net.term_changes()), (3, 0));
}

#[test]
fn frames_with_one_name_and_other_bytes_are_not_taken_for_each_other() {
    let mut net = outlining().start();
    order_frames(&mut net, 1);
    let misses = net.watch(is_miss);
    let mut sent = net.submit_frame_to(&[P1], &[b"the first in the frame", b"sell 10", b"last"]);
    sent.extend(
        net.submit_frame_to(&[P2, P3, P4], &[b"the first in the frame", b"sell 99", b"last"]),
    );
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
