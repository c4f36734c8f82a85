//! End-to-end tests of the `arma` command, with real processes, sockets and files.

#![expect(clippy::unwrap_used, clippy::panic, reason = "a test's helpers fail as the test does")]

mod caller;
mod cluster;
mod ports;
mod process;

mod archive;
mod bad_day;
mod bench;
mod bench_tools;
mod clients;
mod config;
mod crowds;
mod fabric;
mod fixtures;
mod host;
mod init;
mod insiders;
mod inspect;
mod keys;
mod library;
mod links;
mod membership;
mod monitor;
mod operator;
mod ordering;
mod proofs;
mod reconfigure;
mod rejoin;
mod replicas;
mod sessions;
mod shards;
mod spread;
mod up;
