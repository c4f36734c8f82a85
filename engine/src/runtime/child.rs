//! What a program that starts `arma run` and watches it needs of that process.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::io::Errno;
use rustix::process::{self, Signal};

/// Makes the child log that it is ready at any level, keeps Ctrl-C from it, so that the parent
/// can tell a stop from a death, and has the kernel kill it when the spawning *thread* ends.
pub fn supervise(command: &mut Command) {
    let level = std::env::var("ARMA_LOG").unwrap_or_default();
    command.env("ARMA_LOG", format!("{level},arma_engine::runtime::process=info"));
    command.env_remove("ARMA_LOG_FORMAT");
    command.process_group(0);
    die_with_parent(command);
}

#[expect(unsafe_code, reason = "the death signal can only be set between fork and exec")]
fn die_with_parent(command: &mut Command) {
    let parent = process::getpid();
    let arm = move || {
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        // The parent may have died before the signal was set.
        if process::getppid() == Some(parent) { Ok(()) } else { Err(Errno::SRCH.into()) }
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(arm) };
}
