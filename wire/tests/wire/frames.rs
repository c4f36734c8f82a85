use std::sync::LazyLock;

use arma_wire::Message;
use arma_wire::frame::{Decoder, FrameError, Limit};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::sample;

static MESSAGES: LazyLock<Vec<Message>> = LazyLock::new(sample::messages);

fn decode(mut stream: &[u8], piece_bytes: usize) -> Result<Vec<Message>, FrameError> {
    let (mut decoder, mut messages) = (Decoder::new(Limit(1 << 16)), Vec::new());
    loop {
        while let Some(message) = decoder.message()? {
            messages.push(message);
        }
        if stream.is_empty() {
            return Ok(messages);
        }
        let space = decoder.space();
        let piece = stream.split_off(..piece_bytes.min(space.len()).min(stream.len())).unwrap();
        space[..piece.len()].copy_from_slice(piece);
        decoder.filled(piece.len());
    }
}

#[test]
fn every_kind_of_message_arrives_however_the_stream_is_cut() {
    let stream: Vec<u8> = MESSAGES.iter().flat_map(|message| message.to_frame().to_vec()).collect();
    for piece_bytes in [1, 5, 12, 13, 4095, usize::MAX] {
        assert_eq!(decode(&stream, piece_bytes).unwrap(), *MESSAGES);
    }
}

#[test]
fn a_frame_that_claims_4_gib_is_refused_on_its_prefix() {
    let prefix = [4, u32::MAX, 1].map(u32::to_le_bytes).concat();
    assert_eq!(decode(&prefix, 12), Err(FrameError::TooLarge { claimed: 1 << 32, limit: 1 << 16 }));
}

proptest! {
    #![proptest_config(sample::seeded(20_000))]

    /// Whatever a changed frame decodes to is a message like any other.
    #[test]
    fn a_changed_frame_is_refused_or_decodes_to_a_whole_message(
        which: Index,
        changes in prop::collection::vec(any::<(Index, u8)>(), 1..4),
    ) {
        let mut frame = which.get(&MESSAGES).to_frame().to_vec();
        for (at, byte) in changes {
            *at.get_mut(&mut frame) = byte;
        }
        for message in decode(&frame, usize::MAX).unwrap_or_default() {
            prop_assert_eq!(decode(&message.to_frame().to_vec(), usize::MAX), Ok(vec![message]));
        }
    }

    #[test]
    fn a_truncated_frame_gives_no_message(which: Index, cut: Index) {
        let frame = which.get(&MESSAGES).to_frame().to_vec();
        prop_assert_eq!(decode(&frame[..cut.index(frame.len())], 64), Ok(Vec::new()));
    }
}
