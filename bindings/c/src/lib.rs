//! The C library. `include/arma.h` is generated from this crate, with its comments.
//!
//! Every function does its work inside `boundary::call`, which turns failures and panics into a code.
//! A handle is a number in one of the `table`s, never a pointer, so a stale one is only an error.
//! `client` opens clients and asks the network. `sending` takes payloads, whose receipts wait in `completions`.
//! `reading` and `proofs` hand out views of what a `Memory` handle owns.

#![expect(unsafe_code, reason = "this is the boundary to C")]
#![expect(clippy::missing_safety_doc, reason = "the header's opening has the rules for all")]

mod boundary;
mod client;
mod completions;
mod memory;
mod proofs;
mod reading;
mod sending;
mod status;
mod table;

pub use {boundary::*, client::*, completions::*, memory::*, proofs::*};
pub use {reading::*, sending::*, status::*};

/// It changes only if old programs can no longer use the library, and is the number in `libarma.so.1`.
pub const ARMA_ABI_VERSION: u32 = 1;
