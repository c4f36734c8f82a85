//! Why a network is not ordering, or soon may not be, and what to do about it.

use std::collections::BTreeMap;

use arma_client::{NetworkStatus, PartyHealth};
use arma_wire::PartyId;
use arma_wire::health::{ConsenterHealth, Health, Space, VotingState};

pub(super) struct Trouble {
    /// For scripts.
    pub(super) kind: &'static str,
    pub(super) parties: Vec<PartyId>,
    pub(super) advice: String,
}

pub(super) struct Diagnosis {
    /// Whether a quorum is voting, and its parties hear each other.
    pub(super) can_order: bool,
    pub(super) troubles: Vec<Trouble>,
}

pub(super) fn diagnose(
    status: &NetworkStatus,
    answers: &BTreeMap<PartyId, PartyHealth>,
) -> Diagnosis {
    let (network, quorum) = (&status.network, status.network.quorum());
    let health = |party| match answers.get(&party)? {
        PartyHealth::Told(health, _) => Some(health),
        PartyHealth::Old => None,
    };
    let consenter = |party| health(party)?.consenter.as_ref();
    let answer = |party| status.parties.iter().find(|it| it.id == party)?.answer.as_ref().ok();
    let those = |holds: &dyn Fn(PartyId) -> bool| {
        Vec::from_iter(network.parties().filter(|party| holds(*party)))
    };
    let is_heard =
        |party| network.parties().filter_map(consenter).any(|other| other.hears.contains(&party));
    let is_deaf =
        |party| consenter(party).is_some_and(|it| it.hears.is_empty() && !it.reaches.is_empty());
    let in_state = |state| those(&|party| consenter(party).is_some_and(|it| it.state == state));
    let is_in_touch = |it: &ConsenterHealth| it.hears.len() + 1 >= quorum;

    let voting = those(&|party| answer(party).is_some_and(|it| it.voting));
    let can_order =
        voting.iter().filter(|party| consenter(**party).is_none_or(is_in_touch)).count() >= quorum;
    let mut troubles = Vec::new();
    let mut add = |kind, parties: Vec<PartyId>, advice: &dyn Fn(String) -> String| {
        if !parties.is_empty() {
            troubles.push(Trouble { kind, advice: advice(list(&parties)), parties });
        }
    };

    let down = those(&|party| answer(party).is_none() && !is_heard(party));
    let headless =
        those(&|party| health(party).is_some_and(|it| it.consenter.is_none()) && !is_heard(party));
    if !can_order {
        add("no-quorum", [down, headless].concat(), &|them| {
            format!(
                "No quorum: start {them} with `arma run`. The log of a party says why it stopped."
            )
        });
        add(
            "cut-off",
            those(&|party| {
                consenter(party).is_some_and(|it| !is_in_touch(it)) && voting.len() >= quorum
            }),
            &|them| {
                format!(
                    "Enough parties are up, but {them} cannot hear a quorum. Look for a partition between their hosts."
                )
            },
        );
    }
    add(
        "unreachable",
        those(&|party| is_deaf(party) || (answer(party).is_none() && is_heard(party))),
        &|them| {
            format!(
                "Running, but not reached from outside: {them}. Compare its addresses in network.toml with the \
            \"listens on\" lines of its log, check that its assembler runs, and look for a firewall."
            )
        },
    );

    let rejoining = in_state(VotingState::Rejoining);
    let is_stuck =
        !rejoining.is_empty() && network.size() - rejoining.len() < quorum.min(network.size() - 1);
    match is_stuck {
        true => add("needs-recovery", rejoining, &|them| {
            format!(
                "Too many wait to rejoin, so they will wait for ever: {them}. Stop all parties, and see \
                `arma recover --help`."
            )
        }),
        false => add("rejoining", rejoining, &|them| {
            format!("Waiting to rejoin: {them}. That takes {quorum} other parties that vote.")
        }),
    }
    let mut awaited =
        Vec::from_iter(network.parties().filter_map(consenter).flat_map(|it| match &it.state {
            VotingState::Recovering(awaited) => awaited.clone(),
            _ => Vec::new(),
        }));
    awaited.sort_unstable();
    awaited.dedup();
    add("recovering", awaited, &|them| {
        format!(
            "The recovery waits for the ledger of {them}. Start it, or name it in `arma recover --without` on the others."
        )
    });

    let with_disk = |space| {
        Vec::from_iter(
            network.members().filter(|party| health(*party).and_then(worst_disk) == Some(space)),
        )
    };
    add("disk-full", with_disk(Space::Full), &|them| {
        format!(
            "The disk is full at {them}, which waits for room. Free some, or set a lower engine.ledger_size and restart."
        )
    });
    add("disk-low", with_disk(Space::Low), &|them| {
        format!(
            "Under a tenth of the disk is free at {them}. Free some, or set engine.ledger_size."
        )
    });
    let is_failing =
        |party: &PartyId| health(*party).and_then(|it| it.archive).is_some_and(|it| it.is_failing);
    add("archive-failing", network.members().filter(is_failing).collect(), &|them| {
        format!("Archiving fails at {them}, so nothing more is pruned there. The log says why.")
    });
    troubles.extend(super::offences::troubles(network, answers));
    Diagnosis { can_order, troubles }
}

fn worst_disk(health: &Health) -> Option<Space> {
    health.disks.iter().map(|(_, space)| *space).max()
}

pub(super) fn list(parties: &[PartyId]) -> String {
    let numbers = Vec::from_iter(parties.iter().map(PartyId::to_string)).join(", ");
    format!("{} {numbers}", if parties.len() == 1 { "party" } else { "parties" })
}
