//! Logs on standard error, at the level that `ARMA_LOG` names, as text or as JSON.

use std::io::{self, IsTerminal};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use arma_engine::QueuedStderr;
use serde_json::json;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::set_global_default;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

use crate::exit::{printable, wrong_usage};

/// The start of the name of each of Malachite's crates. They narrate every vote.
const MALACHITE: &str = "arc_malachitebft";

const SILENT: [&str; 3] = ["object_store", "reqwest", "hyper"];

static IS_QUEUED: AtomicBool = AtomicBool::new(false);

/// Where logs and the last error go.
pub(crate) fn stderr() -> Box<dyn io::Write> {
    if IS_QUEUED.load(Relaxed) { Box::new(QueuedStderr) } else { Box::new(io::stderr()) }
}

/// For a command that must go on when nothing reads its standard error.
pub(crate) fn never_wait() -> io::Result<()> {
    QueuedStderr::start()?;
    IS_QUEUED.store(true, Relaxed);
    std::panic::set_hook(Box::new(|panic| {
        let trace = std::backtrace::Backtrace::capture();
        stderr().write_all(format!("{}\n{trace}\n", last_line(&panic.to_string())).as_bytes()).ok();
        QueuedStderr::finish();
    }));
    Ok(())
}

pub(crate) fn start() -> anyhow::Result<()> {
    let wanted = std::env::var_os("ARMA_LOG").unwrap_or_default();
    let wanted = wanted.to_string_lossy();
    let filter = filter_from(&wanted).ok_or_else(|| {
        wrong_usage(format!(
            "ARMA_LOG is {wanted:?}; set it to off, error, warn, info, debug or trace, or by \
             module, as in info,arma_roles::batcher=debug"
        ))
    })?;
    let layer = tracing_subscriber::fmt::layer().with_writer(stderr).log_internal_errors(false);
    let registry = tracing_subscriber::registry().with(filter);
    let started = if is_json()? {
        set_global_default(registry.with(layer.with_ansi(false).json().flatten_event(true)))
    } else {
        set_global_default(registry.with(layer.with_ansi(in_colour()).with_target(false)))
    };
    Ok(started?)
}

fn is_json() -> anyhow::Result<bool> {
    match &*std::env::var_os("ARMA_LOG_FORMAT").unwrap_or_default().to_string_lossy() {
        "json" => Ok(true),
        "" | "text" => Ok(false),
        other => Err(wrong_usage(format!("ARMA_LOG_FORMAT is {other:?}; set it to text or json"))),
    }
}

/// The error that a command ends with, in the logs' format. No level hides it.
pub(crate) fn last_line(message: &str) -> String {
    if !is_json().unwrap_or(false) {
        return format!("error: {}", printable(message));
    }
    let timestamp = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
    json!({"timestamp": timestamp, "level": "ERROR", "message": message, "target": "arma"})
        .to_string()
}

pub(crate) fn in_colour() -> bool {
    io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|flag| flag.is_empty())
}

/// `Targets` has a parser, but it takes a mistyped level for a module's name and logs nothing.
fn filter_from(directives: &str) -> Option<Targets> {
    let (mut level, mut by_module) = (LevelFilter::INFO, Vec::new());
    for directive in directives.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        match directive.split_once('=') {
            Some((module, level)) => {
                let level = level.parse::<LevelFilter>().ok()?;
                by_module.extend(modules_meant_by(module).map(|module| (module, level)));
            }
            None => level = directive.parse().ok()?,
        }
    }
    let filter = Targets::new().with_default(level);
    // The store's client would log a server's answers, which quote credentials.
    by_module.retain(|(module, _)| !SILENT.iter().any(|it| module.starts_with(it)));
    let filter = filter.with_targets(SILENT.map(|module| (module, LevelFilter::OFF)));
    Some(filter.with_target(MALACHITE, level.min(LevelFilter::ERROR)).with_targets(by_module))
}

/// Release 0.1.0 had the roles and the folder within `arma_engine`, and those names still work.
fn modules_meant_by(module: &str) -> impl Iterator<Item = String> {
    let path = module.strip_prefix("arma_engine");
    let moved = path.map(|path| [format!("arma_roles{path}"), format!("arma_party{path}")]);
    moved.into_iter().flatten().chain([module.to_owned()])
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn a_module_goes_by_its_name_in_any_release() {
        for name in ["arma_roles::batcher", "arma_engine::batcher"] {
            let filter = filter_from(&format!("warn,{name}=debug")).unwrap();
            assert!(filter.would_enable("arma_roles::batcher::table", &Level::DEBUG));
            assert!(!filter.would_enable("arma_roles::router", &Level::INFO));
        }
    }
}
