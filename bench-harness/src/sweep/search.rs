//! Which rate a curve tries next.

use std::num::NonZeroU64;

/// If the highest planned rate is not sustained, this many more halve the gap below it.
const EXTRA_POINTS: usize = 2;

/// `tried` has each rate so far, and whether it was sustained. The planned rates are even steps
/// up to `top_tps`. The last stops a quarter of a step short, as no queue drains at the very top.
pub(super) fn next_rate(top_tps: f64, points: u8, tried: &[(u64, bool)]) -> Option<NonZeroU64> {
    let count = f64::from(points);
    let rate = |step: u8| (top_tps * f64::from(step).min(count - 0.25) / count).max(1.0) as u64;
    let is_new = |rate: &u64| tried.iter().all(|(earlier, _)| earlier != rate);
    if let Some(planned) = (1..=points).map(rate).find(is_new) {
        return NonZeroU64::new(planned);
    }
    let rates = || tried.iter().map(|(rate, _)| *rate);
    let best = tried.iter().filter(|(_, sustained)| *sustained).map(|(rate, _)| *rate).max();
    let above = rates().filter(|rate| Some(*rate) > best).min()?;
    let between = Some(above.midpoint(best.unwrap_or(0))).filter(is_new)?;
    NonZeroU64::new(between).filter(|_| tried.len() < usize::from(points) + EXTRA_POINTS)
}
