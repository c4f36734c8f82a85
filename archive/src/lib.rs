//! An Arma ledger in an object store: a folder, or S3.
//!
//! A party's [`Archiver`] packs blocks into large objects (`format`), which it puts in a [`Store`] under
//! the names of `layout`. An [`Archive`] finds the object for a block or a time, [`Blocks`] reads on from
//! there, and [`verify`] reads everything. All calls block.
//!
//! # Invariants
//!
//! - An object is written whole or not at all, only if its name is free, and is never changed. Its name is its first
//!   block, so parties that share a store extend one chain of objects.
//! - What an object needs, its configs and its entry in the index of times, is stored before it.
//! - The store is not trusted. A block is given out only once its certificate, link and batches are verified, and
//!   the index of times is only a hint.
//! - A party counts a block as archived only if it stored it, or has read it back and compared it with its own.
//!
//! This crate is a part of the `arma` command and has no stable interface; applications use
//! `arma-client` with its feature `archive`.

mod archive;
mod archiver;
mod blocks;
mod error;
mod format;
mod layout;
mod location;
mod object;
mod s3;
mod store;
mod verify;

pub use archive::Archive;
pub use archiver::{Archiver, Mark, Pace, Source};
pub use blocks::Blocks;
pub use error::ArchiveError;
pub use format::{Block, fuzz_head};
pub use location::Location;
pub use store::Store;
pub use verify::{Verified, verify};

type Result<T> = std::result::Result<T, ArchiveError>;
