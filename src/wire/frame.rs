//! Cutting a byte stream into messages.

use super::HEADER_LEN;

/// Why a stream cannot be read any further: there is no resynchronising (RFC 6733 §2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the header has version {0}, not 1")]
    Version(u8),
    #[error("the header's length, {0}, is under 20 or not a multiple of 4")]
    Length(usize),
    #[error("a message of {0} bytes is over the size limit")]
    TooLarge(usize),
}

/// The length of the message that starts with these bytes.
#[inline]
pub fn frame_length(start: [u8; 4], max_message: usize) -> Result<usize, FrameError> {
    let length = u32::from_be_bytes(start) as usize & 0x00ff_ffff;
    if start[0] != 1 {
        Err(FrameError::Version(start[0]))
    } else if length < HEADER_LEN || !length.is_multiple_of(4) {
        Err(FrameError::Length(length))
    } else if length > max_message {
        Err(FrameError::TooLarge(length))
    } else {
        Ok(length)
    }
}

/// Finds the messages in successive reads. Only a message that straddles two reads is copied.
#[derive(Debug, Default)]
pub struct Framer {
    partial: Vec<u8>,
    /// The last straddling message, kept while the caller looks at it.
    joined: Vec<u8>,
}

/// What a connection may keep allocated between messages.
const IDLE_CAPACITY: usize = 8 * 1024;

impl Framer {
    /// The whole messages that `input` completes or holds. After an error the stream is lost, and
    /// [`Framer::unfinished`] starts with the bad header.
    #[inline]
    pub fn feed<'a>(&'a mut self, input: &'a [u8], max_message: usize) -> Frames<'a> {
        let mut rest = input;
        self.joined.clear();
        if !self.partial.is_empty() {
            self.complete_partial(&mut rest, max_message);
        }
        Frames { first: &self.joined, rest, partial: &mut self.partial, max_message, ended: false }
    }

    /// The bytes of the message that is still arriving.
    pub fn unfinished(&self) -> &[u8] {
        &self.partial
    }

    /// Gives back the memory that a large message took.
    pub fn shrink(&mut self) {
        self.joined.clear();
        self.joined.shrink_to(IDLE_CAPACITY);
        self.partial.shrink_to(IDLE_CAPACITY.max(2 * self.partial.len()));
    }

    fn complete_partial(&mut self, input: &mut &[u8], max_message: usize) {
        let mut fill = |partial: &mut Vec<u8>, length: usize| {
            let (taken, rest) = input.split_at(length.saturating_sub(partial.len()).min(input.len()));
            partial.extend_from_slice(taken);
            *input = rest;
        };
        fill(&mut self.partial, HEADER_LEN);
        if let Some(Ok(length)) = self.partial.first_chunk().map(|start| frame_length(*start, max_message)) {
            fill(&mut self.partial, length);
            if self.partial.len() == length {
                std::mem::swap(&mut self.partial, &mut self.joined);
            }
        }
    }
}

/// The messages of one read. It must be run to its end, where it stores what is left over.
pub struct Frames<'a> {
    first: &'a [u8],
    rest: &'a [u8],
    partial: &'a mut Vec<u8>,
    max_message: usize,
    ended: bool,
}

impl<'a> Iterator for Frames<'a> {
    type Item = Result<&'a [u8], FrameError>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if !self.first.is_empty() {
            return Some(Ok(std::mem::take(&mut self.first)));
        }
        if self.partial.is_empty()
            && let Some(Ok(length)) = self.rest.first_chunk().map(|start| frame_length(*start, self.max_message))
            && let Some((message, rest)) = self.rest.split_at_checked(length)
        {
            self.rest = rest;
            return Some(Ok(message));
        }
        if std::mem::replace(&mut self.ended, true) {
            return None;
        }
        self.partial.extend_from_slice(std::mem::take(&mut self.rest));
        frame_length(*self.partial.first_chunk()?, self.max_message).err().map(Err)
    }
}
