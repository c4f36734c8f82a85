use std::sync::{Arc, RwLock};

use arma_client::SubmitOptions;
use arma_wire::message::Version;

use crate::mock::{Mock, Reply, wait_until};
use crate::submitting::send;

#[test]
fn what_waits_for_a_slow_network_leaves_in_few_frames_and_in_order() {
    let (mock, gate) = (Mock::speaking(Version::V2), Arc::new(RwLock::new(())));
    let (closed, own_gate) = (gate.write().unwrap(), gate.clone());
    mock.route(move |_, _| {
        drop(own_gate.read());
        Reply::Answer
    });
    let (mut submitter, _) = send(&mock, SubmitOptions::default(), &[]);
    for ticket in 0..2000u64 {
        submitter.submit(ticket, &[ticket.to_le_bytes(); 100].concat()).unwrap();
        submitter.flush().unwrap();
    }
    drop(closed);
    assert_eq!(submitter.finish().unwrap().accepted, 2000);

    let of_one_party = || Vec::from_iter(mock.received().into_iter().filter(|it| it.party == 1));
    wait_until(|| of_one_party().iter().map(|it| it.transactions.len()).sum::<usize>() == 2000);
    let frames = of_one_party();
    assert!(frames.len() < 1000, "{} frames", frames.len());
    assert!(frames[0].transactions.len() <= 10, "the first frame ignores the window");
    let tickets = frames.iter().flat_map(|frame| &frame.transactions).map(|it| it[..8].to_vec());
    assert!(tickets.eq((0..2000u64).map(|ticket| ticket.to_le_bytes().to_vec())));
}
