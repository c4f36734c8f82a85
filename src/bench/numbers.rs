//! Figures as people read them.

use arma_bench_harness::Spread;
use indicatif::HumanCount;

/// Three digits or more.
pub(crate) fn number(value: f64) -> String {
    match value.abs() {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => HumanCount(value.round() as u64).to_string(),
    }
}

/// The median, and the range if there is more than one value.
pub(crate) fn spread(Spread { median, min, max, count }: Spread) -> String {
    match count {
        1 => number(median),
        _ => format!("{} ({} to {})", number(median), number(min), number(max)),
    }
}

pub(crate) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

pub(crate) fn signatures(keys: Option<usize>) -> String {
    keys.map_or("unsigned".into(), |keys| format!("signed by {}", counted(keys, "key", "keys")))
}
