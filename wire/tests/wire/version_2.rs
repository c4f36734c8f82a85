//! The bytes of the frames that version 2 of the client protocol adds, which never change.

use arma_wire::message::{Newest, OrderedRange, Position, Receipt, Subscribe};
use arma_wire::{BlockNumber, Message};

const FRAMES: &str = include_str!("../../../tests/fixtures/v2/frames.txt");

#[test]
fn each_frame_has_the_bytes_in_its_fixture() {
    let first = Some(Position { block: BlockNumber(9), index: 7 });
    let ranges =
        vec![OrderedRange { indexes: 0..2, first }, OrderedRange { indexes: 2..3, first: None }];
    let messages = [
        Message::Subscribe(Subscribe { receipts: true }),
        Message::Newest(Newest { block: BlockNumber(5) }),
        Message::Receipt(Receipt { frame: 4, block: BlockNumber(10), ranges }),
    ];
    let recorded = FRAMES.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    assert_eq!(
        messages.map(|it| hex::encode(it.to_frame().to_vec()))[..],
        Vec::from_iter(recorded)
    );
}
