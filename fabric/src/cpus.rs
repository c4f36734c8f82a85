//! Where a gateway's threads run.

use arma_party::folder::PartyFolder;
use arma_tuning::{CpuList, Origin, Topology};

use crate::Error;

/// Unless `cpus` asks for more.
const MOST_THREADS: usize = 4;

/// The CPUs on which each thread may run: one for each of `wanted`, or else of those that the
/// party's core map leaves free. If it leaves none, one thread shares them all.
pub(crate) fn place(party: &PartyFolder, wanted: Option<&CpuList>) -> Result<Vec<CpuList>, Error> {
    let topology = Topology::of_this_host().map_err(Error::new)?;
    let (allowed, alone) = (topology.allowed(), |cpu: &_| CpuList::from_iter([*cpu]));
    if let Some(wanted) = wanted {
        if wanted.is_empty() || !wanted.iter().all(|cpu| allowed.contains(cpu)) {
            return Err(Error::new(format_args!(
                "cpus in gateway.toml is \"{wanted}\", and this process may use {allowed}; name \
                 some of those, or remove the line"
            )));
        }
        return Ok(wanted.iter().map(alone).collect());
    }
    let map = party.core_map(&party.roles(), &topology).map_err(Error::new)?;
    let own = match map.origin() {
        Origin::Confined(cpus) | Origin::Shared { cpus, .. } => cpus.clone(),
        _ => allowed,
    };
    let taken = map.cpus();
    // The first CPUs take most interrupts.
    let free = own.iter().rev().filter(|cpu| !taken.contains(cpu)).take(MOST_THREADS);
    let free: Vec<CpuList> = free.map(alone).collect();
    Ok(if free.is_empty() { vec![own] } else { free })
}
