//! The flags that set up a throwaway cluster, for `bench`, `bench sweep`, `tune` and `plan`.

use std::path::PathBuf;

use anyhow::Context;
use arma_bench_harness::{Faults, Setting, Throwaway};
use arma_wire::Protocol;

use crate::counts;

#[derive(clap::Args)]
#[command(next_help_heading = "The throwaway cluster")]
pub(crate) struct SetupArgs {
    /// How many routers a party has
    #[arg(long, value_name = "R", default_value_t = 1, value_parser = counts::replicas())]
    routers: u16,
    /// How many assemblers a party has
    #[arg(long, value_name = "A", default_value_t = 1, value_parser = counts::replicas())]
    assemblers: u16,
    /// The duplicate window, in transactions of a shard
    #[arg(long, value_name = "W", default_value_t = Protocol::default().window)]
    #[arg(value_parser = counts::window())]
    window: u32,
    /// Sign the transactions, before the clock starts
    #[arg(long)]
    signed: bool,
    /// How many client keys sign
    #[arg(long, value_name = "K", default_value_t = 256, requires = "signed")]
    #[arg(value_parser = counts::client_keys())]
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
            sessions: false,
            split: self.split,
            settings: self.set,
            dir: self.dir,
            keep: false,
            down: Vec::new(),
            faults: Faults::Scripted(Vec::new()),
        })
    }
}
