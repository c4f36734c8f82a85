//! The record of a run: always a hash, and on request a line for each event.

use std::fmt;
use std::io::Write;

use arma_wire::{Message, Time};

#[derive(Debug)]
pub(crate) struct Trace {
    hash: u64,
    printed: bool,
}

impl Trace {
    pub(crate) fn new(printed: bool) -> Self {
        Self { hash: 0, printed }
    }

    pub(crate) fn hash(&self) -> u64 {
        self.hash
    }

    pub(crate) fn mix(&mut self, word: u64) {
        self.hash = (self.hash.rotate_left(23) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    pub(crate) fn line(&mut self, now: Time, line: fmt::Arguments) {
        if self.printed {
            let ms = now.since(Time::START).as_secs_f64() * 1e3;
            // A closed pipe ends the printing, not the run.
            self.printed = writeln!(std::io::stdout(), "{ms:10.3} {line}").is_ok();
        }
    }
}

/// A message on one line.
pub(crate) struct Brief<'a>(pub(crate) &'a Message);

impl fmt::Display for Brief<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Message::Header(certified) => write!(f, "Header {}", certified.header.number),
            Message::Headers(answer) => {
                let numbers: Vec<_> = answer.headers.iter().map(|h| h.header.number.0).collect();
                write!(f, "Headers {numbers:?}, newest {}", answer.newest)
            }
            Message::Batch(batch) | Message::Mend(batch) => {
                let (name, place, count) = (self.0.name(), batch.place(), batch.header().count);
                let (shard, term, height) = (place.shard, place.term, place.height);
                write!(
                    f,
                    "{name} {:?} shard {shard} term {term} height {height} count {count}",
                    batch.id()
                )
            }
            Message::Share(share) => {
                let (id, place) = (share.batch.id(), share.batch.place);
                write!(f, "Share {id:?} term {} height {}", place.term, place.height)
            }
            Message::Proposal(proposal) => {
                let (block, round, value) = (proposal.block(), proposal.round, &proposal.value);
                let (hash, sets) = (value.header.hash(), value.sets.len());
                write!(f, "Proposal {hash:?} block {block} round {round} with {sets} sets")
            }
            Message::Vote(vote) => {
                write!(
                    f,
                    "{:?} {:?} block {} round {}",
                    vote.kind, vote.value, vote.block, vote.round
                )
            }
            Message::RoundProof(proof) => {
                write!(f, "RoundProof {:?} block {} round {}", proof.kind, proof.block, proof.round)
            }
            Message::Sets(sets) => write!(f, "{} Sets", sets.len()),
            Message::Configs(steps) => {
                write!(f, "Configs {:?}", steps.iter().map(|it| it.number().0).collect::<Vec<_>>())
            }
            Message::Change(change) => write!(f, "Change {:?}", change.digest()),
            Message::Reconfigure(change) => write!(f, "Reconfigure {:?}", change.id()),
            other => write!(f, "{other:?}"),
        }
    }
}
