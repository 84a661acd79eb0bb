//! One connection's way through the peer state machine (RFC 6733 §5.6).

use std::time::Duration;

use super::watchdog::{Expiry, Liveness, Watchdog};
use super::{Capabilities, LocalNode, Rejection};
use crate::time::Time;
use crate::wire::codes::{avp, command, disconnect_cause, result};
use crate::wire::{Avps, Header, Outcome};

/// After a DPR, how long answers may still arrive and the other side has to finish (§5.4, §2.1.1).
const LINGER: Duration = Duration::from_secs(1);

/// The owner passes every message for which [`Session::handles`] holds to [`Session::handle_message`], and calls
/// [`Session::handle_timeout`] at [`Session::deadline`]. Who may connect, and which of two connections to one peer
/// survives, is the owner's to decide: it follows an [`Event::Request`] or [`Event::Answer`] with
/// [`Session::open`], or closes the connection.
#[derive(Debug)]
pub struct Session {
    state: State,
}

#[derive(Debug)]
enum State {
    AwaitingCer {
        until: Time,
    },
    AwaitingCea {
        until: Time,
    },
    /// The CER is in, and unanswered.
    Deciding {
        until: Time,
    },
    Open(Watchdog),
    Closing {
        until: Time,
        ending: Ending,
    },
}

#[derive(Debug)]
pub enum Event {
    Request(Header, Result<Capabilities, Rejection>),
    Answer(Capabilities),
    End(Ending),
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Ending {
    #[error("it sent {} before the capabilities exchange was over", describe_command(*.0))]
    OutOfTurn(u32),
    #[error("it refused our CER with result {}{}", Outcome::Result(*code), quote(message))]
    Refused { code: u32, message: String },
    #[error("its CEA is unusable: {0}")]
    BadAnswer(Rejection),
    #[error("the capabilities exchange took too long")]
    HandshakeTimeout,
    #[error("its watchdog is unanswered")]
    Watchdog,
    #[error("the relay disconnected")]
    WeLeft,
    #[error("it disconnected, with cause {}", disconnect_cause::label(*.0))]
    PeerLeft(u32),
}

fn describe_command(code: u32) -> String {
    match code {
        command::CAPABILITIES_EXCHANGE => "a CER or CEA out of turn".into(),
        command::DEVICE_WATCHDOG => "a watchdog".into(),
        command::DISCONNECT_PEER => "a disconnect message".into(),
        other => format!("a message with command code {other}"),
    }
}

fn quote(error_message: &str) -> String {
    if error_message.is_empty() { String::new() } else { format!(" and the words {error_message:?}") }
}

impl Session {
    pub fn accepted(until: Time) -> Session {
        Session { state: State::AwaitingCer { until } }
    }

    /// The owner has sent the CER.
    pub fn dialled(until: Time) -> Session {
        Session { state: State::AwaitingCea { until } }
    }

    /// `reopening`: the last connection failed, so this one first has to answer three watchdogs. They follow each
    /// other without a pause, which makes recovery take three round trips rather than a minute.
    pub fn open(&mut self, reopening: bool, period: Duration, now: Time, rng: &mut fastrand::Rng) {
        self.state = State::Open(Watchdog::new(reopening, period, now, rng));
    }

    /// `None` unless the session is open.
    #[inline]
    pub fn liveness(&self) -> Option<Liveness> {
        match &self.state {
            State::Open(watchdog) => Some(watchdog.liveness()),
            _ => None,
        }
    }

    #[inline]
    pub fn takes_requests(&self) -> bool {
        self.liveness() == Some(Liveness::Okay)
    }

    /// Why it is closing, if it is.
    pub fn ending(&self) -> Option<&Ending> {
        match &self.state {
            State::Closing { ending, .. } => Some(ending),
            _ => None,
        }
    }

    /// Whether the message is for the session rather than for relaying.
    #[inline]
    pub fn handles(&self, header: &Header) -> bool {
        !matches!(self.state, State::Open(_) | State::Closing { .. }) || header.is_between_peers()
    }

    #[inline]
    pub fn handle_traffic(&mut self, now: Time) {
        if let State::Open(watchdog) = &mut self.state {
            watchdog.handle_traffic(now);
        }
    }

    pub fn handle_message(
        &mut self,
        message: &[u8],
        secured: bool,
        local: &mut LocalNode,
        out: &mut Vec<u8>,
        now: Time,
    ) -> Option<Event> {
        let header = Header::of(message);
        match (&mut self.state, header.command, header.is_request()) {
            (State::AwaitingCer { until }, command::CAPABILITIES_EXCHANGE, true) => {
                self.state = State::Deciding { until: *until };
                return Some(Event::Request(header, Capabilities::parse(message, secured)));
            }
            (State::AwaitingCea { .. }, command::CAPABILITIES_EXCHANGE, false) => {
                return Some(read_cea(message, secured).map_or_else(Event::End, Event::Answer));
            }
            (State::AwaitingCer { .. } | State::AwaitingCea { .. } | State::Deciding { .. }, other, _) => {
                return Some(Event::End(Ending::OutOfTurn(other)));
            }
            // §5.6 has an open peer answer a further CER.
            (_, command::CAPABILITIES_EXCHANGE, true) => {
                return Some(Event::Request(header, Capabilities::parse(message, secured)));
            }
            (_, command::DEVICE_WATCHDOG, true) => local.write_success(out, header),
            (State::Open(watchdog), command::DEVICE_WATCHDOG, false) => {
                watchdog.handle_answer(now);
                if watchdog.liveness() != Liveness::Okay {
                    self.probe(local, out, now);
                }
            }
            (state, command::DISCONNECT_PEER, true) => {
                local.write_success(out, header);
                if matches!(state, State::Open(_)) {
                    let cause = Avps::of(message).get(avp::DISCONNECT_CAUSE).and_then(|cause| cause.u32());
                    let ending = Ending::PeerLeft(cause.unwrap_or(disconnect_cause::REBOOTING));
                    *state = State::Closing { until: now + LINGER, ending };
                }
            }
            (State::Closing { ending: Ending::WeLeft, .. }, command::DISCONNECT_PEER, false) => {
                return Some(Event::End(Ending::WeLeft));
            }
            _ => {}
        }
        None
    }

    /// Asks for a sign of life now, unless one is already awaited.
    pub fn probe(&mut self, local: &mut LocalNode, out: &mut Vec<u8>, now: Time) {
        if let State::Open(watchdog) = &mut self.state
            && watchdog.start_request()
        {
            watchdog.rearm(now);
            local.write_dwr(out, &[]);
        }
    }

    pub fn disconnect(&mut self, cause: u32, local: &mut LocalNode, out: &mut Vec<u8>, now: Time) {
        if matches!(self.state, State::Open(_)) {
            local.write_dpr(out, cause);
            self.state = State::Closing { until: now + LINGER, ending: Ending::WeLeft };
        }
    }

    /// Nothing more is read or asked for. The owner closes the connection when it is ready.
    pub fn stop(&mut self) {
        self.state = State::Closing { until: Time::NEVER, ending: self.ending().cloned().unwrap_or(Ending::WeLeft) };
    }

    pub fn deadline(&self) -> Time {
        match &self.state {
            State::Open(watchdog) => watchdog.deadline(),
            State::AwaitingCer { until }
            | State::AwaitingCea { until }
            | State::Deciding { until }
            | State::Closing { until, .. } => *until,
        }
    }

    pub fn handle_timeout(
        &mut self,
        period: Duration,
        local: &mut LocalNode,
        out: &mut Vec<u8>,
        now: Time,
        rng: &mut fastrand::Rng,
    ) -> Option<Ending> {
        if now < self.deadline() {
            return None;
        }
        match &mut self.state {
            State::Open(watchdog) => match watchdog.handle_timeout(period, now, rng)? {
                Expiry::SendRequest => {
                    local.write_dwr(out, &[]);
                    None
                }
                Expiry::Close => Some(Ending::Watchdog),
            },
            State::Closing { ending, .. } => Some(ending.clone()),
            _ => Some(Ending::HandshakeTimeout),
        }
    }
}

fn read_cea(message: &[u8], secured: bool) -> Result<Capabilities, Ending> {
    const LONGEST_QUOTE: usize = 200;
    let avps = Avps::of(message);
    match avps.get(avp::RESULT_CODE).and_then(|code| code.u32()) {
        Some(result::SUCCESS) => Capabilities::parse(message, secured).map_err(Ending::BadAnswer),
        Some(code) => {
            let text = avps.get(avp::ERROR_MESSAGE).map_or(&[][..], |text| text.data);
            Err(Ending::Refused {
                code,
                message: String::from_utf8_lossy(&text[..text.len().min(LONGEST_QUOTE)]).into(),
            })
        }
        None => Err(Ending::BadAnswer(Rejection::Missing(avp::RESULT_CODE))),
    }
}
