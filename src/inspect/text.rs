//! Each view of `arma inspect` for people.

use std::io::{self, Write};

use indicatif::BinaryBytes;
use serde_json::Value;

pub(super) type Printer = fn(&mut dyn Write, &Value) -> io::Result<()>;

/// A log with more files than this shows only its oldest and newest ones.
const LISTED_FILES: usize = 6;

pub(super) fn overview(out: &mut dyn Write, view: &Value) -> io::Result<()> {
    writeln!(out, "Party {} of network {:.16}\n", view["party"], show(&view["network"]))?;
    writeln!(out, "{:<44}  {:>10}  {:>10}  {:>11}", "LOG", "FIRST KEY", "LAST KEY", "SIZE")?;
    let row = |out: &mut dyn Write, indent: &str, item: &Value| {
        let name = format!("{indent}{}", show(&item["name"]));
        let (first, last) = (show(&item["first_key"]), show(&item["last_key"]));
        writeln!(out, "{name:<44}  {first:>10}  {last:>10}  {:>11}", size(&item["bytes"]))
    };
    for log in items(&view["logs"]) {
        row(out, "", log)?;
        let files = items(&log["files"]);
        let left_out = LISTED_FILES / 2..files.len().saturating_sub(LISTED_FILES / 2);
        for (position, file) in files.iter().enumerate() {
            if !left_out.contains(&position) {
                row(out, "  ", file)?;
            } else if position == left_out.start {
                writeln!(out, "  and {} more, which --json lists", left_out.len())?;
            }
        }
    }

    let ledger = &view["ledger"];
    if ledger.is_null() {
        writeln!(out, "\nNo assembler keeps its ledger here, so there are no headers to show.")?;
    } else {
        writeln!(out, "\nLedger of {}", show(&ledger["assembler"]))?;
        let keys = ["first_block", "last_block", "batches", "total_transactions", "head"];
        fields(out, ledger, &keys)?;
        shards(out, &ledger["shards"])?;
        term_changes(out, &view["term_changes"])?;
    }
    for offence in items(&view["offences"]) {
        writeln!(out, "\n{}: see {}", show(&offence["text"]), show(&offence["file"]))?;
    }
    items(&view["faults"]).iter().try_for_each(|fault| writeln!(out, "\nFault: {}", show(fault)))
}

pub(super) fn block(out: &mut dyn Write, view: &Value) -> io::Result<()> {
    writeln!(out, "Block {}", view["block"])?;
    fields(out, view, &["hash", "previous", "config", "proposer", "round", "certified_round"])?;
    fields(out, view, &["time", "signers", "total_transactions", "total_bytes"])?;
    for skipped in items(&view["skipped"]) {
        let (party, until) = (&skipped["party"], &skipped["until"]);
        writeln!(
            out,
            "  party {party} missed its turn, and proposes nothing before block {until}"
        )?;
    }
    writeln!(out, "\nSHARD      HEIGHT  TERM  TRANSACTIONS         SIZE  BATCH")?;
    for batch in items(&view["batches"]) {
        let [shard, height, term, count, id] =
            ["shard", "height", "term", "transactions", "id"].map(|key| show(&batch[key]));
        let size = size(&batch["bytes"]);
        writeln!(out, "{shard:>5}  {height:>10}  {term:>4}  {count:>12}  {size:>11}  {id:.16}")?;
        if !batch["fault"].is_null() {
            writeln!(out, "       Fault: {}", show(&batch["fault"]))?;
        }
    }
    shards(out, &view["shards"])?;
    term_changes(out, &view["term_changes"])
}

pub(super) fn batch(out: &mut dyn Write, view: &Value) -> io::Result<()> {
    writeln!(out, "Batch of shard {} at height {}", view["shard"], view["height"])?;
    fields(out, view, &["id", "previous", "config", "term", "primary", "digest"])?;
    fields(out, view, &["matches_digest", "bytes", "file", "offset"])?;
    for run in items(&view["runs"]) {
        let [session, epoch, first, count] =
            ["session", "epoch", "first", "count"].map(|key| &run[key]);
        let what = match run["kind"].as_str() {
            Some("payloads") => format!("{count} payloads from number {first}"),
            _ => show(&run["kind"]),
        };
        writeln!(out, "  session {session}, epoch {epoch}: {what}")?;
    }
    if view["carried_marks"] != 0 {
        writeln!(out, "  marks carried forward: {}", view["carried_marks"])?;
    }
    writeln!(out, "\nINDEX  PAYLOAD")?;
    for (index, transaction) in items(&view["transactions"]).iter().enumerate() {
        match transaction["payload"].as_str() {
            Some(text) => writeln!(out, "{index:>5}  {text:?}")?,
            None => writeln!(out, "{index:>5}  hex {}", show(&transaction["hex"]))?,
        }
    }
    Ok(())
}

fn shards(out: &mut dyn Write, shards: &Value) -> io::Result<()> {
    if !items(shards).is_empty() {
        writeln!(out, "\nSHARD  TERM  PRIMARY      HEIGHT  HEAD")?;
    }
    items(shards).iter().try_for_each(|shard| {
        let [id, term, primary, height, head] =
            ["id", "term", "primary", "height", "head"].map(|key| show(&shard[key]));
        writeln!(out, "{id:>5}  {term:>4}  {primary:>7}  {height:>10}  {head:.16}")
    })
}

fn term_changes(out: &mut dyn Write, changes: &Value) -> io::Result<()> {
    let heading = if items(changes).is_empty() { "No term changes." } else { "Term changes" };
    writeln!(out, "\n{heading}")?;
    for change in items(changes) {
        let [block, shard, term, primary, next] =
            ["block", "shard", "term", "primary", "next_primary"].map(|key| &change[key]);
        writeln!(
            out,
            "  block {block} ended term {term} of shard {shard}: party {next} took over from \
             party {primary}"
        )?;
        for complaint in items(&change["complaints"]) {
            let (party, reason) = (&complaint["party"], show(&complaint["reason"]));
            writeln!(out, "    party {party} complained that {reason}")?;
        }
    }
    Ok(())
}

fn fields(out: &mut dyn Write, object: &Value, keys: &[&str]) -> io::Result<()> {
    keys.iter()
        .try_for_each(|key| writeln!(out, "  {:<20}{}", key.replace('_', " "), show(&object[key])))
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn show(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => crate::exit::printable(text),
        Value::Array(items) => Vec::from_iter(items.iter().map(show)).join(", "),
        other => other.to_string(),
    }
}

fn size(bytes: &Value) -> String {
    bytes.as_u64().map_or_else(|| show(bytes), |bytes| BinaryBytes(bytes).to_string())
}
