//! What a change would do to the faults that a network tolerates, and to its chance to go on.

use arma_wire::{ConfigError, Network, NetworkConfig, PartyId};

pub struct Forecast {
    /// N and F: now, right after the change, and once all its learners vote.
    pub summary: String,
    pub warnings: Vec<String>,
}

impl Forecast {
    /// `live` are the parties that are up and voting now, if any could be asked.
    pub fn new(
        now: &Network,
        next: &NetworkConfig,
        live: Option<&[PartyId]>,
    ) -> Result<Self, ConfigError> {
        let in_the_end = Network::new(next.clone())?;
        let mut voters = next.clone();
        voters.parties.retain(|party| now.is_voter(party.id));
        let at_once = Network::new(voters)?;

        let figures = |it: &Network| format!("N = {}, F = {}", it.size(), it.faults());
        let mut summary = format!("Now {}. After the change {}", figures(now), figures(&at_once));
        let learners = Vec::from_iter(in_the_end.parties().filter(|id| !now.is_voter(*id)));
        if !learners.is_empty() {
            let (who, has) = (named(&learners), if learners.len() == 1 { "has" } else { "have" });
            summary += &format!("; once {who} {has} caught up, {}", figures(&in_the_end));
        }
        summary.push('.');

        let mut warnings = Vec::new();
        if at_once.faults() < now.faults() {
            let (from, to) = (now.faults(), at_once.faults());
            let until = if in_the_end.faults() > to { " until the new parties vote" } else { "" };
            warnings.push(format!("this lowers F from {from} to {to}{until}"));
        }
        match live {
            Some(live) => warnings.extend(shortage(now, &at_once, live)),
            None => warnings.push("no party answers, so it is unknown how many are live".into()),
        }
        Ok(Self { summary, warnings })
    }
}

fn shortage(now: &Network, next: &Network, live: &[PartyId]) -> Option<String> {
    let is_down = |id: &PartyId| !live.contains(id);
    let is_moved = |id: &PartyId| {
        let host = |it: &Network| Some(it.party(*id)?.consenter.host_and_port()?.0.to_owned());
        host(now) != host(next)
    };
    let away = Vec::from_iter(next.parties().filter(|id| is_down(id) || is_moved(id)));
    let (left, size, quorum) = (next.size() - away.len(), next.size(), next.quorum());
    (left < quorum).then(|| {
        format!(
            "this leaves too few live parties: {left} of {size}, and ordering needs {quorum}. \
             Nothing would be ordered, and no change made, without {}",
            named(&away)
        )
    })
}

fn named(parties: &[PartyId]) -> String {
    let list = Vec::from_iter(parties.iter().map(PartyId::to_string)).join(", ");
    format!("{} {list}", if parties.len() == 1 { "party" } else { "parties" })
}
