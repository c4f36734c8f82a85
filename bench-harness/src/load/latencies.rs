//! A run's latencies: in one histogram, and second by second as an HdrHistogram interval log.

use std::time::Duration;

use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::IntervalLogWriterBuilder;

use crate::Latency;

const LONGEST_US: u64 = 3_600_000_000;

#[derive(Clone)]
pub(crate) struct Latencies {
    /// Those read in `second`, and in all seconds before it.
    current_us: Histogram<u64>,
    earlier_us: Histogram<u64>,
    second: u64,
    /// A line for each earlier second in which something was read.
    lines: Vec<u8>,
    /// The median of each earlier second, if anything was read in it.
    medians_ms: Vec<Option<f64>>,
}

impl Latencies {
    pub(super) fn new() -> Self {
        let empty = Histogram::new_with_max(LONGEST_US, 3).expect("the bounds are valid");
        Self {
            current_us: empty.clone(),
            earlier_us: empty,
            second: 0,
            lines: Vec::new(),
            medians_ms: Vec::new(),
        }
    }

    /// What follows is read in this second of the measured interval, or after its end.
    pub(super) fn move_to(&mut self, second: u64) {
        if second > self.second {
            self.close_second();
            self.second = second;
        }
    }

    #[inline]
    pub(super) fn record(&mut self, latency: Duration, count: u64) {
        self.current_us.saturating_record_n(latency.as_micros() as u64, count);
    }

    pub(crate) fn medians_ms(mut self, seconds: usize) -> Vec<Option<f64>> {
        self.close_second();
        self.medians_ms.resize(seconds, None);
        self.medians_ms
    }

    /// The percentiles, and the log of an interval that began at this Unix time.
    pub(crate) fn finish(mut self, began_at_s: f64) -> (Latency, String) {
        self.close_second();
        let at = |quantile| self.earlier_us.value_at_quantile(quantile) as f64 / 1e3;
        let latency =
            Latency { p50: at(0.5), p90: at(0.9), p99: at(0.99), p999: at(0.999), max: at(1.0) };
        // Each second had a writer of its own, which began with a comment.
        let lines = String::from_utf8_lossy(&self.lines);
        let intervals = lines.split_inclusive('\n').filter(|line| !line.starts_with('#'));
        let log = format!(
            "#[Histogram log format version 1.3]\n\
             #[Values are microseconds, and Interval_Max is milliseconds]\n\
             #[StartTime: {began_at_s:.3} (seconds since epoch)]\n\
             #[BaseTime: {began_at_s:.3} (seconds since epoch)]\n{}",
            String::from_iter(intervals)
        );
        (latency, log)
    }

    fn close_second(&mut self) {
        if self.current_us.is_empty() {
            return;
        }
        self.medians_ms.resize(self.second as usize, None);
        self.medians_ms.push(Some(self.current_us.value_at_quantile(0.5) as f64 / 1e3));
        let (start, length) = (Duration::from_secs(self.second), Duration::from_secs(1));
        IntervalLogWriterBuilder::new()
            .with_max_value_divisor(1e3)
            .begin_log_with(&mut self.lines, &mut V2DeflateSerializer::new())
            .expect("a vector takes every write")
            .write_histogram(&self.current_us, start, length, None)
            .expect("no count is near the format's limit");
        self.earlier_us.add(&self.current_us).expect("both have the same bounds");
        self.current_us.reset();
    }
}

#[cfg(test)]
mod tests {
    use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

    use super::*;

    #[test]
    fn the_log_has_each_second_apart_and_the_percentiles_cover_all() {
        let mut latencies = Latencies::new();
        latencies.record(Duration::from_millis(1), 98);
        latencies.move_to(2);
        latencies.record(Duration::from_millis(2), 2);
        let (latency, log) = latencies.finish(1_800_000_000.0);
        assert_eq!((latency.p50, latency.p99), (1.0, 2.0));
        let interval = |entry| match entry {
            LogEntry::Interval(found) => Some((found.start_timestamp().as_secs(), found.max())),
            _ => None,
        };
        let entries = IntervalLogIterator::new(log.as_bytes()).map(Result::unwrap);
        assert_eq!(Vec::from_iter(entries.filter_map(interval)), [(0, 1.0), (2, 2.0)]);
    }
}
