//! What a run tells its caller while it lasts.

use crate::{Curve, FaultReport, Point, Report};

#[derive(Clone, Copy, Debug)]
pub enum Progress<'a> {
    /// What the run is doing now. It replaces the one before.
    Stage(&'a str),
    /// Something to keep on the screen.
    Line(&'a str),
    /// A fault strikes. Its times are not yet known.
    Fault(&'a FaultReport),
    /// One of several runs is over. They count from 1.
    Run(u16, &'a Report),
    /// A sweep has measured a point.
    Point(&'a Curve, &'a Point),
}
