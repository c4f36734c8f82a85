//! Faults at given times.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use arma_wire::PartyId;
use arma_wire::units::parse_duration;

use crate::supervisor::Supervisor;
use crate::{Error, Throwaway};

/// Written as `kill:2@5s`: what to do, to which party or `all`, and when in the measured interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScriptedFault {
    action: Action,
    party: Option<PartyId>,
    pub at: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Action {
    Kill,
    Freeze,
    Resume,
    Start,
}

impl Action {
    fn name(self) -> &'static str {
        match self {
            Self::Kill => "kill",
            Self::Freeze => "freeze",
            Self::Resume => "resume",
            Self::Start => "start",
        }
    }
}

impl FromStr for ScriptedFault {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let ((name, party), at) =
                text.split_once('@').and_then(|(what, at)| Some((what.split_once(':')?, at)))?;
            let actions = [Action::Kill, Action::Freeze, Action::Resume, Action::Start];
            Some(Self {
                action: actions.into_iter().find(|action| action.name() == name)?,
                party: if party == "all" { None } else { Some(PartyId(party.parse().ok()?)) },
                at: parse_duration(at).ok()?,
            })
        };
        parse().ok_or_else(|| {
            "write it like kill:2@5s, with kill, freeze, resume or start, and a party or all".into()
        })
    }
}

fn in_order(script: &[ScriptedFault]) -> Vec<ScriptedFault> {
    let mut script = script.to_vec();
    script.sort_by_key(|fault| fault.at);
    script
}

/// Refuses a script that cannot be played, before anything is started.
pub(crate) fn check_script(
    plan: &Throwaway,
    script: &[ScriptedFault],
    duration: Duration,
) -> Result<(), Error> {
    let parties = (1..=plan.parties.into()).map(PartyId);
    let state_of = |party| if plan.down.contains(&party) { "dead" } else { "running" };
    let mut states: BTreeMap<_, _> =
        parties.clone().map(|party| (party, state_of(party))).collect();
    for ScriptedFault { action, party, at } in in_order(script) {
        let refuse =
            |why| Err(Error::Plan(format!("--fault cannot {} at {at:?}: {why}", action.name())));
        if at >= duration {
            return refuse(format!("the run lasts only {duration:?}; pass a longer --duration"));
        }
        for party in party.map_or_else(|| parties.clone().collect(), |party| vec![party]) {
            let Some(state) = states.get_mut(&party) else {
                return refuse(format!("there is no party {party}"));
            };
            *state = match (action, *state) {
                (Action::Kill, "running" | "frozen") => "dead",
                (Action::Freeze, "running") => "frozen",
                (Action::Resume, "frozen") | (Action::Start, "dead") => "running",
                _ => return refuse(format!("party {party} is {state} then")),
            };
        }
    }
    Ok(())
}

impl Supervisor<'_> {
    pub(crate) fn play(&mut self, script: &[ScriptedFault]) -> Result<(), Error> {
        let script = in_order(script);
        for (step, &ScriptedFault { action, party, at }) in script.iter().enumerate() {
            let strikes =
                |fault: &&ScriptedFault| matches!(fault.action, Action::Kill | Action::Freeze);
            let next_victim = script[step..].iter().find(strikes).and_then(|fault| fault.party);
            self.shelter_reader(next_victim.as_slice())?;
            if !self.run_until(at)? {
                break;
            }
            self.shelter_reader(next_victim.as_slice())?;
            let victim = self.victim(party);
            let kind =
                if (action, party) == (Action::Kill, None) { "kill-all" } else { action.name() };
            let fault = self.announce(kind, &victim);
            match action {
                Action::Kill => self.kill(&victim)?,
                Action::Freeze => self.freeze(&victim)?,
                Action::Resume | Action::Start => self.revive(victim, Some(fault))?,
            }
        }
        Ok(())
    }
}
