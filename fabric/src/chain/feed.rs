//! The ledger's batches, from one of the party's own assemblers.
//!
//! Each batch is one Fabric block. A shard's height counts its batches, so an Arma header alone
//! says which numbers its batches get. The assembler has verified headers and batches, and TLS
//! shows that it is the assembler, so nothing is verified again.

use std::io;

use arma_wire::message::{End, Read};
use arma_wire::{Batch, BlockNumber, Message, NodeId};

use crate::link::{Dialler, Incoming};

#[derive(Debug, thiserror::Error)]
pub(crate) enum FeedError {
    #[error(transparent)]
    Link(#[from] io::Error),
    #[error("its ledger has a size limit, and now starts at Arma block {0}")]
    Pruned(BlockNumber),
}

pub(crate) struct Feed {
    incoming: Incoming,
    /// The Arma block being read, and the Fabric number of the next batch.
    source: BlockNumber,
    number: u64,
}

pub(crate) struct Fed {
    pub(crate) number: u64,
    pub(crate) source: BlockNumber,
    pub(crate) batch: Batch,
}

impl Feed {
    pub(crate) async fn open(
        dialler: &Dialler,
        assembler: NodeId,
        from: BlockNumber,
    ) -> io::Result<Self> {
        let read = Read { from, follow: true, headers_only: false };
        let (incoming, _) = dialler.ask(assembler, Message::Read(read)).await?;
        Ok(Self { incoming, source: from, number: 0 })
    }

    /// The batch of this Fabric block, passing over any before it.
    pub(crate) async fn skip_to(&mut self, wanted: u64) -> Result<Fed, FeedError> {
        loop {
            match self.incoming.receive().await? {
                Message::Header(certified) => {
                    let header = &certified.header;
                    let total: u64 = header.shards.iter().map(|shard| shard.height.0).sum();
                    self.source = header.number;
                    self.number = (total + 1).saturating_sub(header.batches.len() as u64);
                }
                Message::Batch(batch) => {
                    let number = self.number;
                    self.number += 1;
                    if number == wanted {
                        return Ok(Fed { number, source: self.source, batch });
                    }
                    if number > wanted {
                        return Err(io::Error::other(format!("it left out batch {wanted}")).into());
                    }
                }
                Message::End(End::Gone(first)) => return Err(FeedError::Pruned(first)),
                Message::End(_) => return Err(io::Error::other("it ended the read").into()),
                _ => {}
            }
        }
    }
}
