//! The view on a terminal, which is left as it was found.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Context;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Wrap};
use ratatui::{DefaultTerminal, Frame};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::view::{HEADING, Row, View};
use crate::exit::printable;
use crate::signals;

/// How soon a signal is noticed.
const TICK: Duration = Duration::from_millis(100);

/// A view, or why there is none.
type Shown = Result<View, String>;

/// Calls `look` once in each interval, until the user quits.
pub(super) fn show(interval: Duration, look: impl FnMut() -> Shown) -> anyhow::Result<()> {
    let stop = signals::flag_for(&[SIGINT, SIGTERM])?;
    let mut terminal = ratatui::try_init().context("cannot use this terminal; pass --once")?;
    let outcome = follow(&mut terminal, interval, &stop, look);
    ratatui::restore();
    outcome
}

fn follow(
    terminal: &mut DefaultTerminal,
    interval: Duration,
    stop: &AtomicBool,
    mut look: impl FnMut() -> Shown,
) -> anyhow::Result<()> {
    let (mut shown, mut looked) = (Err("Measuring...".to_owned()), Instant::now());
    let (mut first_row, mut has_changed) = (0, true);
    while !stop.load(Relaxed) {
        if looked.elapsed() >= interval {
            (shown, looked, has_changed) = (look(), Instant::now(), true);
        }
        if has_changed {
            terminal.draw(|frame| draw(frame, &shown, &mut first_row))?;
        }
        has_changed = event::poll(TICK.min(interval.saturating_sub(looked.elapsed())))?;
        if has_changed && let Event::Key(key) = event::read()? {
            first_row = match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => break,
                KeyCode::Down | KeyCode::Char('j') => first_row + 1,
                KeyCode::Up | KeyCode::Char('k') => first_row.saturating_sub(1),
                KeyCode::PageDown | KeyCode::Char(' ') => first_row + 16,
                KeyCode::PageUp => first_row.saturating_sub(16),
                _ => first_row,
            };
        }
    }
    Ok(())
}

fn draw(frame: &mut Frame, shown: &Shown, first_row: &mut usize) {
    let wrapped = |text: String| Paragraph::new(text).wrap(Wrap { trim: true });
    let heights = [1, 4, 1].map(Constraint::Length).into_iter();
    let [title, bottleneck, heading, table, foot] =
        Layout::vertical(heights.chain([Constraint::Fill(1), Constraint::Length(1)]))
            .areas(frame.area());
    let view = match shown {
        Ok(view) => view,
        Err(why) => {
            frame.render_widget(wrapped(printable(why)), bottleneck);
            return frame.render_widget("q quits".dim(), foot);
        }
    };
    let height = usize::from(table.height);
    *first_row = view.rows.len().saturating_sub(height).min(*first_row);
    let line = |row: &Row| match row.is_core {
        true => Line::from(row.text.clone()).bold(),
        false => Line::from(row.text.clone()),
    };
    let lines = Vec::from_iter(view.rows.iter().skip(*first_row).take(height).map(line));
    let keys = match view.rows.len() {
        all if all > height => {
            format!(
                "q quits; arrows scroll: rows {} to {} of {all}",
                *first_row + 1,
                *first_row + height
            )
        }
        _ => "q quits".to_owned(),
    };
    let alarm = if view.is_limited { Style::new().yellow() } else { Style::new() };
    frame.render_widget(view.title.as_str().bold(), title);
    frame.render_widget(wrapped(view.bottleneck.clone()).style(alarm), bottleneck);
    frame.render_widget(Line::from(HEADING).reversed(), heading);
    frame.render_widget(Paragraph::new(lines), table);
    frame.render_widget(keys.dim(), foot);
}
