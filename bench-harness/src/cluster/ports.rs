//! A run of free loopback ports, which no other benchmark on this host will take.

use std::net::{Ipv4Addr, TcpListener};

use crate::Error;

/// Ports are claimed in blocks of this many. A run starts at the first port of a block.
const BLOCK: usize = 128;

pub(super) struct Ports {
    pub(super) first: u16,
    /// A UDP socket at a block's first port claims the block, and leaves its TCP ports free.
    _claims: Vec<std::net::UdpSocket>,
}

impl Ports {
    /// Prefers ports that the kernel never gives to outgoing connections, one of which could
    /// take a killed party's port before it is back.
    pub(super) fn claim(count: usize) -> Result<Self, Error> {
        let range =
            std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").unwrap_or_default();
        let mut ends = range.split_whitespace().filter_map(|port| port.parse::<usize>().ok());
        let (low, high) = (ends.next().unwrap_or(32_768), ends.next().unwrap_or(60_999));
        let last_start = (1usize << 16).saturating_sub(count);
        let mut starts = Vec::from_iter((8 * BLOCK..=last_start).step_by(BLOCK));
        starts.sort_by_key(|start| (*start <= high, start + count > low));
        let claim = |start: usize| {
            let mut ports = (start..start + count).map(|port| (Ipv4Addr::LOCALHOST, port as u16));
            let claims = ports
                .clone()
                .step_by(BLOCK)
                .map(std::net::UdpSocket::bind)
                .collect::<Result<_, _>>()
                .ok()?;
            ports
                .all(|port| TcpListener::bind(port).is_ok())
                .then_some(Self { first: start as u16, _claims: claims })
        };
        (starts.into_iter().find_map(claim))
            .ok_or_else(|| Error::Cluster(format!("this host has no {count} free ports in a row")))
    }
}
