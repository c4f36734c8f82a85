use std::time::Duration;

use arma_wire::{Message, NodeId, Time};

use super::{Behaviour, Hijack};

/// A party that is merely slow: its nodes speak for only 20 ms of every 200.
#[derive(Debug)]
pub struct Laggard;

const PERIOD: Duration = Duration::from_millis(200);
const AWAKE: Duration = Duration::from_millis(20);

impl Behaviour for Laggard {
    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        let phase = node.now.since(Time::START).as_nanos() % PERIOD.as_nanos();
        let phase = Duration::from_nanos(phase as u64);
        if phase < AWAKE {
            return Some(message);
        }
        node.later.push((PERIOD - phase, to, message));
        None
    }
}
