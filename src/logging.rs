//! Logs on standard error, at the level that `ARMA_LOG` names.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

use crate::exit::wrong_usage;

/// The start of the name of each of Malachite's crates. They narrate every vote.
const MALACHITE: &str = "arc_malachitebft";

pub(crate) fn start() -> anyhow::Result<()> {
    let wanted = std::env::var_os("ARMA_LOG").unwrap_or_default();
    let wanted = wanted.to_string_lossy();
    let filter = filter_from(&wanted).ok_or_else(|| {
        wrong_usage(format!(
            "ARMA_LOG is {wanted:?}; set it to off, error, warn, info, debug or trace, or by \
             module, as in info,arma_engine::batcher=debug"
        ))
    })?;
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(in_colour())
        .with_target(false)
        .log_internal_errors(false);
    let subscriber = tracing_subscriber::registry().with(filter).with(lines);
    Ok(tracing::subscriber::set_global_default(subscriber)?)
}

pub(crate) fn in_colour() -> bool {
    io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|flag| flag.is_empty())
}

/// `Targets` has a parser, but it takes a mistyped level for a module's name and logs nothing.
fn filter_from(directives: &str) -> Option<Targets> {
    let (mut level, mut by_module) = (LevelFilter::INFO, Vec::new());
    for directive in directives.split(',').map(str::trim).filter(|part| !part.is_empty()) {
        match directive.split_once('=') {
            Some((module, level)) => by_module.push((module, level.parse::<LevelFilter>().ok()?)),
            None => level = directive.parse().ok()?,
        }
    }
    let filter = Targets::new().with_default(level);
    Some(filter.with_target(MALACHITE, level.min(LevelFilter::ERROR)).with_targets(by_module))
}
