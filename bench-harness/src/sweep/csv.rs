//! A sweep as CSV, a row for each point. No field holds text from outside.

use super::{Curve, Point};
use crate::Latency;

const COLUMNS: &str = "parties,shards,tx_size,offered_tps,tps,sustained,passed,\
                       p50_ms,p90_ms,p99_ms,p999_ms,max_ms,server_cpu_us_per_tx,latency_log\n";

pub(super) fn table(curves: &[Curve]) -> String {
    let rows = curves.iter().flat_map(|curve| curve.points.iter().map(|point| row(curve, point)));
    COLUMNS.to_owned() + &String::from_iter(rows)
}

fn row(curve: &Curve, point: &Point) -> String {
    let Curve { parties, shards, tx_size, .. } = curve;
    let Point { tps, sustained, passed, latency_log, .. } = point;
    let Latency { p50, p90, p99, p999, max } = point.latency_ms;
    let offered = point.offered_tps.map_or(String::new(), |rate| rate.to_string());
    let cpu = point.server_cpu_us_per_tx.map_or(String::new(), |us| format!("{us:.3}"));
    format!(
        "{parties},{shards},{tx_size},{offered},{tps:.1},{sustained},{passed},\
         {p50},{p90},{p99},{p999},{max},{cpu},{latency_log}\n"
    )
}
