//! What the C and Python libraries share. It holds no protocol logic, which is all in `arma-client`.
//!
//! Other languages have no ownership to lean on, so a [`Handle`] can be closed at any time and from any
//! thread, and refuses to work in a forked child. A [`Connection`] is one client, with what was started from it.
//! Whatever may wait is a future. A thread waits for one with [`wait_until`], and an event loop watches
//! the descriptor of a [`ReadyList`].
//!
//! - No thread of this library ever calls the application, so it never needs Python's lock.
//! - No lock is held while a future waits.

mod connection;
mod failure;
mod handle;
mod reading;
mod ready;
mod receipt;
mod waiting;

pub use connection::{Connection, Outlet};
pub use failure::{Code, Failure, Result};
pub use handle::Handle;
pub use reading::{Blocks, ReadPlan, nanoseconds};
pub use ready::ReadyList;
pub use receipt::{Outcome, Receipt};
pub use waiting::{on_thread, poll_once, wait_until};
