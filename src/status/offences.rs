//! What the parties say that they have caught each other at.

use std::collections::BTreeMap;

use arma_client::PartyHealth;
use arma_wire::health::Offence;
use arma_wire::{Network, PartyId};

use super::troubles::{Trouble, list};

pub(super) fn troubles(
    network: &Network,
    answers: &BTreeMap<PartyId, PartyHealth>,
) -> Vec<Trouble> {
    let mut accusers: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (accuser, answer) in answers {
        let PartyHealth::Told(health, _) = answer else { continue };
        for accusation in health.offences.iter().filter(|(party, _)| network.is_member(*party)) {
            let those = accusers.entry(*accusation).or_default();
            those.extend((those.last() != Some(accuser)).then_some(*accuser));
        }
    }
    let trouble = |((party, offence), accusers): ((PartyId, Offence), Vec<PartyId>)| {
        let doubt = match accusers.len() < network.one_correct() {
            true => " That is too few to rule out a false accusation.",
            false => "",
        };
        let remedy = match offence {
            Offence::Slow => "Look at its host with `arma top`.",
            Offence::FalseSignature => {
                "It is ignored for a while each time. Have its operator look at it."
            }
            Offence::TwoValues => {
                "Check the file in offences/ of an accuser's folder with `arma evidence`."
            }
        };
        let (deed, accusers) = (offence.deed(), list(&accusers));
        let advice = format!("Party {party} {deed}, according to {accusers}.{doubt} {remedy}");
        Trouble { kind: offence.name(), parties: vec![party], advice }
    };
    accusers.into_iter().map(trouble).collect()
}
