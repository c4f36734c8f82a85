//! Tests of the formats, through the crate's public surface.
#![allow(clippy::unwrap_used)]

mod batches;
mod certificates;
mod changes;
mod config;
mod evidence;
mod frames;
mod runs;
mod sample;
mod transactions;
mod version_2;
