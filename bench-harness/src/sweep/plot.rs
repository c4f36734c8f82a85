//! The curves of one transaction size as an SVG: p50 on the left, p99 on the right.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::prelude::*;

use super::html::grouped;
use super::{Curve, Point};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

const WIDTH: u32 = 1000;
const PANEL_HEIGHT: u32 = 420;
const LEGEND_COLUMNS: usize = 5;
const LEGEND_ROW: u32 = 24;
const FONT: &str = "sans-serif";
const GREY: RGBColor = RGBColor(90, 90, 90);
/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

pub(super) fn svg(curves: &[Curve]) -> Drawn<String> {
    let rows = curves.len().div_ceil(LEGEND_COLUMNS) as u32 + 1;
    let mut svg = String::new();
    {
        let size = (WIDTH, PANEL_HEIGHT + rows * LEGEND_ROW + 8);
        let whole = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        whole.fill(&WHITE)?;
        let (panels, below) = whole.split_vertically(PANEL_HEIGHT);
        let (left, right) = panels.split_horizontally(WIDTH / 2);
        panel(&left, curves, "p50", |point| point.latency_ms.p50)?;
        panel(&right, curves, "p99", |point| point.latency_ms.p99)?;
        legend(&below, curves)?;
        whole.present()?;
    }
    Ok(svg)
}

/// A run that failed has no figures to show.
fn shown(curve: &Curve) -> impl Iterator<Item = &Point> + Clone {
    curve.points.iter().filter(|point| point.passed && point.latency_ms.p50 > 0.0)
}

fn colour(index: usize) -> RGBColor {
    COLOURS[index % COLOURS.len()]
}

/// Whole powers of ten around all latencies. Both panels have it, so that they compare.
fn latency_range(curves: &[Curve]) -> Range<f64> {
    let latencies = || curves.iter().flat_map(shown).map(|point| point.latency_ms);
    let least = latencies().map(|ms| ms.p50).reduce(f64::min).unwrap_or(1.0).log10().floor();
    let most = latencies().map(|ms| ms.p99).reduce(f64::max).unwrap_or(1.0).log10().ceil();
    10f64.powf(least)..10f64.powf(most.max(least + 1.0))
}

fn panel(area: &Area, curves: &[Curve], name: &str, latency: fn(&Point) -> f64) -> Drawn<()> {
    let top_tps = curves.iter().flat_map(shown).map(|point| point.tps).fold(10.0, f64::max);
    let size = grouped(curves.first().map_or(0.0, |curve| curve.tx_size as f64));
    let mut chart = ChartBuilder::on(area)
        .caption(format!("{size}-byte transactions: {name}"), (FONT, 20))
        .margin(12)
        .margin_right(30)
        .x_label_area_size(48)
        .y_label_area_size(64)
        .build_cartesian_2d(0.0..1.05 * top_tps, latency_range(curves).log_scale())?;
    chart
        .configure_mesh()
        .x_desc("Throughput, tx/s")
        .y_desc("Latency, ms")
        .x_labels(6)
        .x_max_light_lines(0)
        .x_label_formatter(&|tps| grouped(*tps))
        .y_label_formatter(&|ms| if *ms < 1.0 { format!("{ms:.2}") } else { grouped(*ms) })
        .label_style((FONT, 15))
        .bold_line_style(BLACK.mix(0.15))
        .light_line_style(BLACK.mix(0.05))
        .draw()?;
    for (index, curve) in curves.iter().enumerate() {
        let (ink, at) = (colour(index), |point: &Point| (point.tps, latency(point)));
        let open = shown(curve).filter(|point| point.offered_tps.is_some());
        let sustained = open.clone().filter(|point| point.sustained);
        chart.draw_series(LineSeries::new(sustained.map(at), ink.stroke_width(2)))?;
        let style =
            |point: &Point| if point.sustained { ink.filled() } else { ink.stroke_width(2) };
        chart.draw_series(open.map(|point| Circle::new(at(point), 4, style(point))))?;
        let closed = shown(curve).filter(|point| point.offered_tps.is_none());
        chart.draw_series(closed.map(|point| TriangleMarker::new(at(point), 6, ink.filled())))?;
    }
    Ok(())
}

fn legend(area: &Area, curves: &[Curve]) -> Drawn<()> {
    let cell = |index: usize| {
        let (column, row) = ((index % LEGEND_COLUMNS) as i32, (index / LEGEND_COLUMNS) as i32);
        (90 + 180 * column, 12 + LEGEND_ROW as i32 * row)
    };
    let label = |text: &str, (x, y): (i32, i32)| {
        area.draw(&Text::new(text.to_owned(), (x + 18, y - 5), (FONT, 16)))
    };
    for (index, curve) in curves.iter().enumerate() {
        let (x, y) = cell(index);
        area.draw(&PathElement::new([(x - 12, y), (x + 12, y)], colour(index).stroke_width(3)))?;
        label(&curve.label(), (x, y))?;
    }
    let first = curves.len().next_multiple_of(LEGEND_COLUMNS);
    area.draw(&Circle::new(cell(first), 4, GREY.filled()))?;
    area.draw(&Circle::new(cell(first + 1), 4, GREY.stroke_width(2)))?;
    area.draw(&TriangleMarker::new(cell(first + 2), 6, GREY.filled()))?;
    let marks = ["sustained", "not sustained", "closed loop"];
    (first..).zip(marks).try_for_each(|(index, text)| label(text, cell(index)))
}
