use arma_wire::frame::{Decoder, Limit};
use arma_wire::{Message, NodeId};

use super::{Behaviour, Hijack};
use crate::dice::Dice;

/// Sends a mangled frame ahead of each real one. Whatever the real decoder makes of it arrives.
#[derive(Debug)]
pub struct Mangler;

impl Behaviour for Mangler {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        if to.party != node.signer.party() {
            let stream = mangle(&message, node.dice);
            let decoded = decode(&stream, Limit::from_nodes(node.network()));
            node.sends.extend(decoded.into_iter().map(|mangled| (to, mangled)));
        }
        Some(message)
    }
}

/// The message's frame: emptied, truncated, oversized, misaligned, or with some bytes changed.
pub(crate) fn mangle(message: &Message, dice: &mut Dice) -> Vec<u8> {
    const KIND_BYTES: usize = 4;
    const PREFIX_BYTES: usize = 12;
    let whole = message.to_frame().to_vec();
    let (mut stream, at) = (whole.clone(), dice.below(whole.len()));
    match dice.below(10) {
        0 => {
            stream.truncate(KIND_BYTES);
            stream.resize(PREFIX_BYTES, 0);
        }
        1 => stream = [&whole[..at], &whole].concat(),
        2 => stream[KIND_BYTES..PREFIX_BYTES].fill(0xff),
        3 => stream.insert(at, 0),
        4 => stream[0] = dice.below(48) as u8,
        5 | 6 => {
            let extreme = dice.pick(&[0, 0xff]);
            stream[at..].iter_mut().take(8).for_each(|byte| *byte = extreme);
        }
        _ => stream[at] ^= 1 << dice.below(8),
    }
    stream
}

/// The messages that a listener gets out of `stream` before it ends the link.
pub(crate) fn decode(mut stream: &[u8], limit: Limit) -> Vec<Message> {
    let (mut decoder, mut messages) = (Decoder::new(limit), Vec::new());
    loop {
        match decoder.message() {
            Ok(Some(message)) => messages.push(message),
            Ok(None) if !stream.is_empty() => {
                let space = decoder.space();
                let (part, rest) = stream.split_at(space.len().min(stream.len()));
                space[..part.len()].copy_from_slice(part);
                decoder.filled(part.len());
                stream = rest;
            }
            _ => return messages,
        }
    }
}
