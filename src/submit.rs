//! `arma submit`

mod session;

use std::borrow::Cow;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use arma_client::{Event, SubmitOptions, Submitter, Summary};
use arma_wire::units::parse_duration;
use arma_wire::{PartyId, Refusal};
use indicatif::{ProgressBar, ProgressStyle};

use self::session::Appending;
use crate::client_folder::{ClientFolder, explain};
use crate::lines::{Line, Lines};

const EXAMPLE: &str = "\
In a session every line is ordered as it stands, equal ones too, and --resume goes on after a crash.
Without one, lines are ordered in any order, and one key's equal lines are one transaction within the
network's duplicate window. Blank lines are skipped.

Examples:
  arma submit net/client orders.txt --session orders --resume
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
    /// Append the lines to this session, in order, and wait until they are ordered
    #[arg(long, value_name = "NAME", conflicts_with = "to")]
    session: Option<String>,
    /// Take the k-th payload for number k, and skip those that the session has
    #[arg(long, requires = "session")]
    resume: bool,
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
    if let Some(session) = args.session {
        let mut appending = Appending::open(&client, options, session, args.resume)?;
        let most_bytes = arma_client::longest_session_payload(client.network());
        let fed = append_all(
            Source::new(name, input, args.format, most_bytes),
            &mut appending,
            &progress,
        );
        let waited = appending.wait();
        progress.finish_and_clear();
        waited?;
        appending.report()?;
        return fed;
    }
    let submitter =
        client.submitter(options, listener(progress.clone(), args.wait)).map_err(explain)?;

    let network = client.network();
    let most_bytes = network.config().limits.transaction_size.bytes() - network.overhead_bytes();
    let mut feed = Feed { progress: progress.clone(), refused: 0 };
    let summary = feed.run(Source::new(name, input, args.format, most_bytes), submitter);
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

/// The payloads that a file spells.
struct Source {
    name: String,
    lines: Lines<File>,
    format: Format,
    oversized: String,
}

/// Or why its line is refused.
type Payload<'a> = Result<Cow<'a, [u8]>, &'a str>;

impl Source {
    fn new(name: String, input: File, format: Format, most_bytes: usize) -> Self {
        let oversized =
            format!("{}, which leaves {most_bytes} bytes for a payload", Refusal::Oversized);
        let lines = Lines::new(input, most_bytes * if format == Format::Hex { 2 } else { 1 });
        Self { name, lines, format, oversized }
    }

    /// Some more, each with its line's number. `None` at the end.
    fn read(&mut self) -> anyhow::Result<Option<Vec<(u64, Payload<'_>)>>> {
        let some = self.lines.read().with_context(|| format!("cannot read {}", self.name))?;
        let payload = |line| match (line, self.format) {
            (Line::TooLong, _) => Err(self.oversized.as_str()),
            (Line::Text(text), _) if memchr::memchr(b'\r', text).is_some() => Err(LONE_CR),
            (Line::Text(text), Format::Lines) => Ok(Cow::Borrowed(text)),
            (Line::Text(digits), Format::Hex) => match hex::decode(digits.trim_ascii()) {
                Ok(payload) => Ok(Cow::Owned(payload)),
                Err(_) if digits.trim_ascii().iter().all(u8::is_ascii_hexdigit) => {
                    Err("it is not an even number of hex digits")
                }
                Err(_) => Err("it may hold only hex digits, with no 0x"),
            },
        };
        Ok(some
            .map(|some| some.into_iter().map(|(number, line)| (number, payload(line))).collect()))
    }
}

/// Stops at a line that is refused, since those after it would take its number.
fn append_all(
    mut source: Source,
    appending: &mut Appending,
    progress: &ProgressBar,
) -> anyhow::Result<()> {
    progress.set_message("sent");
    while let Some(some) = source.read()? {
        for (number, payload) in some {
            match payload {
                Ok(payload) => appending.append(number, &payload)?,
                Err(reason) => {
                    bail!("line {number} is refused, and no later one was sent: {reason}")
                }
            }
        }
        progress.set_position(appending.sent);
    }
    Ok(())
}

/// Takes lines to a submitter, and reports those that cannot be sent.
struct Feed {
    progress: ProgressBar,
    refused: u64,
}

impl Feed {
    fn run(&mut self, mut source: Source, mut submitter: Submitter) -> anyhow::Result<Summary> {
        while let Some(some) = source.read()? {
            let mut payloads = Vec::with_capacity(some.len());
            for (number, payload) in &some {
                match payload {
                    Ok(payload) => payloads.push((*number, &payload[..])),
                    Err(reason) => self.refuse(*number, reason),
                }
            }
            submitter.submit_each(&payloads, |number, reason| {
                self.refuse(number, reason);
                Ok(())
            })?;
            if !rustix::io::ioctl_fionread(source.lines.input()).is_ok_and(|waiting| waiting > 0) {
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
