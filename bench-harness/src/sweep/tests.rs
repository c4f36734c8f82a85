use super::*;

/// The rates that a curve tries on a cluster that sustains up to `limit`.
fn rates_tried(top_tps: f64, points: u8, limit: u64) -> Vec<u64> {
    let mut tried = Vec::new();
    while let Some(rate) = search::next_rate(top_tps, points, &tried) {
        tried.push((rate.get(), rate.get() <= limit));
    }
    tried.into_iter().map(|(rate, _)| rate).collect()
}

fn point(offered_tps: Option<u64>, tps: f64, sustained: bool) -> Point {
    Point {
        offered_tps,
        tps,
        sustained,
        passed: true,
        latency_ms: Latency { p50: 2.0, p90: 3.0, p99: 4.5, p999: 5.0, max: 6.0 },
        server_cpu_us_per_tx: None,
        notes: Vec::new(),
        latency_log: "a.hlog".into(),
        report: serde_json::Value::Null,
    }
}

fn curve(points: impl IntoIterator<Item = Point>) -> Curve {
    let (closed_loop_tps, sustained_tps) = (1000.0, None);
    let mut curve = Curve {
        parties: 4,
        shards: 1,
        tx_size: 300,
        closed_loop_tps,
        sustained_tps,
        points: vec![],
    };
    points.into_iter().for_each(|point| curve.add(point));
    curve
}

#[test]
fn the_rates_rise_evenly_and_then_close_in_on_what_is_sustained() {
    assert_eq!(rates_tried(1000.0, 5, 1000), [200, 400, 600, 800, 950]);
    assert_eq!(rates_tried(1000.0, 5, 720), [200, 400, 600, 800, 950, 700, 750]);
    assert_eq!(rates_tried(1000.0, 1, 0), [750, 375, 187]);
    assert_eq!(rates_tried(0.5, 5, 0), [1]);
}

#[test]
fn a_point_that_fell_behind_is_listed_and_is_not_the_top() {
    let curve = curve([
        point(None, 1000.0, false),
        point(Some(950), 800.0, false),
        point(Some(500), 499.96, true),
    ]);
    assert_eq!(curve.sustained_tps, Some(500));
    let table = csv::table(&[curve]);
    let rows = [
        "4,1,300,500,500.0,true,true,2,3,4.5,5,6,,a.hlog",
        "4,1,300,950,800.0,false,true,2,3,4.5,5,6,,a.hlog",
        "4,1,300,,1000.0,false,true,2,3,4.5,5,6,,a.hlog",
    ];
    assert_eq!(Vec::from_iter(table.lines().skip(1)), rows);
    assert!(table.lines().all(|line| line.split(',').count() == 14));
}

#[test]
fn an_open_loop_that_read_nothing_in_time_passes_unless_its_ledgers_are_wrong() {
    let problems = [Audit::NOTHING_READ, "1 transaction was accepted and lost"].map(str::to_owned);
    assert!(passes(None, &[]) && passes(Some(950), &problems[..1]));
    assert!(!passes(None, &problems[..1]) && !passes(Some(950), &problems));
}

#[test]
fn the_page_shows_a_failure_and_all_outside_text_stays_text() {
    let hostile = "<script>\"&\u{1b}".to_owned();
    let failed = Point { passed: false, notes: vec![hostile.clone()], ..point(None, 0.0, false) };
    let curves = vec![curve([failed])];
    let svg = plot::svg(&curves).unwrap();
    assert!(svg.contains("N = 4, 1 shard") && !svg.contains("NaN"));
    let host = Host { cpu_model: Some(hostile.clone()), ..Host::with_data_in(None) };
    let (problem, method) = (Some(hostile.clone()), hostile);
    let sweep = Sweep { version: 1, passed: false, problem, curves, method, host };
    let page = html::page(&sweep, &[(&sweep.curves, svg)]);
    assert!(page.contains("FAILED") && !page.contains("<script") && !page.contains('\u{1b}'));
    assert_eq!(page.matches("&#60;script&#62;&#34;&#38;\\u{1b}").count(), 4);
}

#[test]
fn thousands_are_set_apart() {
    let grouped = [0.0, 999.4, 999.5, 123_456.0, 1_234_567.0].map(html::grouped);
    assert_eq!(grouped, ["0", "999", "1,000", "123,456", "1,234,567"]);
}
