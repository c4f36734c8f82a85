//! The flags that set up a throwaway cluster, for one run or for a sweep.

use std::path::PathBuf;

use anyhow::Context;
use arma_bench_harness::{Faults, Setting, Throwaway};
use arma_wire::{NetworkConfig, Protocol};
use clap::builder::RangedI64ValueParser;
use clap::value_parser;

#[derive(clap::Args)]
#[command(next_help_heading = "The throwaway cluster")]
pub(crate) struct SetupArgs {
    /// How many routers a party has
    #[arg(long, value_name = "R", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=NetworkConfig::MAX_REPLICAS as i64))]
    routers: u16,
    /// How many assemblers a party has
    #[arg(long, value_name = "A", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=NetworkConfig::MAX_REPLICAS as i64))]
    assemblers: u16,
    /// The duplicate window, in transactions of a shard
    #[arg(long, value_name = "W", default_value_t = Protocol::default().window)]
    window: u32,
    /// Sign the transactions, before the clock starts
    #[arg(long)]
    signed: bool,
    /// How many client keys sign
    #[arg(long, value_name = "K", default_value_t = 256, requires = "signed", value_parser = keys())]
    keys: u16,
    /// Clients connect over TLS, as nodes always do
    #[arg(long)]
    tls_clients: bool,
    /// Run every node in a process of its own
    #[arg(long)]
    split: bool,
    /// Add a setting to every party.toml, such as engine.batch_delay=5ms; may be repeated
    #[arg(long, value_name = "TABLE.KEY=VALUE")]
    set: Vec<Setting>,
    /// Where to make the cluster's folder [default: a temporary folder on a disk]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl SetupArgs {
    /// A cluster that meets no fault, and is not kept.
    pub(crate) fn throwaway(self, parties: u8, shards: Option<u16>) -> anyhow::Result<Throwaway> {
        Ok(Throwaway {
            executable: std::env::current_exe().context("cannot find this program's file")?,
            parties,
            shards,
            routers: self.routers,
            assemblers: self.assemblers,
            window: self.window,
            keys: self.signed.then_some(self.keys),
            client_tls: self.tls_clients,
            split: self.split,
            settings: self.set,
            dir: self.dir,
            keep: false,
            down: Vec::new(),
            faults: Faults::Scripted(Vec::new()),
        })
    }
}

pub(crate) fn parties() -> RangedI64ValueParser<u8> {
    value_parser!(u8).range(1..=NetworkConfig::MAX_PARTIES as i64)
}

pub(crate) fn shards() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..=i64::from(NetworkConfig::MAX_SHARDS))
}

pub(crate) fn keys() -> RangedI64ValueParser<u16> {
    value_parser!(u16).range(1..=10_000)
}
