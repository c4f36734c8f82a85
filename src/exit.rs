//! How the command ends: 0 for success, 1 for failure, 2 for wrong usage.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

#[derive(Debug)]
struct WrongUsage(String);

impl Display for WrongUsage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for WrongUsage {}

/// An error that exits with 2, for arguments whose fault the parser cannot see.
pub(crate) fn wrong_usage(message: impl Display) -> anyhow::Error {
    WrongUsage(message.to_string()).into()
}

pub(crate) fn report(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    let is_broken_pipe = |cause: &(dyn std::error::Error + 'static)| {
        cause.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe)
    };
    // A socket can break in the same way, and that is a failure.
    if error.chain().any(is_broken_pipe) && stdout_has_no_reader() {
        return ExitCode::SUCCESS;
    }
    let message = format!("{error:#}");
    let message = message.trim_end();
    let message = message.strip_prefix("error: ").unwrap_or(message);
    // If standard error is gone too, the exit code is all that is left to say it with.
    let _ =
        crate::logging::stderr().write_all((crate::logging::last_line(message) + "\n").as_bytes());
    ExitCode::from(if error.is::<WrongUsage>() || error.is::<clap::Error>() { 2 } else { 1 })
}

/// `println!` panics when its reader has left, as `head` does once it has seen enough.
pub(crate) fn end_quietly_on_a_closed_pipe() {
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let message = panic.payload_as_str().unwrap_or_default();
        if message.starts_with("failed printing to stdout") && stdout_has_no_reader() {
            std::process::exit(0);
        }
        report_panic(panic);
    }));
}

#[expect(unsafe_code, reason = "the standard library cannot poll")]
pub(crate) fn stdout_has_no_reader() -> bool {
    let mut stdout = libc::pollfd { fd: libc::STDOUT_FILENO, events: 0, revents: 0 };
    // SAFETY: the pointer is to one live `pollfd`, and the count is 1.
    let ready = unsafe { libc::poll(&raw mut stdout, 1, 0) };
    ready == 1 && stdout.revents & (libc::POLLERR | libc::POLLHUP) != 0
}

/// Messages quote files and paths, whose control characters must not reach the terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.replace("\r\n", "\n").chars() {
        match character {
            '\n' | '\t' => shown.push(character),
            _ if character.is_control() => shown.extend(character.escape_default()),
            _ => shown.push(character),
        }
    }
    shown
}
