//! A channel's policies, evaluated for signers whose signatures are taken to be good.

use super::msp::{Member, Msp};
use crate::block::Hash;
use crate::proto::config::{self, Group, Identity, Named, RuleKind, Typed, decode};

/// Principals can hold principals without end.
const MOST_NESTING: usize = 16;

#[derive(Debug)]
pub(super) enum Policy {
    /// So many of these, to each of which all signers count.
    Meta(usize, Vec<Policy>),
    Signature(Rule, Vec<Principal>),
}

#[derive(Debug)]
pub(super) enum Rule {
    /// An index among the policy's principals.
    SignedBy(usize),
    /// So many of these, with each signer counting once.
    OutOf(usize, Vec<Rule>),
}

#[derive(Debug)]
pub(super) enum Principal {
    Role(Named),
    Unit(config::UnitPrincipal),
    Identity { msp_id: String, certificate: Hash },
    All(Vec<Principal>),
    Nobody,
}

impl Policy {
    /// The policy of this name in `group`. One that is missing lets nobody in.
    pub(super) fn new(group: &Group, name: &str, msps: &[Msp]) -> Result<Self, String> {
        let Some(policy) = group.policies.get(name).and_then(|entry| entry.policy.as_ref()) else {
            return Ok(Self::Meta(1, Vec::new()));
        };
        let what = format!("policy {name:?}");
        match policy.kind {
            1 => {
                let policy: config::SignaturePolicy = decode(&policy.value, &what)?;
                let principals = principals(&policy.principals, msps, MOST_NESTING)?;
                let rule = policy.rule.and_then(|rule| Rule::new(rule, principals.len()));
                Ok(Self::Signature(rule.ok_or(format!("its {what} is malformed"))?, principals))
            }
            3 => {
                let Named { name, number } = decode(&policy.value, &what)?;
                let parts = group.groups.values().map(|group| Self::new(group, &name, msps));
                let parts: Vec<Self> = parts.collect::<Result<_, _>>()?;
                let needed = match number {
                    0 => 1,
                    1 => parts.len(),
                    2 => parts.len() / 2 + 1,
                    _ => return Err(format!("its {what} has the unknown rule {number}")),
                };
                Ok(Self::Meta(needed.min(parts.len()), parts))
            }
            other => Err(format!("its {what} has type {other}, not Signature or ImplicitMeta")),
        }
    }

    pub(super) fn is_met_by(&self, signers: &[&Member]) -> bool {
        match self {
            Self::Meta(needed, parts) => {
                parts.iter().filter(|part| part.is_met_by(signers)).count() >= *needed
            }
            Self::Signature(rule, principals) => rule.takes_from(&mut signers.to_vec(), principals),
        }
    }
}

impl Rule {
    fn new(rule: config::Rule, principals: usize) -> Option<Self> {
        match rule.kind? {
            RuleKind::SignedBy(index) => {
                usize::try_from(index).ok().filter(|index| *index < principals).map(Self::SignedBy)
            }
            RuleKind::OutOf(config::OutOf { needed, rules }) => {
                let rules = rules.into_iter().map(|rule| Self::new(rule, principals));
                Some(Self::OutOf(needed.try_into().unwrap_or(0), rules.collect::<Option<_>>()?))
            }
        }
    }

    /// Greedy, as Fabric is: a rule takes the first signer that fits, and a rule that fails none.
    fn takes_from(&self, signers: &mut Vec<&Member>, principals: &[Principal]) -> bool {
        match self {
            Self::SignedBy(index) => {
                let fitting = signers.iter().position(|signer| principals[*index].covers(signer));
                fitting.map(|at| signers.remove(at)).is_some()
            }
            Self::OutOf(needed, rules) => {
                let mut left = signers.clone();
                let met =
                    rules.iter().filter(|rule| rule.takes_from(&mut left, principals)).count();
                if met >= *needed {
                    *signers = left;
                }
                met >= *needed
            }
        }
    }
}

fn principals(all: &[Typed], msps: &[Msp], nesting: usize) -> Result<Vec<Principal>, String> {
    let nesting = nesting.checked_sub(1).ok_or("its principals are nested too deeply")?;
    all.iter().map(|principal| Principal::new(principal, msps, nesting)).collect()
}

impl Principal {
    fn new(Typed { kind, value }: &Typed, msps: &[Msp], nesting: usize) -> Result<Self, String> {
        Ok(match kind {
            0 => Self::Role(decode(value, "principal")?),
            1 => Self::Unit(decode(value, "principal")?),
            2 => {
                let identity: Identity = decode(value, "principal")?;
                let msp = msps.iter().find(|msp| msp.id == identity.msp_id);
                match msp.and_then(|msp| msp.certificate_of(&identity).ok()) {
                    Some(it) => {
                        Self::Identity { msp_id: identity.msp_id, certificate: it.identity }
                    }
                    None => Self::Nobody,
                }
            }
            // Anonymity: every certificate is nominal, which is 0.
            3 if decode::<i32>(value, "principal")? == 0 => Self::All(Vec::new()),
            4 => match decode::<config::Principals>(value, "principal")?.principals {
                parts if parts.is_empty() => Self::Nobody,
                parts => Self::All(principals(&parts, msps, nesting)?),
            },
            _ => Self::Nobody,
        })
    }

    fn covers(&self, member: &Member) -> bool {
        match self {
            Self::Role(Named { name, number }) => {
                *name == member.msp_id && member.roles.iter().any(|role| *role as i32 == *number)
            }
            Self::Unit(unit) => {
                unit.msp_id == member.msp_id
                    && unit.certifiers == member.certifiers
                    && member.certificate.units.contains(&unit.name)
            }
            Self::Identity { msp_id, certificate } => {
                *msp_id == member.msp_id && *certificate == member.certificate.identity
            }
            Self::All(parts) => parts.iter().all(|part| part.covers(member)),
            Self::Nobody => false,
        }
    }
}
