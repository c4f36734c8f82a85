//! Repeated runs: their median, their range, and how two sets of them compare.

use std::collections::BTreeSet;
use std::path::Path;

use serde::Serialize;
use serde_json::Value;

use crate::{Report, Spread};

/// One number of a report.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Figure {
    /// Its key in the report's JSON, with a dot for each level.
    pub(crate) key: &'static str,
    #[serde(skip)]
    pub label: &'static str,
}

const FIGURES: [Figure; 9] = [
    Figure { key: "tps", label: "Throughput, tx/s" },
    Figure { key: "latency_ms.p50", label: "Latency p50, ms" },
    Figure { key: "latency_ms.p99", label: "Latency p99, ms" },
    Figure { key: "latency_ms.p999", label: "Latency p99.9, ms" },
    Figure { key: "longest_pause_ms", label: "Longest pause, ms" },
    Figure { key: "server_cpu_us_per_tx", label: "Server CPU, µs/tx" },
    Figure { key: "generator_cpu_us_per_tx", label: "Client CPU, µs/tx" },
    Figure { key: "disk_bytes_per_tx", label: "Disk, bytes/tx" },
    Figure { key: "peak_rss_mib", label: "Peak memory, MiB" },
];

/// What `arma bench --runs N --json` prints.
#[derive(Debug, Serialize)]
pub struct Repeated<'a> {
    #[serde(flatten)]
    pub median: &'a Report,
    pub runs: &'a [Report],
}

impl<'a> Repeated<'a> {
    /// The median is by throughput, or by p50 where the rate was fixed. A run that failed takes
    /// its place, so that the usual keys never hide a failure.
    pub fn of(runs: &'a [Report]) -> Option<Self> {
        let rank = |run: &Report| if run.schedule.is_some() { run.latency_ms.p50 } else { run.tps };
        let middle = Spread::of(runs.iter().map(rank))?.median;
        let failed = runs.iter().find(|run| !run.passed);
        Some(Self { median: failed.or_else(|| runs.iter().find(|run| rank(run) == middle))?, runs })
    }
}

/// One run or more, as JSON, so that the results of other versions can be read too.
#[derive(Debug)]
pub struct Results(Vec<Value>);

impl Results {
    pub fn of(runs: &[Report]) -> Self {
        Self(runs.iter().map(Report::to_json).collect())
    }

    /// Reads what `arma bench --json` printed.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = arma_wire::text::decode(bytes).map_err(|error| error.to_string())?;
        let whole: Value = serde_json::from_str(text).map_err(|error| error.to_string())?;
        if whole["version"].as_u64() > Some(Report::VERSION.into()) {
            return Err(format!("its format has version {}; use a newer arma", whole["version"]));
        }
        let runs = whole["runs"].as_array().cloned().unwrap_or_else(|| vec![whole]);
        if runs.is_empty() || !runs.iter().all(|run| run["tps"].is_number()) {
            return Err("it has no `tps`; give it what `arma bench --json` prints".into());
        }
        Ok(Self(runs))
    }

    /// Each figure that the runs have.
    pub fn spreads(&self) -> impl Iterator<Item = (Figure, Spread)> {
        FIGURES.into_iter().filter_map(|figure| Some((figure, self.spread(figure)?)))
    }

    fn spread(&self, figure: Figure) -> Option<Spread> {
        let value = |run: &Value| figure.key.split('.').fold(run, |at, key| &at[key]).as_f64();
        Spread::of(self.0.iter().filter_map(value))
    }
}

#[derive(Debug, Serialize)]
pub struct Comparison {
    /// The version of this format.
    pub(crate) version: u32,
    pub figures: Vec<Compared>,
    /// Why the two may not be comparable.
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Compared {
    #[serde(flatten)]
    pub figure: Figure,
    pub a: Spread,
    pub b: Spread,
    /// B's median over A's. Unset if that is zero.
    pub ratio: Option<f64>,
    /// The least and the greatest ratio of any run of B to any run of A.
    pub ratio_range: Option<[f64; 2]>,
    /// `better` or `worse` if every run of B is, otherwise `overlaps`. Unset unless both sides
    /// have [`Self::LEAST_RUNS`].
    pub verdict: Option<&'static str>,
}

impl Comparison {
    pub fn of(a: &Results, b: &Results) -> Self {
        let both = |(figure, of_a)| Some(Compared::of(figure, of_a, b.spread(figure)?));
        let mut warnings = Vec::new();
        for (side, Results(runs)) in [("A", a), ("B", b)] {
            if runs.iter().any(|run| run["passed"] == false) {
                warnings.push(format!("a run of {side} failed its audit"));
            }
            if runs.iter().any(|run| run["schedule"]["kept"] == false) {
                warnings.push(format!("a run of {side} did not keep its rate"));
            }
            if runs.iter().any(|run| run["generator"]["bottleneck"].is_string()) {
                warnings.push(format!("in a run of {side} the benchmark was the bottleneck"));
            }
        }
        if let Some((first_a, first_b)) = a.0.first().zip(b.0.first()) {
            for table in ["settings", "host"] {
                warnings.extend(differences(table, &first_a[table], &first_b[table]));
            }
        }
        Self { version: 1, figures: a.spreads().filter_map(both).collect(), warnings }
    }
}

impl Compared {
    /// With this many a side, noise alone parts the ranges 1 time in 35. With two, 1 time in 3.
    pub const LEAST_RUNS: usize = 4;

    fn of(figure: Figure, a: Spread, b: Spread) -> Self {
        let verdict = match (b.min > a.max, b.max < a.min) {
            (false, false) => "overlaps",
            (is_higher, _) if is_higher == (figure.key == "tps") => "better",
            _ => "worse",
        };
        Self {
            figure,
            a,
            b,
            ratio: (a.median > 0.0).then(|| b.median / a.median),
            ratio_range: (a.min > 0.0).then(|| [b.min / a.max, b.max / a.min]),
            verdict: (a.count.min(b.count) >= Self::LEAST_RUNS).then_some(verdict),
        }
    }
}

fn differences(table: &str, a: &Value, b: &Value) -> Vec<String> {
    let (Some(of_a), Some(of_b)) = (a.as_object(), b.as_object()) else {
        return vec![format!("A or B does not give its {table}")];
    };
    let value = |side: &Value, key: &str| match &side[key] {
        // Each run has a folder of its own, within the one that was chosen.
        Value::String(dir) if key == "data_dir" => {
            Path::new(dir).parent().and_then(Path::to_str).into()
        }
        other => other.clone(),
    };
    let differing = |key: &String| {
        let (a, b) = (value(a, key), value(b, key));
        (a != b).then(|| match key.as_str() {
            "cores" => format!("{table}.{key} differs"),
            _ => format!("{table}.{key} differs: {a} in A, {b} in B"),
        })
    };
    BTreeSet::from_iter(of_a.keys().chain(of_b.keys())).into_iter().filter_map(differing).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn results(tps_and_p50: &[(f64, f64)]) -> Results {
        let run = |(tps, p50): &(f64, f64)| {
            let host = json!({"cpus": 2, "data_dir": format!("/data/run-{tps}")});
            json!({"tps": tps, "latency_ms": {"p50": p50}, "settings": {}, "host": host})
        };
        Results(tps_and_p50.iter().map(run).collect())
    }

    #[test]
    fn a_difference_counts_only_if_the_ranges_are_apart() {
        let a = results(&[(100.0, 4.0), (125.0, 5.0), (50.0, 6.0), (110.0, 5.0)]);
        let b = results(&[(250.0, 5.5), (200.0, 9.0), (300.0, 7.0), (260.0, 7.0)]);
        let Comparison { figures, warnings, .. } = Comparison::of(&a, &b);
        assert_eq!((figures[0].ratio, figures[0].ratio_range), (Some(2.5), Some([1.6, 6.0])));
        assert_eq!([figures[0].verdict, figures[1].verdict], [Some("better"), Some("overlaps")]);
        assert_eq!((figures.len(), warnings.len()), (2, 0));

        let slow = Comparison::of(&a, &results(&[(1.0, 7.0); 4])).figures;
        assert_eq!([slow[0].verdict, slow[1].verdict], [Some("worse"); 2]);
        let few = &Comparison::of(&results(&[(0.0, 1.0); 3]), &b).figures[0];
        assert_eq!((few.ratio, few.verdict), (None, None));
    }

    #[test]
    fn other_settings_another_host_and_a_failed_audit_are_warned_of() {
        let (a, mut b) = (results(&[(1.0, 1.0)]), results(&[(2.0, 1.0)]));
        b.0[0]["passed"] = false.into();
        b.0[0]["settings"]["signed"] = true.into();
        b.0[0]["host"]["cpus"] = 8.into();
        let expected = [
            "a run of B failed its audit",
            "settings.signed differs: null in A, true in B",
            "host.cpus differs: 2 in A, 8 in B",
        ];
        assert_eq!(Comparison::of(&a, &b).warnings, expected);
    }

    #[test]
    fn a_file_is_one_run_or_its_runs_and_anything_else_is_refused() {
        let count = |text: &str| Results::parse(text.as_bytes()).map(|results| results.0.len());
        assert_eq!(count("\u{feff}{\"tps\": 1}\r\n\r\n"), Ok(1));
        assert_eq!(count(r#"{"tps": 1, "runs": [{"tps": 1}, {"tps": 2}]}"#), Ok(2));
        for wrong in ["", "[]", "7", r#"{"runs": []}"#, r#"{"tps": 1, "version": 99}"#] {
            assert!(count(wrong).is_err(), "{wrong}");
        }
    }
}
