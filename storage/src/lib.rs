//! Append-only segmented logs on io_uring.

mod entry;

pub use entry::{Damage, Entry, Recovered, Run, Span};
