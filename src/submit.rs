//! `arma submit`

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use arma_client::{Event, SubmitOptions, Submitter, Summary};
use arma_wire::units::parse_duration;
use arma_wire::{Network, PartyId, Refusal};
use indicatif::{ProgressBar, ProgressStyle};

use crate::client_folder::{ClientFolder, explain};
use crate::lines::{Line, Lines};

const EXAMPLE: &str = "\
Equal lines are one transaction within the network's duplicate window, so running a submit again
is safe there. Blank lines are skipped.

Examples:
  arma submit net/client orders.txt --wait
  echo 00ff0a | arma submit net/client --format hex";

const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);

const LONE_CR: &str = "it holds a carriage return; end the file's lines with LF or CRLF, \
                       or send such bytes with --format hex";

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    #[command(flatten)]
    client: ClientFolder,
    /// One transaction a line [default: standard input]
    file: Option<PathBuf>,
    /// How a line spells its payload
    #[arg(long, value_enum, default_value_t = Format::Lines)]
    format: Format,
    /// Send to these parties only; all of them must accept [default: all, of which N-F must]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    to: Vec<u16>,
    /// Return only when each transaction is ordered
    #[arg(long)]
    wait: bool,
    /// Give up after this long without progress
    #[arg(long, value_name = "D", default_value = "30s", value_parser = parse_duration)]
    timeout: Duration,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// As it is
    Lines,
    /// In hex digits, which carry any bytes
    Hex,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    // The longest line follows from the config.
    let client = args.client.open()?.refreshed(args.timeout.min(REFRESH_TIMEOUT))?;
    let (name, input) = match args.file.filter(|file| file.as_os_str() != "-") {
        Some(file) => (format!("{file:?}"), File::open(file)),
        None => ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
    };
    let remedy = "name a file of transactions, or pipe them in";
    let input = input.map_err(|error| anyhow::anyhow!("cannot read {name}: {error}; {remedy}"))?;

    let verb = if args.wait { "ordered" } else { "accepted" };
    let style = ProgressStyle::with_template("{spinner} {human_pos} {msg}")?;
    let progress = ProgressBar::new_spinner().with_style(style).with_message(verb);
    let to = args.to.into_iter().map(PartyId);
    let options = SubmitOptions::default().to(to).until_ordered(args.wait).timeout(args.timeout);
    let submitter =
        client.submitter(options, listener(progress.clone(), args.wait)).map_err(explain)?;

    let mut feed = Feed { name, format: args.format, progress: progress.clone(), refused: 0 };
    let summary = feed.run(input, client.network(), submitter);
    progress.finish_and_clear();
    let Summary { accepted, ordered, refused, repeats, .. } = summary?;
    let count = if args.wait { ordered } else { accepted };
    let plural = if count == 1 { "" } else { "s" };
    let were = match repeats {
        0 => "were repeats",
        1 => "was a repeat, which adds nothing to the ledger",
        _ => "were repeats, which add nothing to the ledger",
    };
    writeln!(io::stdout(), "{count} transaction{plural} {verb}; {repeats} {were}")?;
    match refused + feed.refused {
        0 => Ok(()),
        1 => bail!("1 line was refused, as told above"),
        count => bail!("{count} lines were refused, as told above"),
    }
}

fn listener(progress: ProgressBar, until_ordered: bool) -> impl FnMut(Event<'_>) + Send {
    let mut ordered = 0;
    move |event| match event {
        Event::Accepted(lines) if !until_ordered => progress.inc(lines.len() as u64),
        Event::Ordered { .. } => {
            ordered += 1;
            if ordered % 1024 == 0 {
                progress.set_position(ordered);
            }
        }
        Event::Refused { ticket, reason, .. } => tell_refusal(&progress, ticket, reason),
        Event::Waiting(state) => tell(&progress, format_args!("waiting: {state}")),
        _ => {}
    }
}

fn tell_refusal(progress: &ProgressBar, line: u64, reason: impl Display) {
    tell(progress, format_args!("line {line} is refused: {reason}"));
}

fn tell(progress: &ProgressBar, message: impl Display) {
    // The exit code still says what a closed standard error cannot.
    let _ = progress.suspend(|| io::stderr().write_all(format!("{message}\n").as_bytes()));
}

/// Takes lines to a submitter, and reports those that cannot be sent.
struct Feed {
    name: String,
    format: Format,
    progress: ProgressBar,
    refused: u64,
}

impl Feed {
    fn run(
        &mut self,
        input: File,
        network: &Network,
        mut submitter: Submitter,
    ) -> anyhow::Result<Summary> {
        let most_bytes =
            network.config().limits.transaction_size.bytes() - network.overhead_bytes();
        let oversized =
            format!("{}, which leaves {most_bytes} bytes for a payload", Refusal::Oversized);
        let mut lines =
            Lines::new(input, most_bytes * if self.format == Format::Hex { 2 } else { 1 });
        while let Some(some) = lines.read().with_context(|| format!("cannot read {}", self.name))? {
            let (mut payloads, mut decoded) = (Vec::with_capacity(some.len()), Vec::new());
            for (number, line) in some {
                match (line, self.format) {
                    (Line::TooLong, _) => self.refuse(number, &oversized),
                    (Line::Text(text), _) if memchr::memchr(b'\r', text).is_some() => {
                        self.refuse(number, LONE_CR);
                    }
                    (Line::Text(text), Format::Lines) => payloads.push((number, text)),
                    (Line::Text(digits), Format::Hex) => match hex::decode(digits.trim_ascii()) {
                        Ok(payload) => decoded.push((number, payload)),
                        Err(_) if digits.trim_ascii().iter().all(u8::is_ascii_hexdigit) => {
                            self.refuse(number, "it is not an even number of hex digits");
                        }
                        Err(_) => self.refuse(number, "it may hold only hex digits, with no 0x"),
                    },
                }
            }
            payloads.extend(decoded.iter().map(|(number, payload)| (*number, &payload[..])));
            submitter.submit_each(&payloads, |number, reason| {
                self.refuse(number, reason);
                Ok(())
            })?;
            if !rustix::io::ioctl_fionread(lines.input()).is_ok_and(|waiting| waiting > 0) {
                submitter.flush()?;
            }
        }
        Ok(submitter.finish()?)
    }

    fn refuse(&mut self, line: u64, reason: impl Display) {
        self.refused += 1;
        tell_refusal(&self.progress, line, reason);
    }
}
