//! `arma read`

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use anyhow::anyhow;
use arma_client::{Block, BlockNumber, Error, PartyId, Position, ReadOptions};

use crate::client_folder::{ClientFolder, explain};
use crate::exit::stdout_has_no_reader;

const EXAMPLE: &str = "\
Nothing is printed before its block's certificate, chain link and digests are verified.

Examples:
  arma read net/client | head
  arma read net/client --party 2 --from 100 --follow --format json";

const BUFFER_BYTES: usize = 256 << 10;
/// How soon an idle read notices that its own reader has left.
const TICK: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub(crate) struct Args {
    #[command(flatten)]
    client: ClientFolder,
    /// Read this party's ledger [default: any that serves it]
    #[arg(long, value_name = "N")]
    party: Option<u16>,
    /// The first block, or the oldest that is kept
    #[arg(long, value_name = "BLOCK|oldest", default_value = "1", value_parser = parse_start)]
    from: Start,
    /// Start at the first block of this time or later, such as 2030-01-31T12:00:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// Only the transactions of these shards [default: all]
    #[arg(long, value_name = "S,...", value_delimiter = ',')]
    shard: Vec<u16>,
    /// Deal the shards to this many threads, each with its own connection
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    threads: u8,
    /// Take what the parties have dropped from here: file:///some/folder or s3://bucket/prefix
    #[arg(long, value_name = "URL")]
    archive: Option<String>,
    /// Go on with new blocks, until Ctrl-C
    #[arg(long)]
    follow: bool,
    /// How to print each payload, on a line of its own
    #[arg(long, value_enum, default_value_t = Format::Lines)]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// As it is, but with line breaks written as \n and \r
    Lines,
    /// In hex digits, which carry any bytes
    Hex,
    /// An object with block, index, shard, any time, signer, session and number, and payload or hex
    Json,
}

#[derive(Clone, Copy)]
pub(crate) enum Start {
    Block(BlockNumber),
    Oldest,
}

impl Start {
    fn block(self) -> BlockNumber {
        if let Self::Block(block) = self { block } else { BlockNumber(1) }
    }

    pub(crate) fn options(self) -> ReadOptions {
        match self {
            Self::Block(block) => ReadOptions::default().starting_at(block),
            Self::Oldest => ReadOptions::default().or_oldest(),
        }
    }
}

pub(crate) fn parse_start(text: &str) -> Result<Start, &'static str> {
    match text.trim() {
        "oldest" => Ok(Start::Oldest),
        number => number
            .parse()
            .map(|it| Start::Block(BlockNumber(it)))
            .map_err(|_| "give a block's number, or oldest"),
    }
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let client = args.client.open_with_archive(args.archive.as_deref())?;
    let (from, options) = (args.from.block(), args.from.options());
    let options =
        options.party(args.party.map(PartyId)).follow(args.follow).threads(args.threads.into());
    let options = if args.shard.is_empty() { options } else { options.shards(args.shard) };
    let from = args
        .since
        .map_or(Ok(from), |time| client.first_block_since(time, options))
        .map_err(explain)?;
    let mut reader = client.reader(options.starting_at(from)).map_err(explain)?;
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let is_terminal = stdout.is_terminal();
    let mut printer = Printer {
        out: BufWriter::with_capacity(BUFFER_BYTES, stdout),
        is_terminal,
        digits: Vec::new(),
    };
    while !reader.is_finished() {
        match reader.next_within(TICK) {
            // The time may be in the future.
            Ok(Some(block)) if block.time() < args.since => {}
            Ok(Some(block)) => printer.print(&block, args.format)?,
            Ok(None) if stdout_has_no_reader() => break,
            Ok(None) => {}
            Err(error @ Error::Unreadable { .. })
                if args.archive.is_some() && reader.cursor() > from =>
            {
                tracing::warn!("the archive ends here, and the ledger may go on: {error}");
            }
            Err(error) => return Err(advise(error)),
        }
    }
    if reader.is_finished() && reader.cursor() == from.max(BlockNumber(1)) {
        tracing::info!("no block from {from} on; `arma status` shows each party's height");
    }
    Ok(())
}

fn parse_time(text: &str) -> Result<SystemTime, &'static str> {
    humantime::parse_rfc3339_weak(text)
        .map_err(|_| "write a time in UTC, such as 2030-01-31T12:00:00Z")
}

pub(crate) fn advise(error: Error) -> anyhow::Error {
    match error {
        Error::Gone { first, .. } => {
            anyhow!(
                "{error}; pass --from oldest, --from {first} or later, or read an older archive with --archive"
            )
        }
        other => other.into(),
    }
}

struct Printer {
    out: BufWriter<File>,
    is_terminal: bool,
    digits: Vec<u8>,
}

impl Printer {
    fn print(&mut self, block: &Block, format: Format) -> io::Result<()> {
        let time =
            block.header().time().map(|time| format!(r#""time":"{time}","#)).unwrap_or_default();
        for transaction in block.transactions() {
            let payload = transaction.payload();
            match format {
                Format::Lines => self.print_text(payload)?,
                Format::Hex => self.print_hex(payload)?,
                Format::Json => {
                    let Position { block, index } = transaction.position();
                    let shard = transaction.shard();
                    write!(
                        self.out,
                        r#"{{"block":{block},"index":{index},"shard":{shard},{time}"#
                    )?;
                    if let Some(signer) = transaction.signer() {
                        write!(self.out, r#""signer":"{signer}","#)?;
                    }
                    if let Some((name, number)) = transaction.session().zip(transaction.number()) {
                        write!(
                            self.out,
                            r#""session":{},"number":{number},"#,
                            serde_json::json!(name)
                        )?;
                    }
                    self.print_json(payload)?;
                }
            }
            self.out.write_all(b"\n")?;
        }
        self.out.flush()
    }

    fn print_text(&mut self, payload: &[u8]) -> io::Result<()> {
        if self.is_terminal {
            let text =
                crate::exit::printable(&String::from_utf8_lossy(payload).replace('\n', "\\n"));
            return self.out.write_all(text.as_bytes());
        }
        let mut start = 0;
        for at in memchr::memchr2_iter(b'\n', b'\r', payload) {
            self.out.write_all(&payload[std::mem::replace(&mut start, at + 1)..at])?;
            self.out.write_all(if payload[at] == b'\n' { b"\\n" } else { b"\\r" })?;
        }
        self.out.write_all(&payload[start..])
    }

    fn print_hex(&mut self, payload: &[u8]) -> io::Result<()> {
        self.digits.resize(2 * payload.len(), 0);
        hex::encode_to_slice(payload, &mut self.digits).map_err(io::Error::other)?;
        self.out.write_all(&self.digits)
    }

    fn print_json(&mut self, payload: &[u8]) -> io::Result<()> {
        if let Ok(text) = std::str::from_utf8(payload) {
            self.out.write_all(br#""payload":"#)?;
            serde_json::to_writer(&mut self.out, text)?;
            return self.out.write_all(b"}");
        }
        self.out.write_all(br#""hex":""#)?;
        self.print_hex(payload)?;
        self.out.write_all(br#""}"#)
    }
}
