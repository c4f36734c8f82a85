//! Puts nodes on cores, sockets and logs.
//!
//! [`run`] starts one pinned glommio executor for each CPU of the core map. On it a node is one
//! task (`driver`), fed through its `inbox` by the tasks of its links (`link`) and of its logs
//! (`logs`), and through its `mailbox` by nodes on other cores. A core owns all that its nodes
//! touch, so cores share only mailboxes and counters.
//!
//! Imports run from `process`, which starts the cores, through `executor` (one core), `life` (one
//! node from start to end) and `driver` (its turns), down to `link`, `logs` and `routes`. Those stand
//! on `site`, which is what one node's tasks share, and `shared`, which is what all cores do. A core
//! waits in its `reactor`, whose turns the `pacer` gives.

mod archiving;
mod child;
mod clock;
mod counters;
mod disks;
mod driver;
mod error;
mod executor;
mod inbox;
mod life;
mod link;
mod logs;
mod mailbox;
mod offences;
mod pacer;
mod process;
mod reactor;
mod refusal;
mod resolver;
mod routes;
mod selector;
mod shared;
mod signal;
mod site;
mod sockets;
mod verifier;

pub use child::supervise;
pub use error::RunError;
pub use executor::IO_MEMORY_BYTES;
pub use process::run;
pub use selector::Selector;
pub use sockets::open_files_wanted;
