use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use arma_client::{
    BlockNumber, Client, ConfigNumber, Error, PartyId, ReadOptions, Refusal, SubmitOptions,
};
use arma_wire::units::Size;

use crate::mock::{Conduct, Mock, Reply, wait_until};
use crate::submitting::{send, sorted, until_ordered};

/// A client that knows only the genesis.
fn newcomer(mock: &Mock) -> Client {
    Client::new(mock.client.network().clone(), mock.client.key().clone())
}

fn read(client: &Client, options: ReadOptions) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    for block in client.reader(options)? {
        bytes.extend(block?.transactions().flat_map(|it| it.payload()));
    }
    Ok(bytes)
}

#[test]
fn a_reader_crosses_a_change_or_starts_beyond_it_and_takes_no_forged_config() {
    let mock = Mock::new();
    mock.order(&["a"]);
    mock.reconfigure(|config| config.parties.truncate(3));
    mock.order(&["b"]);
    mock.set(&[1], Conduct::ForgesConfigs);
    let from_the_forger = ReadOptions::default().prefer(PartyId(1));
    assert_eq!(read(&newcomer(&mock), from_the_forger).unwrap(), b"a|b");
    assert_eq!(read(&newcomer(&mock), from_the_forger.starting_at(BlockNumber(3))).unwrap(), b"b");

    let status = newcomer(&mock).status(Duration::from_secs(60)).unwrap();
    assert_eq!(
        (status.config, status.parties.len(), status.faults_tolerated),
        (ConfigNumber(1), 3, 0)
    );

    mock.set(&[1, 2, 3, 4], Conduct::ForgesConfigs);
    let error = read(&newcomer(&mock), ReadOptions::default()).unwrap_err().to_string();
    assert!(error.contains("block 2 does not apply the change"), "{error}");
}

#[test]
fn a_reader_that_is_pinned_to_a_party_ends_when_that_has_left() {
    let mock = Mock::new();
    mock.reconfigure(|config| config.parties.truncate(3));
    mock.set(&[4], Conduct::Dead);
    let pinned = ReadOptions::default().party(PartyId(4)).follow(true);
    assert_eq!(read(&mock.client, pinned), Err(Error::NoSuchParty(PartyId(4))));
}

#[test]
fn open_frames_are_cut_to_lowered_limits_and_keep_their_since() {
    let mock = Mock::new();
    let [a, b, huge] = [("a", 600), ("b", 600), ("h", 2000)].map(|(it, count)| it.repeat(count));
    let (submitter, events) = send(&mock, until_ordered(), &[&a, &huge, &b]);
    wait_until(|| sorted(&events).len() == 3 && mock.received().len() == 4);
    mock.reconfigure(|config| {
        config.limits.batch_size = Size::kib(1);
        config.limits.transaction_size = "1000".parse().unwrap();
    });
    let later = || mock.received().split_off(4);
    wait_until(|| later().iter().any(|frame| frame.transactions == [b.as_bytes()]));
    mock.order(&[&b, &a]);
    submitter.finish().unwrap();
    let fates = sorted(&events).into_iter().filter(|event| !event.ends_with("accepted"));
    assert_eq!(Vec::from_iter(fates), ["0 at 2.1", "1 Oversized", "2 at 2.0"]);
    let is_cut = |frame: &&crate::mock::Received| frame.transactions.len() == 1;
    assert!(
        later().iter().filter(is_cut).all(|it| it.since == 0 && it.transactions[0].len() == 600)
    );
}

#[test]
fn refusals_under_an_older_config_are_not_believed() {
    let (mock, lagging_answers) = (Mock::new(), AtomicUsize::new(0));
    mock.reconfigure(|config| config.limits.transaction_size = Size::kib(300));
    mock.route(move |frame, answer| {
        if frame.party <= 2 && lagging_answers.fetch_add(1, SeqCst) < 6 {
            (answer.refused, answer.block) = (vec![(0, Refusal::Oversized)], BlockNumber(0));
        }
        Reply::Answer
    });
    let (submitter, events) = send(&mock, SubmitOptions::default(), &["a"]);
    submitter.finish().unwrap();
    assert_eq!(sorted(&events), ["0 accepted"]);
}
