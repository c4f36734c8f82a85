//! Cuts a stream into payloads, one a line, in constant memory.

use std::io::{ErrorKind, Read};

use anyhow::bail;
use arma_wire::text::{TextError, UTF8_BOM, is_marked_utf16};

const CHUNK_BYTES: usize = 256 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Line<'a> {
    Text(&'a [u8]),
    TooLong,
}

/// Drops a byte-order mark, line endings of either kind, and lines of nothing but white space.
pub(crate) struct Lines<R> {
    input: R,
    longest_bytes: usize,
    buffer: Vec<u8>,
    /// The part of the buffer that is read and not yet given out.
    start: usize,
    end: usize,
    number: u64,
    /// The start of the current line was thrown away.
    is_overlong: bool,
    is_at_end: bool,
}

impl<R: Read> Lines<R> {
    pub(crate) fn new(input: R, longest_bytes: usize) -> Self {
        let buffer = vec![0; longest_bytes + CHUNK_BYTES];
        Self {
            input,
            longest_bytes,
            buffer,
            start: 0,
            end: 0,
            number: 0,
            is_overlong: false,
            is_at_end: false,
        }
    }

    pub(crate) fn input(&self) -> &R {
        &self.input
    }

    /// Reads once, and gives the lines that this completes, with their numbers. `None` at the end.
    pub(crate) fn read(&mut self) -> anyhow::Result<Option<Vec<(u64, Line<'_>)>>> {
        if self.is_at_end {
            return Ok(None);
        }
        if self.end - self.start > self.longest_bytes + UTF8_BOM.len() + "\r".len() {
            (self.start, self.is_overlong) = (self.end, true);
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let count = loop {
            match self.input.read(&mut self.buffer[self.end..][..CHUNK_BYTES - 8]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                result => break result?,
            }
        };
        let searched = self.end;
        (self.end, self.is_at_end) = (self.end + count, count == 0);

        let text = &self.buffer[..self.end];
        let is_start = self.number == 0 && !self.is_overlong;
        if is_start && (is_marked_utf16(text) || text.iter().take(2).any(|byte| *byte == 0)) {
            bail!(TextError::Utf16);
        }
        let newlines = memchr::memchr_iter(b'\n', &text[searched..]).map(|at| searched + at);
        let mut lines = Vec::new();
        for end in newlines.chain(self.is_at_end.then_some(text.len())) {
            let mut line = &text[std::mem::replace(&mut self.start, end + 1)..end];
            self.number += 1;
            if self.number == 1 {
                line = line.strip_prefix(UTF8_BOM).unwrap_or(line);
            }
            line = line.strip_suffix(b"\r").unwrap_or(line);
            if std::mem::take(&mut self.is_overlong) || line.len() > self.longest_bytes {
                lines.push((self.number, Line::TooLong));
            } else if !line.trim_ascii_start().is_empty() {
                lines.push((self.number, Line::Text(line)));
            }
        }
        Ok(Some(lines))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives at most so many bytes to each read.
    struct Trickle<'a>(&'a [u8], usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, into: &mut [u8]) -> std::io::Result<usize> {
            let count = self.1.min(into.len());
            self.0.read(&mut into[..count])
        }
    }

    fn lines_of(text: &[u8], step: usize) -> anyhow::Result<Vec<String>> {
        let (mut lines, mut all) = (Lines::new(Trickle(text, step), 5), Vec::new());
        while let Some(some) = lines.read()? {
            all.extend(some.into_iter().map(|(number, line)| match line {
                Line::Text(text) => format!("{number} {}", text.escape_ascii()),
                Line::TooLong => format!("{number} is too long"),
            }));
        }
        Ok(all)
    }

    #[test]
    fn lines_are_the_same_however_the_bytes_arrive() {
        let text = b"\xef\xbb\xbffirst\r\n\r\n \t\nmuch too long for it\nsixsix\n a\rb \nlast";
        for step in [1, 2, 3, 7, 1000] {
            let expected = ["1 first", "4 is too long", "5 is too long", "6  a\\rb ", "7 last"];
            assert_eq!(lines_of(text, step).unwrap(), expected);
            assert_eq!(lines_of(b"a last line with no end", step).unwrap(), ["1 is too long"]);
        }
    }

    #[test]
    fn utf16_is_refused_by_name() {
        for text in [&b"\xff\xfea\0\n\0"[..], b"\xfe\xff\0a", b"a\0\n\0", b"\0a\0\n"] {
            assert!(lines_of(text, 1).unwrap_err().to_string().contains("UTF-16"));
        }
    }
}
