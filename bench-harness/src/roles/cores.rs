//! Plays recordings on threads that are pinned to CPUs.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use arma_tuning::{Cpu, Topology, pin_this_thread};

use super::recording::Recording;
use crate::Error;
use crate::error::resume;

/// The CPUs to measure on.
pub(super) struct Cores {
    pub(super) first: Cpu,
    /// On another core if there is one. Unset if the process may use only one CPU.
    pub(super) second: Option<Cpu>,
    /// The two are hardware threads of one core.
    pub(super) are_siblings: bool,
}

impl Cores {
    pub(super) fn of_this_host() -> Result<Self, Error> {
        let topology = Topology::of_this_host().map_err(Error::cannot("read the CPU topology"))?;
        let mut allowed = topology.cpus().iter().filter(|info| info.allowed);
        let first = allowed.next().ok_or_else(|| Error::Cluster("no CPU is allowed".into()))?;
        let second =
            allowed.min_by_key(|info| (info.core == first.core, info.socket != first.socket));
        Ok(Self {
            first: first.cpu,
            second: second.map(|info| info.cpu),
            are_siblings: second.is_some_and(|info| info.core == first.core),
        })
    }
}

/// Each CPU plays its recordings in turn, and all start together. Gives the time until the last ends.
pub(super) fn play(per_cpu: &[(Cpu, &[&Recording])]) -> Result<Duration, Error> {
    let barrier = &Barrier::new(per_cpu.len());
    let play_on = |cpu: Cpu, recordings: &[&Recording]| {
        let pinned =
            pin_this_thread(cpu).map_err(Error::cannot(format!("pin a thread to CPU {cpu}")));
        let replays: Result<Vec<_>, _> =
            pinned.and_then(|()| recordings.iter().map(|recording| recording.rewind()).collect());
        // Also after an error, or the others would wait for ever.
        barrier.wait();
        let (mut replays, started) = (replays?, Instant::now());
        let spent = replays.iter_mut().map(|replay| replay.play()).sum::<Result<Duration, _>>()?;
        Ok((started, started + spent))
    };
    let spans = std::thread::scope(|scope| {
        let threads = Vec::from_iter(
            per_cpu.iter().map(|&(cpu, recordings)| scope.spawn(move || play_on(cpu, recordings))),
        );
        threads.into_iter().map(|thread| resume(thread.join())).collect::<Result<Vec<_>, Error>>()
    })?;
    let (first, last) = (spans.iter().map(|span| span.0).min(), spans.iter().map(|s| s.1).max());
    Ok(first.zip(last).map_or(Duration::ZERO, |(first, last)| last - first))
}
