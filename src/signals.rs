//! Signals that ask a command to finish what it is doing.

use std::ffi::c_int;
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
