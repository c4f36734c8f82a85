//! A sweep as one page that needs no other file, and runs no script.

use super::{Curve, Point, Sweep};
use crate::Latency;

/// `plots` has the curves of each size, with their SVG.
pub(super) fn page(sweep: &Sweep, plots: &[(&[Curve], String)]) -> String {
    let verdict = match &sweep.problem {
        Some(problem) => {
            format!("<p class=\"problem\">The sweep ended early: {}</p>", escaped(problem))
        }
        None if sweep.passed => "<p>Every point passed its audit.</p>".to_owned(),
        None => "<p class=\"problem\">The sweep has not finished.</p>".to_owned(),
    };
    let caveats = sweep.host.caveats();
    let sections = plots.iter().map(|(curves, svg)| section(curves, svg, &caveats));
    let sections = String::from_iter(sections);
    let (method, host) = (escaped(&sweep.method), escaped(&sweep.host.to_string()));
    let (style, summary) = (include_str!("report.css"), summary(&sweep.curves));
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>Arma: latency against throughput</title>\n<style>\n{style}</style>\n\
         <h1>Arma: latency against throughput</h1>\n<p>{method}</p>\n<p>Host: {host}.</p>\n\
         {verdict}\n{}{summary}{sections}</html>\n",
        list(caveats.iter().cloned())
    )
}

fn summary(curves: &[Curve]) -> String {
    let rows = curves.iter().map(|curve| {
        let sustained = curve.sustained_tps.map_or("none".into(), |tps| grouped(tps as f64));
        let size = grouped(curve.tx_size as f64);
        row("td", &[curve.label(), size, sustained, grouped(curve.closed_loop_tps)])
    });
    let head = ["Cluster", "Transaction, bytes", "Top sustained, tx/s", "Closed loop, tx/s"];
    table(&head, [String::from_iter(rows)].into_iter())
}

/// `caveats` hold for every point, and are said once at the top.
fn section(curves: &[Curve], svg: &str, caveats: &[String]) -> String {
    let head = [
        "Cluster",
        "Offered, tx/s",
        "Ordered, tx/s",
        "p50, ms",
        "p99, ms",
        "p99.9, ms",
        "Max, ms",
        "CPU, µs/tx",
        "Result",
    ];
    let body = |curve: &Curve| curve.points.iter().map(|point| point_row(curve, point)).collect();
    let points = curves.iter().flat_map(|curve| curve.points.iter().map(move |p| (curve, p)));
    let notes = points.flat_map(|(curve, point)| {
        let own = point.notes.iter().filter(|note| !caveats.contains(note));
        own.map(|note| format!("{}, rate {}: {note}", curve.label(), offered(point)))
    });
    let size = grouped(curves.first().map_or(0.0, |curve| curve.tx_size as f64));
    let table = table(&head, curves.iter().map(body));
    format!("<h2>{size}-byte transactions</h2>\n{svg}\n{table}{}", list(notes))
}

fn offered(point: &Point) -> String {
    point.offered_tps.map_or("max".into(), |rate| grouped(rate as f64))
}

fn point_row(curve: &Curve, point: &Point) -> String {
    let Latency { p50, p99, p999, max, .. } = point.latency_ms;
    let mut cells = vec![curve.label(), offered(point), grouped(point.tps)];
    cells.extend([p50, p99, p999, max].map(|ms| format!("{ms:.1}")));
    cells.push(point.server_cpu_us_per_tx.map_or("-".into(), |us| format!("{us:.2}")));
    cells.push(point.verdict().into());
    row("td", &cells)
}

fn table(head: &[&str], bodies: impl Iterator<Item = String>) -> String {
    let bodies = String::from_iter(bodies.map(|rows| format!("<tbody>\n{rows}</tbody>\n")));
    let head = row("th", head);
    format!("<div class=\"table\"><table>\n<thead>{head}</thead>\n{bodies}</table></div>\n")
}

fn row(tag: &str, cells: &[impl AsRef<str>]) -> String {
    let cells = cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell.as_ref())));
    format!("<tr>{}</tr>\n", String::from_iter(cells))
}

fn list(notes: impl Iterator<Item = String>) -> String {
    let items = String::from_iter(notes.map(|note| format!("<li>{}</li>\n", escaped(&note))));
    if items.is_empty() { items } else { format!("<ul class=\"notes\">\n{items}</ul>\n") }
}

fn escaped(text: &str) -> String {
    let mut safe = String::new();
    for character in text.chars() {
        match character {
            '&' | '<' | '>' | '"' | '\'' => safe += &format!("&#{};", u32::from(character)),
            _ if character.is_control() && character != '\n' => {
                safe.extend(character.escape_default());
            }
            _ => safe.push(character),
        }
    }
    safe
}

/// Rounded, with commas between the thousands.
pub(super) fn grouped(number: f64) -> String {
    let mut digits = (number.round() as u64).to_string();
    for at in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(at, ',');
    }
    digits
}
