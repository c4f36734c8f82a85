//! Append-only segmented logs on io_uring.
//!
//! A [`Log`] keeps records under keys that mostly rise by one, and one small note. It sits on a
//! [`Disk`] and uses no clock, timer or randomness of its own, so the same code runs on
//! [`UringDisk`] and in a simulation. Offline tools read it through [`PlainDisk`].
//!
//! `docs/formats.md` describes the files, and `recovery.rs` their recovery.
//!
//! Appends go through `writer` into segments, whose bytes are in `format`. At the next start `scan`
//! and `survey` find what is whole, `recovery` decides what to cut, and `catalog` and `index` then
//! find each key. Chores make, pack and remove files beside the appends, and `copy` takes a backup.
//!
//! # Invariants
//!
//! - What an append has reported durable survives any crash. Only a tail that was never synced is cut.
//! - Damaged bytes are reported as damage, and never given as a record.
//! - After a failed write the log takes no other.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod aligned;
mod catalog;
mod copy;
mod disk;
mod error;
mod folder;
mod format;
mod fuzzing;
mod index;
mod log;
mod name;
mod plain;
mod recovery;
mod ring;
mod scan;
mod survey;
mod turns;
mod uring;
mod writer;

pub use arma_wire::log::{Damage, Entry, Records, Recovered, Span};
pub use copy::{Copying, Hold};
pub use disk::{BLOCK_BYTES, Disk, ReadDisk};
pub use error::LogError;
pub use folder::Counters;
pub use fuzzing::fuzz_segment;
pub use log::{Checked, FileSummary, Log, Options, Place};
pub use name::FileKind;
pub use plain::PlainDisk;
pub use ring::Ring;
pub use uring::UringDisk;
