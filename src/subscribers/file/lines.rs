//! A file's lines as text, whatever its encoding and line ends.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// In bytes, including the line breaks between quotes.
pub(super) const MAX_LINE: usize = 64 << 10;
const BUFFER: usize = 4 * MAX_LINE;

pub(super) struct Lines<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    unread: std::ops::Range<usize>,
    after_return: bool,
    recoded: String,
    /// To be read once more, the last one first.
    again: Vec<String>,
    /// Of the line that was read last, or could not be.
    pub number: u64,
}

impl<'a> Lines<'a> {
    pub fn new(mut input: impl Read + 'a) -> io::Result<Lines<'a>> {
        let mut start = Vec::new();
        input.by_ref().take(4).read_to_end(&mut start)?;
        let unmarked = match start[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, ..] | [_, 0, 0, 0] => {
                Err("is in UTF-32, or is not text; save it as CSV in UTF-8")
            }
            [0xd0, 0xcf, 0x11, 0xe0] => Err("is an old or encrypted workbook; save the table as xlsx or CSV"),
            [b'P', b'K', 3, 4] | [0x1f, 0x8b, ..] => Err("is packed twice; unpack it first"),
            [b'B', b'Z', b'h', b'1'..=b'9'] | [0xfd, b'7', b'z', b'X'] | [0x28, 0xb5, 0x2f, 0xfd] => {
                Err("is packed, but not with gzip; unpack it first")
            }
            [_, 0, ..] => Ok(Some(UTF_16LE)),
            [0, _, ..] => Ok(Some(UTF_16BE)),
            _ => Ok(None),
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(unmarked.map_err(|cause| io::Error::other(format!("the file {cause}")))?);
        let input = Box::new(decoder.utf8_passthru(true).strip_bom(true).build(Cursor::new(start).chain(input)));
        Ok(Lines {
            input,
            buffer: vec![0; BUFFER],
            unread: 0..0,
            after_return: false,
            recoded: String::new(),
            again: Vec::new(),
            number: 0,
        })
    }

    /// A line that is not UTF-8 is taken as Windows-1252.
    #[inline]
    pub fn next(&mut self) -> io::Result<Option<&str>> {
        self.number += 1;
        if let Some(line) = self.again.pop() {
            self.recoded = line;
            return Ok(Some(&self.recoded));
        }
        let line = loop {
            if !self.unread.is_empty() && std::mem::take(&mut self.after_return) {
                self.unread.start += usize::from(self.buffer[self.unread.start] == b'\n');
            }
            if let Some(length) = memchr::memchr2(b'\n', b'\r', &self.buffer[self.unread.clone()]) {
                let line = self.unread.start..self.unread.start + length;
                (self.unread.start, self.after_return) = (line.end + 1, self.buffer[line.end] == b'\r');
                break line;
            } else if self.unread.len() > MAX_LINE || self.refill()? == 0 {
                match std::mem::take(&mut self.unread) {
                    rest if rest.is_empty() => return Ok(None),
                    rest => break rest,
                }
            }
        };
        if line.len() > MAX_LINE {
            return Err(io::Error::other(format!("the line is longer than {} KiB", MAX_LINE >> 10)));
        }
        let line = &self.buffer[line];
        Ok(Some(str::from_utf8(line).unwrap_or_else(|_| {
            self.recoded = WINDOWS_1252.decode_without_bom_handling(line).0.into_owned();
            &self.recoded
        })))
    }

    /// `after` are all the lines that were read after that number.
    pub fn go_back(&mut self, number: u64, after: Vec<String>) {
        (self.number, self.again) = (number, after.into_iter().rev().collect());
    }

    fn refill(&mut self) -> io::Result<usize> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        loop {
            match self.input.read(&mut self.buffer[self.unread.end..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => return read.inspect(|count| self.unread.end += count),
            }
        }
    }
}

/// About how many lines and bytes there are, so that the table is made once, at its final size.
pub(super) fn estimate(mut input: impl Read) -> io::Result<(usize, usize)> {
    /// Shorter lines are no rows, and must not make a small file claim much memory.
    const SHORTEST_ROW: usize = 8;
    let (mut buffer, mut lines, mut bytes) = (Vec::with_capacity(BUFFER), 0, 0);
    loop {
        buffer.clear();
        let length = input.by_ref().take(BUFFER as u64).read_to_end(&mut buffer)?;
        let count = |end| memchr::memchr_iter(end, &buffer).count();
        match count(b'\n').max(count(b'\r')) {
            // The end, or a line that is too long.
            0 => return Ok((lines, bytes)),
            ends => (lines, bytes) = (lines + ends.min(length / SHORTEST_ROW), bytes + length),
        }
    }
}
