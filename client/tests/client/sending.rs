use std::pin::pin;
use std::time::Duration;

use arma_client::{BlockNumber, Error, Position, Refusal, SubmitOptions};
use futures_lite::future::{block_on, poll_once};

use crate::mock::{Conduct, Mock, Reply, wait_until};

/// Compiles only if any runtime could move the future between its threads.
fn movable<F: Future + Send>(future: F) -> F {
    future
}

#[test]
fn a_receipt_tells_accepted_and_then_the_position_with_no_flush() {
    let mock = Mock::new();
    let sender = mock.client.sender(SubmitOptions::default()).unwrap();
    let mut blocking = sender.send(b"a").unwrap();
    let mut awaited = block_on(movable(sender.send_async(b"b"))).unwrap();
    drop(sender);
    blocking.accepted().unwrap();
    block_on(movable(awaited.accepted_async())).unwrap();
    assert_eq!(block_on(poll_once(awaited.ordered_async())), None);

    mock.order(&["b", "other", "a"]);
    let at = |index| Ok(Some(Position { block: BlockNumber(1), index }));
    assert_eq!(block_on(movable(awaited.ordered_async())), at(0));
    assert_eq!(blocking.ordered(), at(2));
}

#[test]
fn a_refusal_reaches_its_own_receipt_and_the_sender_goes_on() {
    let mock = Mock::new();
    mock.route(|frame, answer| {
        let bad = frame.transactions.iter().position(|it| it == b"bad");
        answer.refused.extend(bad.map(|at| (at as u32, Refusal::FalseSignature)));
        Reply::Answer
    });
    let sender = mock.client.sender(SubmitOptions::default()).unwrap();
    assert_eq!(sender.send(b"").err(), Some(Refusal::Empty.into()));
    assert_eq!(sender.send(&vec![0; 1 << 20]).err(), Some(Refusal::Oversized.into()));
    assert_eq!(sender.send(b"bad").unwrap().ordered(), Err(Refusal::FalseSignature.into()));
    sender.send(b"good").unwrap().accepted().unwrap();
}

#[test]
fn a_full_sender_makes_its_callers_wait_without_blocking_and_then_tells_all_why() {
    let mock = Mock::new();
    mock.set(&[3, 4], Conduct::Dead);
    let options = SubmitOptions::default().memory_bytes(1 << 20).timeout(Duration::from_secs(1));
    let sender = mock.client.sender(options).unwrap();
    let mut receipts = Vec::new();
    let (mut has_waited, payload) = (false, [7; 1000]);
    let error = loop {
        let mut sending = pin!(sender.send_async(&payload));
        let at_once = block_on(poll_once(&mut sending));
        has_waited |= at_once.is_none();
        match at_once.unwrap_or_else(|| block_on(sending)) {
            Ok(receipt) => receipts.push(receipt),
            Err(error) => break error,
        }
    };
    assert!(has_waited && receipts.len() < 2500, "it took {}", receipts.len());
    assert!(matches!(error, Error::TimedOut { .. }), "{error}");
    assert!(receipts.into_iter().all(|receipt| receipt.ordered() == Err(error.clone())));
}

#[test]
fn an_idle_sender_stops_reading_the_ledger_and_still_gives_later_positions() {
    let mock = Mock::new();
    let sender = mock.client.sender(SubmitOptions::default()).unwrap();
    for (payload, block) in [("a", 1), ("b", 3)] {
        wait_until(|| mock.streams() == 0);
        let mut receipt = sender.send(payload.as_bytes()).unwrap();
        receipt.accepted().unwrap();
        mock.order(&[payload]);
        assert_eq!(receipt.ordered(), Ok(Some(Position { block: BlockNumber(block), index: 0 })));
        mock.order(&["other"]);
    }
}
