//! Whether a consenter's journal can be trusted to hold every vote of its party.
//!
//! The journal alone cannot show that it was cut short, restored or copied from another party. Its
//! marks and the party's own ledger can.

use arma_roles::judge_journal;
use arma_roles::node::LogId;
use arma_wire::log::Recovered;
use arma_wire::{BlockNumber, Role};

use super::{LedgerError, StoredLog};
use crate::folder::{JournalEnd, PartyFolder};

/// The newest headers that are searched for the party's votes. Nearly every one has it.
const SEARCHED_BLOCKS: usize = 64;

/// Refuses a journal on which the stopped consenter must not vote.
pub fn check_journal(folder: &PartyFolder) -> Result<(), LedgerError> {
    let (party, (journal, end)) = (folder.party(), open(folder)?);
    let untrusted = |why| LedgerError::Untrusted { folder: folder.journal_dir(), why };
    if let Some(owner) = folder.journal_owner()?.filter(|owner| *owner != party) {
        return Err(untrusted(format!("is the journal of party {owner}")));
    }
    let judged = judge_journal(party, folder.network(), &folder.past(Role::Consenter)?, &journal);
    let judged =
        judged.map_err(|halt| LedgerError::Refused { folder: folder.journal_dir(), halt })?;
    let Some(voted_through) = judged else { return Ok(()) };

    if let Some(stopped) = folder.journal_end_at_stop()?.filter(|stopped| end < *stopped) {
        let (was, is) = (stopped.block, end.block);
        return Err(untrusted(format!(
            "is shorter than at the last stop: it ended in block {was}, and now ends in block {is}"
        )));
    }
    match vote_above(folder, voted_through) {
        Some(block) => Err(untrusted(format!(
            "ends in block {}, and the ledger shows a vote of this party for block {block}",
            end.block
        ))),
        None => Ok(()),
    }
}

/// Call it once the consenter has closed its journal.
pub fn record_clean_stop(folder: &PartyFolder) -> Result<(), LedgerError> {
    Ok(folder.record_journal_end(open(folder)?.1)?)
}

fn open(folder: &PartyFolder) -> Result<(Recovered, JournalEnd), LedgerError> {
    if !folder.journal_dir().exists() {
        return Ok(Default::default());
    }
    let log = StoredLog::open(
        Role::Consenter,
        LogId::Consensus,
        folder.journal_dir(),
        folder.network().id(),
    )?;
    let end =
        JournalEnd { block: log.keys().map_or(0, |keys| *keys.end()), records: log.last_records };
    Ok((log.recovered, end))
}

/// An assembler may be running, and its faults are its own to report, so errors count as no finding.
fn vote_above(folder: &PartyFolder, block: BlockNumber) -> Option<BlockNumber> {
    folder.roles().into_iter().filter(|role| matches!(role, Role::Assembler(_))).find_map(|role| {
        let dir = folder.log_dir(role, LogId::Headers);
        let log = StoredLog::open(role, LogId::Headers, dir, folder.network().id()).ok()?;
        let later =
            (block.next().0..=*log.keys()?.end()).rev().take(SEARCHED_BLOCKS).map(BlockNumber);
        let mut headers = later.filter_map(|number| log.header(number).ok());
        let voted = headers
            .find(|it| it.certificate.precommits.iter().any(|vote| vote.party == folder.party()));
        voted.map(|certified| certified.header.number)
    })
}
