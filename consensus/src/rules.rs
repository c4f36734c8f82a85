//! The one function from a header and some sets to the next header.
//!
//! A proposer builds with it, and a voter checks by building again. The signatures of shares and
//! complaints are checked apart.

use arma_wire::{
    BatchHeader, BatchPlace, Change, Complaint, Header, Network, OrderedBatch, PartyId, Round, Set,
    ShardId, ShardState, TermChange, Timestamp, Value,
};

use crate::rotation;

/// How many blocks after the one it names a complaint still counts.
const COMPLAINT_LIFE_BLOCKS: u64 = 256;
/// How far a block's time may be from a voter's clock in round 0. It doubles with each round, up to
/// 34 years, so that wrong clocks never stop ordering for good.
const TOLERANCE_NS: u64 = 1_000_000_000;
const MOST_DOUBLINGS: u32 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Invalid {
    #[error("a set does not have exactly the signers it needs, each once and in order")]
    Signers,
    #[error("a set is about a shard that does not exist")]
    UnknownShard,
    #[error("a batch does not extend its shard's head in the current term")]
    Unchained,
    #[error("a complaint is about another term or config, or has lapsed")]
    StaleComplaint,
    #[error("the sets are not shares, then complaints, then one change; or a term ends twice")]
    OutOfOrder,
    #[error("the block orders too many batches")]
    TooManyBatches,
    #[error("the header is not the one that its sets give")]
    WrongHeader,
    #[error("a share or a complaint has a false signature")]
    FalseSignature,
    #[error("the change may not replace the config")]
    RefusedChange,
    #[error("the block is no later in time than the one before")]
    TimeStandsStill,
    #[error("the block's time is too far from this consenter's clock")]
    Untimely,
    #[error("the block has a time, and a voter still runs release 0.1.0")]
    TimeTooSoon,
}

/// The value that orders `sets` after `previous`, when first proposed in `round`. It has a time if a
/// `clock` is given.
pub(crate) fn next_value(
    network: &Network,
    previous: &Header,
    round: Round,
    sets: Vec<Set>,
    clock: Option<Timestamp>,
) -> Result<Value, Invalid> {
    let time = clock.map(|clock| clock.max(earliest_after(previous)));
    Ok(Value { header: next_header(network, previous, round, &sets, time)?, sets })
}

/// Judges the time of a fresh proposal. A clock that is behind the chain takes its least step.
pub(crate) fn check_time(
    previous: &Header,
    header: &Header,
    clock: Timestamp,
) -> Result<(), Invalid> {
    let tolerance_ns = TOLERANCE_NS << header.round.0.min(MOST_DOUBLINGS);
    let is_timely = header.time().is_none_or(|time| {
        time.0.abs_diff(clock.0) <= tolerance_ns
            || (time > clock && time == earliest_after(previous))
    });
    if is_timely { Ok(()) } else { Err(Invalid::Untimely) }
}

fn earliest_after(previous: &Header) -> Timestamp {
    previous.time().unwrap_or_default().plus_ns(1)
}

/// Checks all of a proposed value but its signatures, and how near its time is to now.
pub(crate) fn check(network: &Network, previous: &Header, value: &Value) -> Result<(), Invalid> {
    let time = value.header.time();
    if previous.time().is_some() && time <= previous.time() {
        return Err(Invalid::TimeStandsStill);
    }
    let built = next_header(network, previous, value.header.round, &value.sets, time)?;
    if built == value.header { Ok(()) } else { Err(Invalid::WrongHeader) }
}

fn next_header(
    network: &Network,
    previous: &Header,
    round: Round,
    sets: &Vec<Set>,
    time: Option<Timestamp>,
) -> Result<Header, Invalid> {
    let mut header = Header {
        number: previous.number.next(),
        previous: previous.hash(),
        config: network.config_number(),
        change: None,
        proposer: rotation::proposer(network, previous, round),
        round,
        sets: Value::digest_of(sets, time),
        batches: Vec::new(),
        term_changes: Vec::new(),
        shards: previous.shards.clone(),
        skipped: rotation::skipped_after(network, previous, round),
        ..*previous
    };
    for set in sets {
        match set {
            _ if header.change.is_some() => return Err(Invalid::OutOfOrder),
            Set::Change(change) => end_config(&mut header, network, change)?,
            Set::Shares(batch, shares) => {
                check_signers(shares.iter().map(|share| share.party), network.share_threshold())?;
                order(&mut header, batch)?;
            }
            Set::Complaints(complaints) => {
                check_signers(complaints.iter().map(|c| c.signer), network.one_correct())?;
                end_term(&mut header, previous, complaints)?;
            }
        }
    }
    Ok(header)
}

fn check_signers(
    signers: impl ExactSizeIterator<Item = PartyId>,
    needed: usize,
) -> Result<(), Invalid> {
    let distinct = signers.len() == needed && signers.is_sorted_by(|a, b| a < b);
    if distinct { Ok(()) } else { Err(Invalid::Signers) }
}

fn order(header: &mut Header, batch: &BatchHeader) -> Result<(), Invalid> {
    let BatchPlace { shard, height, config, .. } = batch.place;
    if !header.term_changes.is_empty() {
        return Err(Invalid::OutOfOrder);
    }
    if header.batches.len() == Network::MAX_BLOCK_BATCHES {
        return Err(Invalid::TooManyBatches);
    }
    let state = header.shards.get_mut(shard.index()).ok_or(Invalid::UnknownShard)?;
    if config != header.config || !extends(state, batch) {
        return Err(Invalid::Unchained);
    }
    *state = after(batch);
    header.batches.push(OrderedBatch { shard, height, id: state.head, count: batch.count });
    header.total_transactions += u64::from(batch.count);
    header.total_bytes += u64::from(batch.size_bytes);
    Ok(())
}

fn end_term(header: &mut Header, previous: &Header, set: &[Complaint]) -> Result<(), Invalid> {
    let shard = set.first().ok_or(Invalid::Signers)?.shard;
    let state = header.shards.get_mut(shard.index()).ok_or(Invalid::UnknownShard)?;
    if header.term_changes.iter().any(|change| change.shard == shard) {
        return Err(Invalid::OutOfOrder);
    }
    if !set.iter().all(|complaint| counts(complaint, shard, previous)) {
        return Err(Invalid::StaleComplaint);
    }
    let complaints = set.iter().map(|complaint| (complaint.signer, complaint.grievance)).collect();
    header.term_changes.push(TermChange { shard, ended: state.term, complaints });
    state.term = state.term.next();
    Ok(())
}

/// Every unordered batch was made under the old config, so every term ends with it.
fn end_config(header: &mut Header, network: &Network, change: &Change) -> Result<(), Invalid> {
    network.check_change(change).map_err(|_| Invalid::RefusedChange)?;
    header.change = Some(change.digest());
    header.shards.iter_mut().for_each(|state| state.term = state.term.next());
    // The list may name parties that leave, and more than the new F.
    header.skipped.clear();
    Ok(())
}

pub(crate) fn extends(state: &ShardState, batch: &BatchHeader) -> bool {
    let BatchPlace { term, height, previous, .. } = batch.place;
    term == state.term && height == state.height.next() && previous == state.head
}

/// A shard once `batch` is ordered.
pub(crate) fn after(batch: &BatchHeader) -> ShardState {
    ShardState { term: batch.place.term, height: batch.place.height, head: batch.id() }
}

/// Whether a complaint counts against `shard`'s primary in the block after `previous`.
pub(crate) fn counts(complaint: &Complaint, shard: ShardId, previous: &Header) -> bool {
    complaint.shard == shard
        && complaint.config == previous.config_after()
        && complaint.term == previous.shard(shard).term
        && complaint.block <= previous.number
        && previous.number.since(complaint.block) < COMPLAINT_LIFE_BLOCKS
}
