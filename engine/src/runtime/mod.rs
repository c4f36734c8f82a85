//! Puts nodes on cores, sockets and logs.

mod limits;

pub use limits::LinkLimits;
