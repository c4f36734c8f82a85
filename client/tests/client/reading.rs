use std::time::Duration;

use arma_client::{Block, BlockNumber, Error, PartyId, ReadOptions, Term};
use arma_wire::units::Size;
use futures_lite::StreamExt;
use futures_lite::future::{block_on, poll_once};

use crate::mock::{Conduct, Mock};

const LIES: [(Conduct, &str); 4] = [
    (Conduct::AltersABatch, "a batch that block 2 does not order"),
    (Conduct::DropsABatch, "left out a batch of block 2"),
    (Conduct::SkipsABlock, "block 3 stands where block 2 belongs"),
    (Conduct::ForgesAHeader, "false signature"),
];

fn with_three_blocks() -> Mock {
    let mock = Mock::new();
    [&["a", "b"][..], &["c"], &["d"]].into_iter().for_each(|block| mock.order(block));
    mock
}

fn text(block: Result<Block, Error>) -> Result<String, Error> {
    Ok(block?.transactions().map(|it| String::from_utf8_lossy(it.payload())).collect())
}

fn read(mock: &Mock, options: ReadOptions) -> Result<String, Error> {
    mock.client.reader(options)?.map(text).collect()
}

fn from_party(party: u16) -> ReadOptions {
    ReadOptions::default().party(PartyId(party))
}

#[test]
fn a_read_resumes_from_an_earlier_readers_cursor() {
    let mock = with_three_blocks();
    let mut reader = mock.client.reader(from_party(2)).unwrap();
    assert_eq!(text(reader.next().unwrap()).unwrap(), "ab");
    let from = |from| ReadOptions::default().starting_at(from);
    assert_eq!(read(&mock, from(reader.cursor())).unwrap(), "cd");
    assert_eq!(read(&mock, from(BlockNumber(9))).unwrap(), "");
}

#[test]
fn a_pinned_reader_names_each_lie_and_gives_nothing_of_the_block() {
    for (lie, named) in LIES {
        let mock = with_three_blocks();
        mock.set(&[1], lie);
        let blocks: Vec<_> = mock.client.reader(from_party(1)).unwrap().map(text).collect();
        assert_eq!((blocks.len(), &blocks[0]), (2, &Ok("ab".to_owned())), "{lie:?}");
        let error = blocks[1].clone().unwrap_err().to_string();
        assert!(error.contains(named), "{lie:?}: {error}");
    }
}

#[test]
fn a_reader_gets_the_whole_ledger_from_the_one_assembler_that_serves_it() {
    let failures =
        [Conduct::Dead, Conduct::Frozen, Conduct::Stalls, Conduct::Truncates, Conduct::StartsAt(3)];
    for conduct in LIES.map(|(lie, _)| lie).into_iter().chain(failures) {
        let mock = with_three_blocks();
        mock.set(&[1, 2, 4], conduct);
        assert_eq!(read(&mock, ReadOptions::default()).unwrap(), "abcd", "{conduct:?}");
    }
}

#[test]
fn a_follower_leaves_an_assembler_that_answers_but_serves_nothing() {
    let mock = Mock::new();
    mock.set(&[1, 2, 3], Conduct::Stalls);
    let mut reader = mock.client.reader(ReadOptions::default().follow(true)).unwrap();
    for payload in ["a", "b", "c"] {
        mock.order(&[payload]);
        assert_eq!(text(reader.next().unwrap()).unwrap(), payload);
    }
}

#[test]
fn a_follower_waits_out_a_time_with_no_assembler() {
    let mock = with_three_blocks();
    mock.set(&[1, 2, 3, 4], Conduct::Dead);
    assert!(matches!(read(&mock, ReadOptions::default()), Err(Error::Unreadable { .. })));
    let mut reader = mock.client.reader(ReadOptions::default().follow(true)).unwrap();
    assert!(reader.next_within(Duration::from_millis(200)).unwrap().is_none());
    mock.set(&[3], Conduct::Honest);
    assert_eq!(reader.take(3).map(text).collect::<Result<String, _>>().unwrap(), "abcd");
}

#[test]
fn blocks_that_no_party_keeps_are_reported_as_gone() {
    let mock = with_three_blocks();
    mock.set(&[1, 2, 3], Conduct::StartsAt(3));
    mock.set(&[4], Conduct::StartsAt(2));
    for follow in [false, true] {
        let error = read(&mock, ReadOptions::default().follow(follow)).unwrap_err();
        let Error::Gone { wanted, first, .. } = error else { unreachable!("{error}") };
        assert_eq!((wanted, first), (BlockNumber(1), BlockNumber(2)));
    }
}

#[test]
fn one_partys_word_neither_ends_a_read_early_nor_calls_blocks_gone() {
    for lie in [Conduct::Denies, Conduct::StartsAt(1000)] {
        let mock = with_three_blocks();
        mock.set(&[1], lie);
        mock.set(&[2, 3, 4], Conduct::Withholds);
        let outcome = read(&mock, ReadOptions::default().prefer(PartyId(1)));
        assert!(matches!(outcome, Err(Error::Unreadable { .. })), "{lie:?}: {outcome:?}");
    }
}

#[test]
fn a_follower_leaves_an_assembler_that_sends_plenty_but_no_block() {
    let mock = with_three_blocks();
    mock.set(&[1], Conduct::Pads(20_000));
    let options = ReadOptions::default().prefer(PartyId(1)).follow(true);
    // The padding alone would run out after more than half a minute.
    let block = mock.client.reader(options).unwrap().next_within(Duration::from_secs(30));
    assert_eq!(text(block.transpose().unwrap()).unwrap(), "ab");
}

#[test]
fn a_follower_leaves_an_assembler_that_draws_a_true_block_out() {
    let (mock, large) = (Mock::new(), "x".repeat(250_000));
    mock.reconfigure(|config| config.limits.batch_size = Size::mib(16));
    mock.order(&[large.as_str(); 64]);
    mock.set(&[1], Conduct::Trickles);
    let options = ReadOptions::default().prefer(PartyId(1)).follow(true);
    let block = mock.client.reader(options).unwrap().nth(1).unwrap();
    assert!(text(block).unwrap() == large.repeat(64));
    assert!((1..64 * large.len()).contains(&mock.trickled()), "it stayed to the end");
}

#[test]
fn a_read_ends_though_one_party_claims_more_and_dribbles() {
    let mock = with_three_blocks();
    mock.set(&[1], Conduct::Pads(1));
    let from = ReadOptions::default().starting_at(BlockNumber(4));
    let mut reader = mock.client.reader(from.prefer(PartyId(1))).unwrap();
    assert!(reader.next_within(Duration::from_secs(60)).unwrap().is_none());
    assert!(reader.is_finished());
}

#[test]
fn status_believes_no_lone_claim_and_tells_why_a_party_is_down() {
    let mock = with_three_blocks();
    mock.set(&[1], Conduct::Boasts);
    mock.set(&[4], Conduct::Rejects);
    let status = mock.client.status(Duration::from_secs(60)).unwrap();
    assert_eq!(status.terms, [Term(3)]);
    assert_eq!(status.parties[1].answer.as_ref().unwrap().block, BlockNumber(3));
    assert_eq!(status.parties[3].answer, Err("go\\naway".to_owned()));
}

#[test]
fn a_stream_waits_without_blocking_and_ends_with_the_ledger_or_an_error() {
    let mock = with_three_blocks();
    let stream = |options| mock.client.reader(options).unwrap().into_stream().unwrap();
    let all: Vec<_> = block_on(stream(ReadOptions::default()).map(text).collect());
    assert_eq!(all, ["ab", "c", "d"].map(|it| Ok(it.to_owned())));

    let mut blocks = stream(ReadOptions::default().starting_at(BlockNumber(4)).follow(true));
    assert!(block_on(poll_once(blocks.next())).is_none());
    mock.order(&["e"]);
    assert_eq!(text(block_on(blocks.next()).unwrap()).unwrap(), "e");
    assert_eq!(blocks.cursor(), BlockNumber(5));

    mock.set(&[1], Conduct::ForgesAHeader);
    let outcomes: Vec<_> = block_on(stream(from_party(1)).map(|block| block.is_ok()).collect());
    assert_eq!(outcomes, [true, false]);
}

#[test]
fn a_slow_read_ends_though_the_ledger_grows_as_fast() {
    let mock = Mock::new();
    mock.set(&[1], Conduct::Dawdles);
    (0..6).for_each(|_| mock.order(&["a"]));
    for (count, block) in mock.client.reader(from_party(1)).unwrap().enumerate() {
        assert!(block.is_ok() && count < 30, "it goes on, with {:?}", text(block));
        mock.order(&["a"]);
    }
}
