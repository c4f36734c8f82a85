//! Checks all that a stopped party has stored, trusting only the network config.

use std::ops::RangeInclusive;
use std::path::Path;

use arma_wire::{BlockNumber, CertifiedHeader, ChainError, Header, HeaderHash, Network, Role};

use super::{Ledger, LedgerError, PartyData};
use crate::folder::PartyFolder;

/// What [`verify`] is about to check.
#[derive(Clone, Copy, Debug)]
pub enum Progress<'a> {
    Log(&'a Path),
    Block { number: BlockNumber, last: BlockNumber },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verified {
    pub logs: usize,
    pub files: u64,
    pub bytes: u64,
    /// One for each assembler on this host.
    pub ledgers: Vec<LedgerSummary>,
    /// What does no harm: damage that was mended, traces of a crash.
    pub remarks: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LedgerSummary {
    pub assembler: Role,
    pub blocks: Option<RangeInclusive<BlockNumber>>,
    /// In those blocks.
    pub batches: u64,
    pub transactions: u64,
    /// The hash of the last block's header, or of the genesis.
    pub head: HeaderHash,
}

/// Checks every log's checksums, and then each ledger's chain, certificates and batches, and then
/// all for which a start would refuse the data. Keeps the party from starting meanwhile, and fails if any of its nodes runs.
pub fn verify(
    folder: &PartyFolder,
    mut progress: impl FnMut(Progress<'_>),
) -> Result<Verified, LedgerError> {
    let has_run = folder.roles().into_iter().filter(|role| folder.node_dir(*role).exists());
    let _stopped = has_run.map(|role| folder.lock(role)).collect::<Result<Vec<_>, _>>()?;
    let here = Vec::from_iter(folder.roles().into_iter().filter(|role| folder.runs_here(*role)));
    for role in &here {
        folder.check_disk(*role)?;
        folder.check_sharing(*role)?;
    }
    let data = PartyData::open(folder)?;

    let mut verified = Verified { logs: data.logs().len(), ..Verified::default() };
    let mut damage = None;
    for log in data.logs() {
        progress(Progress::Log(log.dir()));
        let checked = log.check()?;
        verified.files += checked.files;
        verified.bytes += checked.bytes;
        verified.remarks.extend(checked.remarks);
        damage = damage.or(checked.faults.into_iter().next());
    }
    // Damage within a ledger is met again here, and then comes with its block.
    for headers in data.header_logs() {
        let ledger = Ledger::new(&data, headers)?;
        verified.ledgers.push(verify_ledger(&ledger, folder.network(), &mut progress)?);
    }
    if let Some(damage) = damage {
        return Err(damage.into());
    }
    if here.contains(&Role::Consenter) {
        super::check_journal(folder)?;
    }
    // A copy for an auditor has no keys, and is intact all the same.
    let keyless = here.iter().find_map(|role| folder.signer(*role).err());
    verified.remarks.extend(keyless.map(|error| format!("it cannot run as it is: {error}")));
    Ok(verified)
}

fn verify_ledger(
    ledger: &Ledger,
    network: &Network,
    progress: &mut impl FnMut(Progress<'_>),
) -> Result<LedgerSummary, LedgerError> {
    let genesis = Header::genesis(network);
    let mut summary = LedgerSummary {
        assembler: ledger.assembler(),
        blocks: ledger.blocks(),
        batches: 0,
        transactions: 0,
        head: genesis.hash(),
    };
    let Some((first, last)) = ledger.blocks().map(RangeInclusive::into_inner) else {
        return Ok(summary);
    };
    // A ledger that starts later stands on the certificate of its first block.
    let mut previous = (first == BlockNumber(1)).then_some(genesis);
    for number in (first.0..=last.0).map(BlockNumber) {
        progress(Progress::Block { number, last });
        let certified = ledger.header(number)?;
        verify_header(&certified, number, previous.as_ref(), network)
            .map_err(|fault| ledger.headers.wrong(number.0, fault).in_block(number))?;
        for ordered in &certified.header.batches {
            let batch = ledger.batch(ordered).map_err(|fault| fault.in_block(number))?;
            summary.batches += 1;
            summary.transactions += u64::from(batch.header().count);
        }
        previous = Some(certified.header);
    }
    summary.head = previous.map_or(summary.head, |head| head.hash());
    Ok(summary)
}

fn verify_header(
    certified: &CertifiedHeader,
    expected: BlockNumber,
    previous: Option<&Header>,
    network: &Network,
) -> Result<(), ChainError> {
    let found = certified.header.number;
    if found != expected {
        return Err(ChainError::Gap { expected, found });
    }
    previous.map_or(Ok(()), |previous| certified.header.follows(previous))?;
    certified.verify(network)
}
