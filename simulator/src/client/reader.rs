//! A client that reads blocks from one assembler, and checks each against the one true ledger.

use std::collections::VecDeque;

use arma_wire::message::{End, Read};
use arma_wire::{BlockNumber, Message, NodeId, OrderedBatch};

use super::{Owner, RETRY};
use crate::check::{Verdict, ensure};
use crate::world::{Event, World};

#[derive(Debug)]
pub(crate) struct Reader {
    assembler: NodeId,
    follow: bool,
    /// The first block that has not been read whole.
    pub(crate) next: BlockNumber,
    /// The batches of that block that are yet to come.
    awaited: VecDeque<OrderedBatch>,
    /// How the read ended. One that follows hands over to a new one where the ledger starts.
    pub(crate) end: Option<End>,
}

impl Reader {
    pub(crate) fn is_following(&self) -> bool {
        self.follow && self.end.is_none()
    }
}

impl World {
    /// Starts a reader, which comes back after a lost connection.
    pub(crate) fn read(&mut self, assembler: NodeId, from: BlockNumber, follow: bool) -> usize {
        let next = from.max(BlockNumber(1));
        self.readers.push(Reader { assembler, follow, next, awaited: VecDeque::new(), end: None });
        self.reconnect(self.readers.len() - 1);
        self.readers.len() - 1
    }

    pub(crate) fn reconnect(&mut self, index: usize) {
        self.readers[index].awaited.clear();
        let assemblers = self.honest_assemblers();
        let reader = &mut self.readers[index];
        // One that follows outlasts an assembler that is removed.
        if reader.follow
            && self.processes[self.directory[&(reader.assembler, false)]].farewell.is_some()
        {
            reader.assembler = self.dice.pick(&assemblers);
        }
        let Reader { assembler, follow, next: from, .. } = self.readers[index];
        let connection = self.dial(assembler, Owner::Reader(index));
        self.request(connection, Message::Read(Read { from, follow, headers_only: false }));
    }

    pub(super) fn reader_hears(&mut self, index: usize, message: Option<Message>) -> Verdict {
        let reader = &mut self.readers[index];
        let (assembler, next) = (reader.assembler, reader.next);
        match message {
            None if reader.end.is_none() => {
                self.agenda.add(self.now + 4 * RETRY, Event::Reconnect(index));
            }
            None | Some(Message::Goodbye(_)) => {}
            // What it says of this block was checked as it left the assembler.
            Some(Message::Header(certified)) => {
                let number = certified.header.number;
                ensure!(
                    number == next && reader.awaited.is_empty(),
                    "{assembler} sent header {number} to a reader that lacks block {next}"
                );
                reader.awaited.extend(&certified.header.batches);
                reader.next = next.plus(reader.awaited.is_empty().into());
            }
            Some(Message::Batch(batch)) => {
                ensure!(
                    reader.awaited.pop_front().is_some_and(|ordered| ordered.is_met_by(&batch)),
                    "{assembler} sent a reader a batch that is not next in block {next}"
                );
                reader.next = next.plus(reader.awaited.is_empty().into());
            }
            Some(Message::End(End::Gone(first))) if reader.follow => {
                ensure!(
                    first > next,
                    "{assembler} says that block {next} is gone, and starts at {first}"
                );
                reader.end = Some(End::Gone(first));
                self.read(assembler, first, true);
            }
            Some(Message::End(end)) => {
                ensure!(
                    !matches!(end, End::Newest(newest) if newest >= next),
                    "{assembler} ended a read with {end:?} before it sent block {next}"
                );
                reader.end = Some(end);
            }
            Some(other) => return Err(format!("{assembler} sent a reader {}", other.name())),
        }
        Ok(())
    }
}
