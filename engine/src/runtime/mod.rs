//! Puts nodes on cores, sockets and logs.
//!
//! [`run`] starts one pinned glommio executor for each CPU of the core map. On it a node is one
//! task (`driver`), fed through its `inbox` by the tasks of its links (`link`) and of its logs
//! (`logs`), and through its `mailbox` by nodes on other cores. A core owns all that its nodes
//! touch, so cores share only mailboxes and counters.

mod child;
mod counters;
mod driver;
mod error;
mod executor;
mod inbox;
mod life;
mod limits;
mod link;
mod logs;
mod mailbox;
mod pacer;
mod process;
mod routes;
mod selector;
mod signal;
mod site;
mod sockets;
mod verifier;

pub use child::supervise;
pub use error::RunError;
pub use limits::LinkLimits;
pub use process::run;
pub use selector::Selector;
pub(crate) use sockets::listen_on;
pub use sockets::open_files_wanted;
