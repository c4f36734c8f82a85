//! The client against mock parties on loopback, which fail and lie as each test tells them to.

#![expect(clippy::unwrap_used, reason = "a test's helpers fail as the test does")]

mod mock;

mod configs;
mod links;
mod pacing;
mod reading;
mod receipts;
mod sending;
mod submitting;
