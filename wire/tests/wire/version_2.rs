//! The bytes of the frames that version 2 of the client protocol adds, which never change.

use arma_wire::health::{
    ArchiveHealth, AskHealth, ConsenterHealth, Health, Offence, Space, VotingState,
};
use arma_wire::message::{AskSessions, Sessions};
use arma_wire::message::{Newest, OrderedRange, Position, Read, Receipt, Subscribe};
use arma_wire::{BlockNumber, Message};
use arma_wire::{Mark, PartyId, Role, SessionId, ShardId, Standing, Timestamp};

const FRAMES: &str = include_str!("../../../tests/fixtures/v2/frames.txt");

#[test]
fn each_frame_has_the_bytes_in_its_fixture() {
    let first = Some(Position { block: BlockNumber(9), index: 7 });
    let ranges =
        vec![OrderedRange { indexes: 0..2, first }, OrderedRange { indexes: 2..3, first: None }];
    let session = SessionId::new(&crate::sample::client().public(), "orders".parse().unwrap());
    let standing =
        Standing { mark: Some(Mark { epoch: 2, nonce: 3, last: 4 }), floor: 1, is_full: false };
    let (state, hears, reaches) =
        (VotingState::Voting, vec![PartyId(2), PartyId(3)], vec![PartyId(2)]);
    let consenter =
        ConsenterHealth { time: Timestamp(7), block: BlockNumber(9), state, hears, reaches };
    let read = Read { from: BlockNumber(5), follow: true, headers_only: false };
    let messages = [
        Message::Subscribe(Subscribe { receipts: true }),
        Message::Newest(Newest { block: BlockNumber(5) }),
        Message::Receipt(Receipt { frame: 4, block: BlockNumber(10), ranges }),
        Message::AskHealth(AskHealth),
        Message::Health(Health {
            consenter: Some(consenter),
            disks: vec![(Role::Batcher(ShardId(1)), Space::Low)],
            offences: vec![(PartyId(4), Offence::FalseSignature)],
            archive: Some(ArchiveHealth {
                block: BlockNumber(8),
                backlog_bytes: 6,
                is_failing: true,
            }),
        }),
        Message::AskSessions(AskSessions { shard: ShardId(1), session }),
        Message::Sessions(Sessions::One(session, standing)),
        Message::ReadShards((read, vec![ShardId(1), ShardId(3)])),
    ];
    let recorded = FRAMES.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    assert_eq!(
        messages.map(|it| hex::encode(it.to_frame().to_vec()))[..],
        Vec::from_iter(recorded)
    );
}
