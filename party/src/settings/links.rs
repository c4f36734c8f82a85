//! What a party allows its connections: the `[links]` table of `party.toml`.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use arma_wire::units::{Size, duration};
use serde::{Deserialize, Serialize};

/// Each count and size is for one node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct LinkLimits {
    /// Listen on this address, such as `0.0.0.0`, in place of the host that `network.toml` names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bind: Option<IpAddr>,
    /// The most clients at once. Links from nodes do not count.
    pub connections: NonZeroUsize,
    /// The most connections of one client key.
    pub connections_per_client: NonZeroUsize,
    /// The most connections that have not yet said who they are. One more evicts an old one.
    pub pending_handshakes: NonZeroUsize,
    /// The time to connect, finish TLS and exchange greetings.
    #[serde(with = "duration")]
    pub handshake_timeout: Duration,
    /// The time to finish a frame once it has begun, and for the other end to take bytes that wait.
    #[serde(with = "duration")]
    pub frame_timeout: Duration,
    /// How long a node's host may leave bytes unacknowledged before its link counts as broken.
    #[serde(with = "duration")]
    pub silence_timeout: Duration,
    /// The most that waits to go to one other node. Further messages are dropped.
    pub node_queue: Size,
    /// The most that waits to go to one client. Beyond it the client is disconnected.
    pub client_queue: Size,
    /// The most memory in clients' half-read frames. Further frames wait for their turn.
    pub partial_frames: Size,
}

impl Default for LinkLimits {
    fn default() -> Self {
        let count = |count| NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN);
        Self {
            bind: None,
            connections: count(4096),
            connections_per_client: count(256),
            pending_handshakes: count(512),
            handshake_timeout: Duration::from_secs(5),
            frame_timeout: Duration::from_secs(10),
            silence_timeout: Duration::from_secs(2),
            node_queue: Size::mib(64),
            client_queue: Size::mib(32),
            partial_frames: Size::mib(64),
        }
    }
}
