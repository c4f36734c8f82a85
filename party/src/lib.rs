//! A party's folder: its settings, its keys, its changes of config, and the offline ledger check.
//!
//! [`folder::init`] writes the folders of a new network, and [`folder::PartyFolder`] loads and checks
//! one. [`folder::change`] drafts the changes of config that admins sign. [`ledger`] opens the logs
//! of a party that need not be running, and verifies them. Nothing here starts an executor.
//!
//! # Invariants
//!
//! - Loading a folder reads no secret key, and writes nothing.
//! - A file is replaced whole and durably, or not at all.
//! - Every file names its format's version, and an error names the file and the remedy.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

pub mod folder;
pub mod ledger;
mod settings;

pub use settings::{ArchiveSettings, LinkLimits, MonitorSettings};
