use std::sync::Arc;

use arma_client::PartyId;
use arma_wire::message::{Outcome, Version};

use crate::mock::{Conduct, Mock, Reply, wait_until};
use crate::submitting::{send, sorted, until_ordered};

fn mock_with(conducts: &[(u16, Conduct)]) -> Mock {
    let mock = Mock::speaking(Version::V2);
    conducts.iter().for_each(|(party, conduct)| mock.set(&[*party], *conduct));
    mock
}

/// Gives how many reads of the ledger it took.
#[track_caller]
fn expect_positions(mock: &Mock, to: &[u16]) -> usize {
    let options = until_ordered().to(to.iter().copied().map(PartyId));
    let (submitter, events) = send(mock, options, &["a", "b"]);
    wait_until(|| sorted(&events).len() >= 2);
    mock.order(&["other", "b"]);
    mock.order(&["a"]);
    submitter.finish().unwrap();
    assert_eq!(sorted(&events), ["0 accepted", "0 at 2.0", "1 accepted", "1 at 1.1"]);
    mock.reads()
}

#[test]
fn positions_come_with_no_read_whatever_one_party_does() {
    use Conduct::*;
    for conduct in [Honest, Dead, Frozen, IsOld, GivesNoReceipts, ForgesReceipts, GarblesReceipts] {
        assert_eq!(expect_positions(&mock_with(&[(1, conduct)]), &[]), 0, "{conduct:?}");
    }
}

#[test]
fn the_ledger_is_read_where_too_few_parties_can_give_receipts() {
    let old = [(1, Conduct::IsOld), (2, Conduct::IsOld), (3, Conduct::IsOld)];
    assert!(expect_positions(&mock_with(&old), &[]) > 0);
    assert!(expect_positions(&mock_with(&[(1, Conduct::ForgesReceipts)]), &[1]) > 0);
}

#[test]
fn a_client_whose_receipts_stay_away_reads_the_ledger_though_one_party_stays_unavailable() {
    let mock = mock_with(&[1, 2, 3, 4].map(|party| (party, Conduct::GivesNoReceipts)));
    mock.route(|frame, answer| {
        match frame.party {
            4 => answer.outcome = Outcome::Unavailable,
            _ => answer.ordered = std::iter::once(0..2).filter(|_| answer.block.0 == 2).collect(),
        }
        Reply::Answer
    });
    assert!(expect_positions(&mock, &[]) > 0);
    wait_until(|| mock.streams() == 0);
}

#[test]
fn a_receipt_that_was_lost_with_its_link_comes_with_the_next() {
    let mock = Arc::new(mock_with(&[]));
    let (ledger, once) = (Arc::downgrade(&mock), std::sync::Once::new());
    mock.route(move |frame, _| {
        let mock = ledger.upgrade().unwrap();
        once.call_once(|| mock.order(&["other", "a"]));
        let is_again = mock.received().iter().any(|earlier| earlier.party == frame.party);
        if is_again { Reply::Answer } else { Reply::HangUp }
    });
    let (submitter, events) = send(&mock, until_ordered(), &["a"]);
    submitter.finish().unwrap();
    assert_eq!(sorted(&events), ["0 accepted", "0 at 1.1"]);
    assert_eq!(mock.reads(), 0);
}

#[test]
fn a_repeat_of_what_was_ordered_before_has_no_position() {
    let mock = mock_with(&[]);
    mock.order(&["a"]);
    let (submitter, events) = send(&mock, until_ordered(), &["a"]);
    submitter.finish().unwrap();
    assert_eq!(sorted(&events), ["0 accepted", "0 ordered"]);
    assert_eq!(mock.reads(), 0);
}
