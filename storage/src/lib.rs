//! Append-only segmented logs on io_uring.
//!
//! A [`Log`] keeps records under keys that mostly rise by one, and one small note. It sits on a
//! [`Disk`] and uses no clock, timer or randomness of its own, so the same code runs on
//! [`UringDisk`] and in a simulation. Offline tools read it through [`PlainDisk`].
//!
//! `docs/formats.md` describes the files, and `recovery.rs` their recovery.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client`.

mod catalog;
mod disk;
mod entry;
mod error;
mod folder;
mod format;
mod fuzzing;
mod index;
mod log;
mod name;
mod plain;
mod recovery;
mod scan;
mod survey;
mod turns;
mod uring;
mod writer;

pub use disk::{BLOCK_BYTES, Disk, ReadDisk};
pub use entry::{Damage, Entry, Recovered, Run, Span};
pub use error::LogError;
pub use folder::Counters;
pub use fuzzing::fuzz_segment;
pub use log::{Checked, FileSummary, Log, Options, Place};
pub use name::FileKind;
pub use plain::PlainDisk;
pub use uring::UringDisk;
