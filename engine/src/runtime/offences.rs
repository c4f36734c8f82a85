//! Counts the offences that a node reports, and stores the first of each kind and party off the core.

use std::collections::BTreeSet;
use std::thread;
use std::time::SystemTime;

use arma_party::folder::{OffenceFile, PartyFolder};
use arma_wire::health::Offence;
use arma_wire::{Evidence, PartyId, Timestamp};

use super::site::Site;
use crate::monitor::Source as _;

#[derive(Default)]
pub(super) struct Offences(BTreeSet<(PartyId, Offence)>);

impl Offences {
    pub(super) fn note(
        &mut self,
        party: PartyId,
        offence: Offence,
        site: &Site,
        folder: &PartyFolder,
    ) {
        let role = site.node().role;
        if let Some(gauges) = site.core.tally.gauges(role) {
            gauges.count_offence(party, offence);
        }
        if offence != Offence::TwoValues && self.0.insert((party, offence)) {
            let time = Timestamp::from(SystemTime::now());
            let line = format!("{time} {role}: party {party} {}", offence.deed());
            store(folder.offence_file(party, offence), line);
        }
    }
}

pub(super) fn keep(evidence: &Evidence, folder: &PartyFolder) {
    store(folder.offence_file(evidence.accused(), Offence::TwoValues), evidence.to_string());
}

fn store(file: OffenceFile, line: String) {
    let write = move || file.keep(&line).unwrap_or_else(|error| tracing::warn!("{error}"));
    if let Err(error) = thread::Builder::new().name("arma-offences".to_owned()).spawn(write) {
        tracing::warn!("cannot start a thread to store an offence: {error}");
    }
}
