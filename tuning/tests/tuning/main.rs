//! Topologies and core maps of hosts that the tests write as sysfs trees.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod automatic;
mod check;
mod hosts;
mod large_hosts;
mod machine;
mod party;
mod topology;
mod written;
