//! The batcher's private hot steps, one at a time, for benchmarks.

pub use crate::batcher::measure::{Fingerprinter, Fingerprints, FullTable};
