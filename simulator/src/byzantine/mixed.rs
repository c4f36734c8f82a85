use arma_roles::node::Peer;
use arma_wire::{Message, NodeId, Time};

use super::{Behaviour, Hijack};

/// Several behaviours at once. Each sees what the ones before have let pass, and each second another is first.
#[derive(Debug)]
pub struct Mixed(pub Vec<Box<dyn Behaviour>>);

impl Mixed {
    fn in_turn(&mut self, now: Time) -> impl Iterator<Item = &mut Box<dyn Behaviour>> {
        let first = now.since(Time::START).as_secs() as usize % self.0.len();
        let (late, early) = self.0.split_at_mut(first);
        early.iter_mut().chain(late)
    }
}

impl Behaviour for Mixed {
    fn hears(&mut self, node: &mut Hijack, from: Peer, message: Message) -> Option<Message> {
        self.in_turn(node.now).try_fold(message, |message, it| it.hears(node, from, message))
    }

    fn says(&mut self, node: &mut Hijack, to: NodeId, message: Message) -> Option<Message> {
        self.in_turn(node.now).try_fold(message, |message, it| it.says(node, to, message))
    }

    fn tick(&mut self, node: &mut Hijack) {
        self.0.iter_mut().for_each(|it| it.tick(node));
    }

    fn ticks_each_millisecond(&self) -> bool {
        self.0.iter().any(|it| it.ticks_each_millisecond())
    }
}
