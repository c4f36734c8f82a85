//! Which of a party's roles a process runs.

use std::fmt;
use std::str::FromStr;

use arma_wire::{Role, ShardId};

use super::RunError;

/// One role, such as `batcher:3`, or all of a kind, such as `batcher`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    role: Role,
    is_any_index: bool,
}

impl Selector {
    /// Those of `roles` that any of `only` names. No selector at all means every role.
    pub fn select(only: &[Self], roles: &[Role]) -> Result<Vec<Role>, RunError> {
        if let Some(idle) = only.iter().find(|one| !roles.iter().any(|role| one.covers(*role))) {
            let known = roles.iter().map(Role::to_string).collect::<Vec<_>>().join(", ");
            return Err(RunError::NoSuchRole { wanted: idle.to_string(), known });
        }
        let is_wanted = |role: &Role| only.is_empty() || only.iter().any(|one| one.covers(*role));
        Ok(roles.iter().copied().filter(is_wanted).collect())
    }

    fn covers(self, role: Role) -> bool {
        let is_same_kind = std::mem::discriminant(&self.role) == std::mem::discriminant(&role);
        self.role == role || (self.is_any_index && is_same_kind)
    }
}

impl FromStr for Selector {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const CHOICES: &str = "a role is router, router:I, batcher, batcher:S, consenter, \
                               assembler or assembler:I, where I and S count from 0";
        let (kind, index) = match text.trim().split_once(':') {
            Some((kind, index)) => (kind, Some(index.parse().map_err(|_| CHOICES)?)),
            None => (text.trim(), None),
        };
        let role = match (kind, index.unwrap_or(0)) {
            ("router", index) => Role::Router(index),
            ("batcher", shard) => Role::Batcher(ShardId(shard)),
            ("assembler", index) => Role::Assembler(index),
            ("consenter", _) if index.is_none() => Role::Consenter,
            _ => return Err(CHOICES),
        };
        Ok(Self { role, is_any_index: index.is_none() })
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let role = self.role.to_string();
        f.write_str(if self.is_any_index { role.trim_end_matches(":0") } else { &role })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROLES: [Role; 5] = [
        Role::Router(0),
        Role::Batcher(ShardId(0)),
        Role::Batcher(ShardId(1)),
        Role::Consenter,
        Role::Assembler(0),
    ];

    fn select(only: &[&str]) -> Result<Vec<Role>, RunError> {
        let only: Vec<Selector> = only.iter().map(|text| text.parse().unwrap()).collect();
        Selector::select(&only, &ROLES)
    }

    #[test]
    fn a_kind_selects_all_of_its_roles_and_each_only_once() {
        assert_eq!(select(&[]).unwrap(), ROLES);
        assert_eq!(select(&["batcher", "batcher:1"]).unwrap(), ROLES[1..3]);
        assert_eq!(select(&["consenter", "batcher:1"]).unwrap(), ROLES[2..4]);
    }

    #[test]
    fn a_role_that_does_not_exist_is_named() {
        let error = select(&["router", "batcher:2"]).unwrap_err().to_string();
        assert!(error.contains("no batcher:2; its roles are router:0, batcher:0"), "{error}");
        for text in ["", "routers", "consenter:0", "batcher:", "batcher:-1", "router:70000"] {
            assert!(text.parse::<Selector>().is_err(), "{text}");
        }
    }
}
