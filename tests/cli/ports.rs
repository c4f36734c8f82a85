//! Ports that no other test uses, in this process or in another.

use std::collections::BTreeSet;
use std::fs;
use std::net::TcpListener;
use std::sync::atomic::{AtomicU32, Ordering};

const LOWEST: u16 = 10_000;
/// The 200 that `arma init` may use, and the claim.
const SIZE: u16 = 201;

/// 200 free ports below the ephemeral range, so that no outgoing connection takes one.
pub(crate) struct Ports {
    pub(crate) base: u16,
    /// Listening on the port after them claims them, until the test ends in whatever way.
    _claim: TcpListener,
}

impl Ports {
    pub(crate) fn claim() -> Self {
        static CLAIMS: AtomicU32 = AtomicU32::new(0);
        let ranges = u32::from((first_ephemeral_port().max(20_000) - LOWEST) / SIZE);
        for _ in 0..4 * ranges {
            let turn = (std::process::id() + CLAIMS.fetch_add(1, Ordering::Relaxed)) % ranges;
            let base = LOWEST + turn as u16 * SIZE;
            if let Ok(claim) = TcpListener::bind(("127.0.0.1", base + SIZE - 1))
                && listening().range(base..base + SIZE - 1).next().is_none()
            {
                return Self { base, _claim: claim };
            }
        }
        panic!("no range of {SIZE} ports is free");
    }
}

fn first_ephemeral_port() -> u16 {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
    range.split_whitespace().next().and_then(|port| port.parse().ok()).unwrap_or(32_768)
}

/// Trying each port instead would leak it to any child that another test forks just then.
fn listening() -> BTreeSet<u16> {
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    let port_of = |row: &str| match row.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, "0A", ..] => u16::from_str_radix(local.rsplit(':').next()?, 16).ok(),
        _ => None,
    };
    tables.iter().flatten().flat_map(|table| table.lines()).filter_map(port_of).collect()
}
