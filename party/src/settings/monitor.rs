//! Where a party serves its figures: the `[monitor]` table of `party.toml`.

use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct MonitorSettings {
    pub enabled: bool,
    pub bind: IpAddr,
    /// A process adds the place of its first role among the party's. Unset, it takes any port.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub port: Option<NonZeroU16>,
}

impl Default for MonitorSettings {
    fn default() -> Self {
        Self { enabled: true, bind: Ipv4Addr::LOCALHOST.into(), port: None }
    }
}
