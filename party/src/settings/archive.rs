//! Where a party keeps its history: the `[archive]` table of `party.toml`.

use std::time::Duration;

use arma_wire::units::{Size, duration};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct ArchiveSettings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    pub object_size: Size,
    /// The longest that a block waits for its object to fill.
    #[serde(with = "duration")]
    pub interval: Duration,
}

impl Default for ArchiveSettings {
    fn default() -> Self {
        Self { url: None, object_size: Size::mib(64), interval: Duration::from_secs(60) }
    }
}
