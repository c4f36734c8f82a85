use arma_wire::{Carried, Message, NodeId, RunHead};

use super::forgery::Forgery;
use super::{Behaviour, Hijack};

/// A primary that tampers with sessions.
#[derive(Debug)]
pub struct RunMeddler {
    meddling: Meddling,
    forgery: Forgery,
}

#[derive(Clone, Copy, Debug)]
pub enum Meddling {
    /// Puts a batch's entries in reverse, but for its carried marks.
    Reorders,
    /// Adds the shard's oldest run of payloads.
    Replays,
    /// Leaves out the carried marks.
    DropsMarks,
    /// Changes a run's last payload, and keeps its numbers.
    Alters,
}

impl RunMeddler {
    pub fn new(meddling: Meddling) -> Self {
        Self { meddling, forgery: Forgery::default() }
    }
}

impl Behaviour for RunMeddler {
    fn says(&mut self, node: &mut Hijack, _: NodeId, message: Message) -> Option<Message> {
        let count_of = |entry: &[u8]| RunHead::parse(entry).map_or(0, |run| run.count as usize);
        Some(self.forgery.swap(node, message, |node, shard, entries| {
            let carried = entries.pop_if(|last| Carried::is(last));
            match self.meddling {
                Meddling::Reorders => entries.reverse(),
                Meddling::Replays => {
                    let mut runs = node.ledger.sessions.runs.iter();
                    let old = runs.find(|(of, run)| *of == shard && count_of(run) > 0);
                    entries.extend(old.map(|(_, run)| run.to_vec()));
                }
                Meddling::DropsMarks => return,
                Meddling::Alters => {
                    for run in entries.iter_mut().filter(|entry| count_of(entry) > 0) {
                        let last = run.len() - size_of::<u32>() * count_of(run) - 1;
                        run[last] ^= 0x80;
                    }
                }
            }
            entries.extend(carried);
        }))
    }
}
