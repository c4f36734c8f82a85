//! What each role costs alone on one core, with no sockets and no disk.
//!
//! A cluster is first rehearsed in memory, which records what each node is given. A fresh node
//! then gets one such recording, preloaded, on a pinned thread.

mod cores;
mod recorder;
mod recording;

use std::collections::BTreeMap;

use arma_wire::{NodeId, PartyId, ShardId, Transactions};
use serde::Serialize;

use self::cores::{Cores, play};
use self::recorder::{Recorder, SECONDARY, Tally};
use self::recording::Recording;
use crate::sample_network::{FRAME_BYTES, SampleNetwork, fitting};
use crate::{Error, Host, Spread};

/// The window is filled beforehand with small transactions, which take little memory.
const FILLER_BYTES: usize = 16;
/// Verifying takes so long that these are enough.
const MOST_SIGNED: usize = 16_384;
/// The batches of each size whose consensus messages are counted.
const COUNTED_BATCHES: usize = 16;

#[derive(Clone, Debug, Serialize)]
pub struct RolesPlan {
    pub tx_size: usize,
    /// How many client keys sign for the signed router.
    pub keys: u16,
    pub window: u32,
    /// The size of all the timed transactions.
    pub volume_bytes: usize,
    /// How often each recording is played. At least once.
    pub runs: u16,
}

#[derive(Clone, Debug, Serialize)]
pub struct Roles {
    /// The version of this format.
    pub(crate) version: u32,
    pub roles: Vec<RoleCost>,
    pub consensus_bytes: [ConsensusBytes; 2],
    /// Unset on a host with one CPU.
    pub two_cores: Option<TwoCores>,
    pub notes: Vec<String>,
    pub settings: RolesPlan,
    pub host: Host,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct RoleCost {
    pub role: &'static str,
    /// `transaction` or `decision`, and how many of them were timed.
    pub unit: &'static str,
    pub(crate) count: u64,
    /// For each unit.
    pub ns: Spread,
    /// At the median.
    pub per_second: f64,
}

/// With one batch in each decision.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct ConsensusBytes {
    pub batch_bytes: u64,
    /// Shares, proposals, votes and headers, on all links of four parties.
    pub bytes_per_batch: u64,
}

/// The two routers and two batchers of a party that is a secondary in both its shards.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct TwoCores {
    pub(crate) cpus: [usize; 2],
    pub one_core_tps: Spread,
    pub two_cores_tps: Spread,
    /// Of runs that followed each other.
    pub ratio: Spread,
}

/// `on_stage` hears what is being measured.
pub fn roles(plan: &RolesPlan, on_stage: &mut dyn FnMut(&str)) -> Result<Roles, Error> {
    let (cores, host) = (Cores::of_this_host()?, Host::with_data_in(None));
    let signed = SampleNetwork::new(1, Some(plan.keys), plan.window)?;
    signed.check_size(plan.tx_size)?;
    let unsigned = SampleNetwork::new(1, None, plan.window)?;
    let count = fitting(plan.tx_size, plan.volume_bytes);
    let mut roles = Vec::new();
    let mut time = |role, unit, count: u64, recording: &Recording| {
        let ns = |_| Ok(play(&[(cores.first, &[recording])])?.as_nanos() as f64 / count as f64);
        let ns = spread((0..plan.runs).map(ns).collect::<Result<Vec<_>, Error>>()?)?;
        roles.push(RoleCost { role, unit, count, ns, per_second: 1e9 / ns.median });
        Ok::<_, Error>(())
    };

    on_stage("the signed router");
    let (recordings, tally) = record(&signed, plan.tx_size, count.min(MOST_SIGNED), 0)?;
    time("router-signed", "transaction", tally.transactions, &recordings[&SECONDARY.router(0)])?;

    on_stage("each role");
    let (recordings, tally) = record(&unsigned, plan.tx_size, count, plan.window as usize)?;
    let nodes = [
        ("router", SECONDARY.router(0)),
        ("primary", PartyId(1).batcher(ShardId(0))),
        ("secondary", SECONDARY.batcher(ShardId(0))),
        ("assembler", SECONDARY.assembler(0)),
    ];
    for (role, node) in nodes {
        time(role, "transaction", tally.transactions, &recordings[&node])?;
    }
    time("consenter", "decision", tally.decisions, &recordings[&SECONDARY.consenter()])?;
    drop(recordings);

    on_stage("the bytes of consensus");
    let consensus_bytes = [
        consensus_bytes(&unsigned, plan.tx_size, 0)?,
        consensus_bytes(&unsigned, plan.tx_size, unsigned.network.max_frame_bytes())?,
    ];

    on_stage("one core against two");
    let two_cores = two_cores(plan, &cores, count)?;
    let mut notes = host.caveats();
    if two_cores.is_none() {
        notes.push("Only one CPU may be used, so two cores were not measured.".into());
    } else if cores.are_siblings {
        notes.push("The two CPUs are hardware threads of one core, and share its units.".into());
    }
    Ok(Roles { version: 1, roles, consensus_bytes, two_cores, notes, settings: plan.clone(), host })
}

/// Orders `fillers`, and then the `count` transactions that are timed.
fn record(
    sample: &SampleNetwork,
    tx_bytes: usize,
    count: usize,
    fillers: usize,
) -> Result<(BTreeMap<NodeId, Recording>, Tally), Error> {
    let mut recorder = Recorder::start(sample)?;
    if fillers > 0 {
        recorder.order(&sample.frames(FILLER_BYTES, fillers, FRAME_BYTES)?)?;
    }
    recorder.begin_timing();
    recorder.order(&sample.frames(tx_bytes, count, FRAME_BYTES)?)?;
    let tally = recorder.tally;
    Ok((recorder.into_recordings(), tally))
}

/// An idle shard cuts a batch at once, so each frame becomes one batch and one decision.
fn consensus_bytes(
    sample: &SampleNetwork,
    tx_bytes: usize,
    frame_bytes: usize,
) -> Result<ConsensusBytes, Error> {
    let count = COUNTED_BATCHES * fitting(tx_bytes, frame_bytes);
    let frames: Vec<Transactions> = sample.frames(tx_bytes, count, frame_bytes)?;
    let mut recorder = Recorder::start(sample)?;
    recorder.begin_timing();
    frames.chunks(1).try_for_each(|frame| recorder.order(frame))?;
    let Tally { batches, batch_bytes, consensus_bytes, .. } = recorder.tally;
    Ok(ConsensusBytes {
        batch_bytes: batch_bytes / batches,
        bytes_per_batch: consensus_bytes / batches,
    })
}

fn two_cores(plan: &RolesPlan, cores: &Cores, count: usize) -> Result<Option<TwoCores>, Error> {
    let Cores { first, second: Some(second), .. } = *cores else { return Ok(None) };
    let sample = SampleNetwork::new(2, None, plan.window)?;
    let (recordings, tally) = record(&sample, plan.tx_size, count, 2 * plan.window as usize)?;
    let [left, right] = [0, 1].map(|shard| {
        [&recordings[&SECONDARY.router(shard)], &recordings[&SECONDARY.batcher(ShardId(shard))]]
    });
    let tps =
        |per_cpu: &[_]| Ok::<_, Error>(tally.transactions as f64 / play(per_cpu)?.as_secs_f64());
    let (both, mut pairs) = ([left, right].concat(), Vec::new());
    for _ in 0..plan.runs {
        pairs
            .push((tps(&[(first, &both[..])])?, tps(&[(first, &left[..]), (second, &right[..])])?));
    }
    Ok(Some(TwoCores {
        cpus: [first.0, second.0],
        one_core_tps: spread(pairs.iter().map(|(one, _)| *one))?,
        two_cores_tps: spread(pairs.iter().map(|(_, two)| *two))?,
        ratio: spread(pairs.iter().map(|(one, two)| two / one))?,
    }))
}

fn spread(values: impl IntoIterator<Item = f64>) -> Result<Spread, Error> {
    Spread::of(values).ok_or_else(|| Error::Plan("--runs must be at least 1".into()))
}
