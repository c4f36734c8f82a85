//! The promises of sessions, held against each ordered run. It shares no code with the batchers' marks.

use std::collections::{BTreeMap, HashMap};

use arma_wire::message::Position;
use arma_wire::{Mark, RunHead, RunKind, SessionId, ShardId};
use bytes::Bytes;

use super::{Verdict, ensure};

#[derive(Debug, Default)]
pub(crate) struct Sessions {
    open: BTreeMap<SessionId, Mark>,
    /// Of each name, open or not.
    newest_epochs: BTreeMap<SessionId, u64>,
    /// The highest epoch in which a key has closed a session in a shard.
    floors: BTreeMap<([u8; 8], ShardId), u64>,
    positions: HashMap<Bytes, Position>,
    /// In ledger order.
    pub(crate) runs: Vec<(ShardId, Bytes)>,
}

impl Sessions {
    pub(crate) fn mark_of(&self, id: SessionId) -> Option<Mark> {
        self.open.get(&id).copied()
    }

    pub(crate) fn floor_of(&self, id: SessionId, shard: ShardId) -> u64 {
        self.floors.get(&(id.client, shard)).copied().unwrap_or(0)
    }

    pub(crate) fn position_of(&self, run: &[u8]) -> Option<Position> {
        self.positions.get(run).copied()
    }

    pub(super) fn order(
        &mut self,
        run: RunHead,
        bytes: Bytes,
        shard: ShardId,
        at: Position,
    ) -> Verdict {
        let RunHead { kind, session, epoch, nonce, first, count } = run;
        let (block, mark) = (at.block, self.open.remove(&session));
        ensure!(
            self.positions.insert(bytes.clone(), at).is_none(),
            "block {block} orders {run:?} again"
        );
        self.runs.push((shard, bytes));
        let newest_epoch = self.newest_epochs.insert(session, epoch).unwrap_or(0);
        let follows = match kind {
            RunKind::Create => mark.is_none() && epoch > newest_epoch,
            RunKind::Reopen => mark.is_some() && epoch > newest_epoch,
            RunKind::Payloads | RunKind::Close => {
                mark == Some(Mark { epoch, nonce, last: first - 1 })
            }
        };
        ensure!(follows, "block {block} orders {run:?} after {mark:?}");
        if kind == RunKind::Close {
            let floor = self.floors.entry((session.client, shard)).or_default();
            *floor = epoch.max(*floor);
        } else {
            let last = mark.map_or(0, |mark| mark.last) + u64::from(count);
            self.open.insert(session, Mark { epoch, nonce, last });
        }
        Ok(())
    }
}
