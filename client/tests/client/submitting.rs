use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arma_client::{Error, Event, SubmitOptions, Submitter};
use arma_wire::message::Outcome;
use arma_wire::{BlockNumber, PartyId, Refusal};

use crate::mock::{Conduct, Mock, Reply, wait_until};

pub(crate) type Events = Arc<Mutex<Vec<String>>>;

/// Sends these payloads in one frame, each with its index for a ticket.
pub(crate) fn send(mock: &Mock, options: SubmitOptions, payloads: &[&str]) -> (Submitter, Events) {
    let events = Events::default();
    let told = events.clone();
    let listener = move |event: Event<'_>| {
        let mut told = told.lock().unwrap();
        match event {
            Event::Accepted(tickets) => {
                told.extend(tickets.iter().map(|t| format!("{t} accepted")))
            }
            Event::Refused { ticket, reason, .. } => told.push(format!("{ticket} {reason:?}")),
            Event::Ordered { ticket, position: None, .. } => told.push(format!("{ticket} ordered")),
            Event::Ordered { ticket, position: Some(at), .. } => {
                told.push(format!("{ticket} at {}.{}", at.block, at.index))
            }
            _ => {}
        }
    };
    let mut submitter = mock.client.submitter(options, listener).unwrap();
    (0..)
        .zip(payloads)
        .for_each(|(ticket, text)| submitter.submit(ticket, text.as_bytes()).unwrap());
    submitter.flush().unwrap();
    (submitter, events)
}

pub(crate) fn sorted(events: &Events) -> Vec<String> {
    let mut events = events.lock().unwrap().clone();
    events.sort();
    events
}

pub(crate) fn until_ordered() -> SubmitOptions {
    SubmitOptions::default().until_ordered(true)
}

#[test]
fn far_more_than_its_memory_gets_through_past_a_dead_or_silent_party() {
    for conduct in [Conduct::Dead, Conduct::Frozen, Conduct::Honest] {
        let mock = Mock::new();
        mock.set(&[3], conduct);
        mock.route(|frame, _| if frame.party == 3 { Reply::Silence } else { Reply::Answer });
        let (mut submitter, _) = send(&mock, SubmitOptions::default().memory_bytes(1 << 20), &[]);
        for ticket in 0..10_000 {
            submitter.submit_in_place(ticket, 1000, |bytes| bytes.fill(ticket as u8)).unwrap();
        }
        assert_eq!(submitter.finish().unwrap().accepted, 10_000);
        let got = mock
            .received()
            .into_iter()
            .filter(|frame| frame.party == 1)
            .flat_map(|frame| frame.transactions);
        assert!(got.eq((0..10_000).map(|ticket| vec![ticket as u8; 1000])));
    }
}

#[test]
fn submitting_blocks_at_the_memory_bound_and_then_says_who_is_missing() {
    let mock = Mock::new();
    mock.set(&[3, 4], Conduct::Dead);
    let options = SubmitOptions::default().memory_bytes(1 << 20).timeout(Duration::from_secs(1));
    let (mut submitter, events) = send(&mock, options, &[]);
    let (taken, error) =
        (0..).find_map(|at| Some((at, submitter.submit(at, &[7; 1000]).err()?))).unwrap();
    assert!(taken < 2000, "it took {taken}");
    let error = error.to_string();
    assert!(
        error.contains("not yet accepted by 3 of 4 parties") && error.contains("party 4: "),
        "{error}"
    );
    assert!(sorted(&events).is_empty());
}

#[test]
fn a_party_that_was_not_needed_still_gets_the_frame() {
    let (mock, is_first) = (Mock::new(), AtomicBool::new(true));
    mock.route(move |frame, answer| {
        if frame.party == 4 && is_first.swap(false, SeqCst) {
            answer.outcome = Outcome::Unavailable;
        }
        Reply::Answer
    });
    let (_submitter, events) = send(&mock, SubmitOptions::default(), &["a"]);
    wait_until(|| mock.received().iter().filter(|frame| frame.party == 4).count() == 2);
    wait_until(|| sorted(&events) == ["0 accepted"]);
}

#[test]
fn a_frame_goes_again_with_its_first_since_which_no_lone_party_can_raise() {
    let (mock, tries) = (Arc::new(Mock::new()), AtomicUsize::new(0));
    mock.order(&["earlier"]);
    mock.set(&[1], Conduct::Boasts);
    let ledger = Arc::downgrade(&mock);
    mock.route(move |_, answer| {
        ledger.upgrade().inspect(|mock| mock.order(&["meanwhile"]));
        match tries.fetch_add(1, SeqCst) {
            0..4 => return Reply::HangUp,
            4..8 => answer.outcome = Outcome::Unavailable,
            _ => {}
        }
        Reply::Answer
    });
    assert_eq!(send(&mock, SubmitOptions::default(), &["a"]).0.finish().unwrap().accepted, 1);
    let frames = mock.received();
    assert!(frames.len() >= 9 && frames.iter().all(|frame| frame.since == 1), "{frames:?}");
}

#[test]
fn after_too_old_only_what_the_ledger_lacks_goes_again() {
    let mock = Arc::new(Mock::new());
    let (ledger, once) = (Arc::downgrade(&mock), std::sync::Once::new());
    mock.route(move |frame, answer| {
        once.call_once(|| ledger.upgrade().unwrap().order(&["other", "b"]));
        if frame.since == 0 {
            answer.outcome = Outcome::TooOld;
        }
        Reply::Answer
    });
    let (submitter, events) = send(&mock, SubmitOptions::default(), &["a", "b", "c"]);
    submitter.finish().unwrap();
    assert_eq!(sorted(&events), ["0 accepted", "1 accepted", "2 accepted"]);
    let renewed: Vec<_> = mock.received().into_iter().filter(|frame| frame.since > 0).collect();
    assert!(renewed.len() >= 3);
    assert!(
        renewed.iter().all(|frame| frame.since == 1 && frame.transactions == [b"a", b"c"]),
        "{renewed:?}"
    );
}

#[test]
fn one_partys_word_refuses_nothing_orders_nothing_and_counts_no_repeats() {
    let mock = Mock::new();
    mock.route(|frame, answer| {
        answer.refused = vec![(2, Refusal::FalseSignature)];
        if frame.party == 1 {
            answer.refused = vec![(0, Refusal::Oversized), (2, Refusal::Empty)];
            (answer.ordered, answer.repeats) = (std::iter::once(1..2).collect(), 3);
        }
        Reply::Answer
    });
    let (submitter, events) = send(&mock, until_ordered(), &["a", "b", "bad"]);
    wait_until(|| sorted(&events).len() >= 3);
    assert_eq!(sorted(&events), ["0 accepted", "1 accepted", "2 FalseSignature"]);
    mock.order(&["b", "other", "a"]);
    let summary = submitter.finish().unwrap();
    assert_eq!((summary.accepted, summary.ordered, summary.refused, summary.repeats), (2, 2, 1, 0));
    assert_eq!(events.lock().unwrap()[3..], ["1 at 1.0", "0 at 1.2"]);
}

#[test]
fn one_party_that_cries_too_old_or_answers_nonsense_holds_nothing_up() {
    for is_nonsense in [false, true] {
        let mock = Mock::new();
        mock.route(move |frame, answer| {
            match (frame.party, is_nonsense) {
                (1, true) => answer.ordered = vec![0..u32::MAX; 2],
                (1, false) => answer.outcome = Outcome::TooOld,
                _ => {}
            }
            Reply::Answer
        });
        assert_eq!(send(&mock, SubmitOptions::default(), &["a"]).0.finish().unwrap().accepted, 1);
    }
}

#[test]
fn an_unordered_frame_goes_again_and_learns_that_it_was_ordered_before() {
    let (mock, tries) = (Mock::new(), AtomicUsize::new(0));
    mock.order(&["a"]);
    mock.route(move |_, answer| {
        if tries.fetch_add(1, SeqCst) >= 4 {
            (answer.ordered, answer.repeats) = (std::iter::once(0..1).collect(), 1);
        }
        Reply::Answer
    });
    let (submitter, events) = send(&mock, until_ordered(), &["a"]);
    assert_eq!(submitter.finish().unwrap().ordered, 1);
    assert_eq!(sorted(&events), ["0 accepted", "0 ordered"]);
}

#[test]
fn equal_transactions_are_all_ordered_by_one_place_in_a_block() {
    let mock = Mock::new();
    let (submitter, events) = send(&mock, until_ordered(), &["a"; 5000]);
    wait_until(|| events.lock().unwrap().len() == 5000);
    mock.order(&["a"]);
    assert_eq!(submitter.finish().unwrap().ordered, 5000);
}

#[test]
fn named_parties_alone_get_the_frame_and_all_of_them_must_accept() {
    let mock = Mock::new();
    let to = |parties: &[u16], timeout| {
        SubmitOptions::default().to(parties.iter().copied().map(PartyId)).timeout(timeout)
    };
    send(&mock, to(&[2], Duration::MAX), &["a"]).0.finish().unwrap();
    assert!(mock.received().iter().map(|frame| frame.party).eq([2]));
    mock.set(&[4], Conduct::Dead);
    let outcome = send(&mock, to(&[1, 2, 3, 4], Duration::from_millis(300)), &["b"]).0.finish();
    assert!(matches!(outcome, Err(Error::TimedOut { .. })), "{outcome:?}");
}

#[test]
fn being_turned_away_ends_the_submit_only_if_too_many_parties_do_it() {
    let mock = Mock::new();
    mock.set(&[1], Conduct::Rejects);
    send(&mock, SubmitOptions::default(), &["a"]).0.finish().unwrap();
    mock.set(&[2], Conduct::Rejects);
    let error = send(&mock, SubmitOptions::default(), &["b"]).0.finish().unwrap_err();
    assert!(
        matches!(&error, Error::Rejected(why) if why.contains("party 2: go\\naway")),
        "{error}"
    );
}

#[track_caller]
fn expect_position_when_ordered_after_the_answers(mock: &Mock) {
    let (submitter, events) = send(mock, until_ordered(), &["a"]);
    wait_until(|| !sorted(&events).is_empty());
    mock.order(&["other", "a"]);
    submitter.finish().unwrap();
    assert_eq!(sorted(&events), ["0 accepted", "0 at 1.1"]);
}

#[test]
fn a_transaction_gets_its_position_even_if_the_answers_tell_of_it_before_the_ledger() {
    let mock = Mock::new();
    mock.route(|_, answer| {
        (answer.ordered, answer.block) = (std::iter::once(0..1).collect(), BlockNumber(1));
        Reply::Answer
    });
    expect_position_when_ordered_after_the_answers(&mock);
}

#[test]
fn a_liar_that_names_an_early_block_costs_no_position() {
    let mock = Mock::new();
    mock.route(|frame, answer| {
        if frame.party <= 2 {
            answer.ordered = std::iter::once(0..1).collect();
            answer.block = BlockNumber(u64::from(frame.party) - 1);
        }
        Reply::Answer
    });
    mock.set(&[4], Conduct::Dead);
    expect_position_when_ordered_after_the_answers(&mock);
}

#[test]
fn a_router_that_answers_frames_without_reading_them_loses_its_link() {
    let mock = Mock::new();
    mock.set(&[1], Conduct::Guesses);
    let (mut submitter, _) = send(&mock, SubmitOptions::default().to([PartyId(1)]), &[]);
    for ticket in (0..).take_while(|_| mock.guessed_links() < 2) {
        assert!(ticket < 1000, "100 MB wait in the link");
        submitter.submit_in_place(ticket, 100_000, |bytes| bytes.fill(1)).unwrap();
    }
}
