//! The batcher's private hot steps, one at a time, for benchmarks. No part of the supported API.

pub use crate::batcher::measure::{Fingerprinter, Fingerprints, FullTable};
