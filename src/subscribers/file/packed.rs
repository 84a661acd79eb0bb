//! Packed files, and the limits on what they unpack to.

use std::io::{self, Read};

use flate2::read::MultiGzDecoder;

/// Tables pack to between a 5th and a 50th. What packs far better is no table, or is meant to exhaust us.
const MAX_RATIO: u64 = 250;
/// Small files are spared the ratio.
const ALWAYS_ALLOWED: u64 = 16 << 20;
const MAX_GZIP: u64 = 16 << 30;

pub(super) fn is_gzip(start: &[u8]) -> bool {
    start.starts_with(&[0x1f, 0x8b])
}

/// `most` is the limit for any file of its kind.
pub(super) fn check_size(packed: u64, unpacked: u64, most: u64) -> Result<(), String> {
    if unpacked > most {
        Err(format!("unpacks to more than {} MiB", most >> 20))
    } else if unpacked > ALWAYS_ALLOWED.max(packed * MAX_RATIO) {
        Err(format!("unpacks to more than {MAX_RATIO} times its size"))
    } else {
        Ok(())
    }
}

pub(super) struct Gzip<R> {
    /// `Take` counts what it passes.
    decoder: MultiGzDecoder<io::Take<R>>,
    unpacked: u64,
}

impl<R: Read> Gzip<R> {
    pub fn new(input: R) -> Gzip<R> {
        Gzip { decoder: MultiGzDecoder::new(input.take(u64::MAX)), unpacked: 0 }
    }
}

impl<R: Read> Read for Gzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged =
            |error: io::Error| io::Error::new(error.kind(), format!("the file is cut off or damaged: {error}"));
        let count = self.decoder.read(buffer).map_err(damaged)?;
        self.unpacked += count as u64;
        let too_large = |cause| io::Error::other(format!("the file {cause}; unpack it first if it is sound"));
        check_size(u64::MAX - self.decoder.get_ref().limit(), self.unpacked, MAX_GZIP)
            .map(|()| count)
            .map_err(too_large)
    }
}
