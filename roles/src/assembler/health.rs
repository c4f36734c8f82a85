//! What the party's nodes have lately said of their condition, for clients that ask.

use std::collections::BTreeMap;

use arma_wire::health::{ArchiveHealth, ConsenterHealth, Health, Offence, Space};
use arma_wire::{PartyId, Role, Time};

use crate::follow::SILENCE;

/// Each with the time at which it came.
#[derive(Default)]
pub(super) struct Reports {
    consenter: Option<(ConsenterHealth, Time)>,
    disks: BTreeMap<Role, (Space, Time)>,
    offences: BTreeMap<(PartyId, Offence), Time>,
}

impl Reports {
    pub(super) fn hear(&mut self, now: Time, from: Role, health: Health) {
        if let Some(consenter) = health.consenter {
            self.consenter = Some((consenter, now));
        }
        self.disks.extend(health.disks.first().map(|(_, space)| (from, (*space, now))));
        self.offences.extend(health.offences.into_iter().map(|it| (it, now)));
    }

    pub(super) fn health(&self, now: Time, archive: Option<ArchiveHealth>) -> Health {
        let consenter = self.consenter.clone().filter(|(_, at)| now < *at + SILENCE);
        let as_of_now = |(said, at): (ConsenterHealth, Time)| ConsenterHealth {
            time: said.time.plus_ns(now.since(at).as_nanos() as i64),
            ..said
        };
        let disks = self.disks.iter().filter(|(_, (_, at))| now < *at + SILENCE);
        let offences = self.offences.iter().filter(|(_, at)| now < **at + SILENCE);
        Health {
            archive,
            offences: offences.map(|(it, _)| *it).collect(),
            consenter: consenter.map(as_of_now),
            disks: disks.map(|(role, (space, _))| (*role, *space)).collect(),
        }
    }
}
