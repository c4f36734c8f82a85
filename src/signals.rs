//! Signals that ask a command to finish what it is doing.

use std::ffi::c_int;
use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::Context;

/// From now on these signals set the flag, and no longer end the process.
pub(crate) fn flag_for(signals: &[c_int]) -> anyhow::Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    for signal in signals {
        signal_hook::flag::register(*signal, flag.clone()).context("cannot handle signals")?;
    }
    Ok(flag)
}

/// Keeps a server from being ended or stopped by what a terminal, a log rotator or a limit may send.
/// Gives the signals that ask it to stop.
pub(crate) fn of_a_server() -> Vec<c_int> {
    // A write past `ulimit -f` then fails with its cause, and one to the terminal goes through.
    for signal in [libc::SIGUSR1, libc::SIGUSR2, libc::SIGXFSZ, libc::SIGTTOU] {
        ignore(signal);
    }
    // Its terminal has closed, unless it has none: then this is a supervisor's way to say "reload".
    let is_under_nohup = ignore(libc::SIGHUP);
    let hang_up = (!is_under_nohup && std::io::stderr().is_terminal()).then_some(libc::SIGHUP);
    [libc::SIGTERM, libc::SIGINT].into_iter().chain(hang_up).collect()
}

/// Says whether it was ignored already.
#[expect(
    unsafe_code,
    reason = "signal-hook can neither ignore a signal nor say that it is ignored"
)]
fn ignore(signal: c_int) -> bool {
    // SAFETY: no handler is installed, so no code runs in a signal's context.
    unsafe { libc::signal(signal, libc::SIG_IGN) == libc::SIG_IGN }
}
