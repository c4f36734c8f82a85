//! Tests of the log, on a disk in memory and on the real one.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod memory;
mod model;

mod behaviour;
mod chores;
mod crashes;
mod damage;
mod decoder;
mod real_disk;
