//! Writing the relay's pcapng stream to a file or a pipe, and saying what it held.

use std::fs::{File, OpenOptions, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};

use super::client::{Client, Error};
use super::terminal::plain;
use crate::cli::runtime::Interrupts;

/// It names subscribers.
const PRIVATE: u32 = 0o600;

/// `None` is standard output.
pub struct Destination(Option<PathBuf>);

pub struct Recording {
    file: File,
    is_regular: bool,
    parser: Option<PcapNgParser>,
    messages: u64,
    dropped: u64,
    /// Why the relay has ended it.
    ending: Option<String>,
}

impl Destination {
    pub fn new(path: PathBuf) -> Result<Destination, Error> {
        match path.to_str() {
            Some("-") if io::stdout().is_terminal() => {
                Err(Error::Failed("pcapng is not text: name a file, or add `| wireshark -k -i -`".into()))
            }
            Some("-") => Ok(Destination(None)),
            _ => Ok(Destination(Some(path))),
        }
    }

    /// To be called once the relay has agreed, since it empties a file that is there.
    pub fn open(self) -> Result<Recording, Error> {
        let open = || {
            let file = match &self.0 {
                Some(path) => OpenOptions::new().write(true).create(true).truncate(true).mode(PRIVATE).open(path)?,
                None => io::stdout().as_fd().try_clone_to_owned()?.into(),
            };
            let is_regular = file.metadata()?.is_file();
            if is_regular {
                file.set_permissions(Permissions::from_mode(PRIVATE))?;
            }
            io::Result::Ok(Recording { file, is_regular, parser: None, messages: 0, dropped: 0, ending: None })
        };
        open().map_err(|error| match &self.0 {
            Some(path) => Error::Failed(format!("cannot write {}: {error}", path.display())),
            None => error.into(),
        })
    }
}

impl Recording {
    /// `patience` is for each piece of the body. Only whole blocks are written, so the file is sound however it ends.
    pub async fn fill(mut self, client: &Client, mut body: Incoming, patience: Duration) -> Result<(), Error> {
        // A write to a pipe can block for ever, so there a signal must keep its power to end the process.
        let mut interrupts = self.is_regular.then(Interrupts::new).transpose()?;
        let mut unwritten = Vec::new();
        loop {
            let frame = tokio::select! {
                frame = client.within(patience, body.frame()) => frame?,
                () = interrupted(&mut interrupts) => None,
            };
            let Some(frame) = frame else { break };
            let frame = frame.map_err(|_| {
                Error::Failed(format!("the relay broke off the capture after {} messages", self.messages))
            })?;
            unwritten.extend_from_slice(&frame.into_data().unwrap_or_default());
            let whole = self.read_blocks(&unwritten).map_err(|error| client.stranger(error))?;
            self.file.write_all(unwritten.drain(..whole).as_slice())?;
        }
        let ending = self.ending.map(|why| format!("; {}", plain(&why))).unwrap_or_default();
        eprintln!("{} messages written, {} dropped{ending}", self.messages, self.dropped);
        Ok(())
    }

    /// Returns the length of the whole blocks that `bytes` begin with.
    fn read_blocks(&mut self, bytes: &[u8]) -> Result<usize, PcapNgParseError> {
        let mut rest = bytes;
        loop {
            let next = match &mut self.parser {
                Some(parser) => parser.next_block(rest).map(|(rest, block)| (rest, Some(block))),
                None => PcapNgParser::new(rest).map(|(rest, parser)| {
                    self.parser = Some(parser);
                    (rest, None)
                }),
            };
            let (after, block) = match next {
                Err(PcapNgParseError::IncompleteBuffer(..)) => return Ok(bytes.len() - rest.len()),
                next => next?,
            };
            match block {
                Some(Block::EnhancedPacket(_)) => self.messages += 1,
                Some(Block::InterfaceStatistics(block)) => block.options.into_iter().for_each(|one| self.note(one)),
                _ => {}
            }
            rest = after;
        }
    }

    fn note(&mut self, statistic: InterfaceStatisticsOption) {
        match statistic {
            InterfaceStatisticsOption::IsbIfDrop(dropped) => {
                if self.dropped == 0 && dropped > 0 {
                    eprintln!("warning: the relay is dropping copies rather than slow its traffic; narrow the filter");
                }
                self.dropped = dropped;
            }
            InterfaceStatisticsOption::Common(CommonOption::Comment(why)) => self.ending = Some(why.into()),
            _ => {}
        }
    }
}

async fn interrupted(interrupts: &mut Option<Interrupts>) {
    match interrupts {
        Some(interrupts) => interrupts.next().await,
        None => std::future::pending().await,
    }
}
