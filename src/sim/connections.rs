//! The connections of a simulated node: their output, and as much of the base protocol as an endpoint needs.
//!
//! This shares no state machine with the relay, so that a mistake in one shows against the other.

use std::net::IpAddr;

use slab::Slab;

use super::origin::Origin;
use crate::wire::codes::{VENDOR_3GPP, VENDOR_ETSI, application, avp, command, disconnect_cause, result};
use crate::wire::{Avps, Framer, Header, Outcome, Writer, flags};

/// The longest message that the header can describe.
pub const MAX_MESSAGE: usize = 1 << 24;

/// Reused once the connection has closed.
pub type ConnectionId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Dialled,
    Accepted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    AwaitingCer,
    AwaitingCea,
    Open,
    /// A DPR has passed. Answers may still come.
    Closing,
}

/// Why a node wants a connection closed, once its output is written.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Close {
    #[error("disconnected")]
    Agreed,
    #[error("{0}")]
    Fault(String),
}

pub struct Connection {
    /// Which of the node's addresses it belongs to.
    pub endpoint: usize,
    /// Tells it from an earlier connection with the same id.
    pub serial: u64,
    /// The peer's Origin-Host, once capabilities are exchanged.
    pub peer: Vec<u8>,
    pub framer: Framer,
    state: State,
    local_ips: Vec<IpAddr>,
    output: Vec<u8>,
    written: usize,
    listed: bool,
}

impl Connection {
    /// Whether it may carry new requests.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    /// Whether its end has been announced with DPR.
    pub fn is_closing(&self) -> bool {
        self.state == State::Closing
    }

    /// The bytes that wait to be written.
    #[inline]
    pub fn output(&self) -> &[u8] {
        &self.output[self.written..]
    }

    pub fn handle_written(&mut self, count: usize) {
        self.written += count;
        // Moving no more than was written keeps the cost linear when the peer reads slowly.
        if self.written >= self.output.len() - self.written {
            // Whole words only, since AVPs are padded by their position in the buffer.
            self.output.drain(..self.written & !3);
            self.written &= 3;
        }
    }
}

#[derive(Default)]
pub struct Connections {
    all: Slab<Connection>,
    writable: Vec<ConnectionId>,
    serial: u64,
}

impl Connections {
    pub fn add(&mut self, origin: &Origin, endpoint: usize, side: Side, local_ips: Vec<IpAddr>) -> ConnectionId {
        self.serial += 1;
        let id = self.all.insert(Connection {
            endpoint,
            serial: self.serial,
            peer: Vec::new(),
            framer: Framer::default(),
            state: if side == Side::Dialled { State::AwaitingCea } else { State::AwaitingCer },
            local_ips: local_ips.clone(),
            output: Vec::new(),
            written: 0,
            listed: false,
        });
        if side == Side::Dialled {
            let header = base_request(command::CAPABILITIES_EXCHANGE);
            Writer::message(self.out(id), header, |request| capabilities(request, origin, &local_ips));
        }
        id
    }

    pub fn remove(&mut self, id: ConnectionId) -> Connection {
        self.writable.retain(|&listed| listed != id);
        self.all.remove(id)
    }

    #[inline]
    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.all.get(id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.all.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The buffer to append whole messages to.
    #[inline]
    pub fn out(&mut self, id: ConnectionId) -> &mut Vec<u8> {
        let connection = &mut self.all[id];
        if !std::mem::replace(&mut connection.listed, true) {
            self.writable.push(id);
        }
        &mut connection.output
    }

    /// A connection that has gained output since it was last named.
    pub fn poll_writable(&mut self) -> Option<ConnectionId> {
        let id = self.writable.pop()?;
        self.all[id].listed = false;
        Some(id)
    }

    /// Sends DPR, if the connection is open.
    pub fn disconnect(&mut self, id: ConnectionId, origin: &Origin) {
        if self.all[id].is_open() {
            self.all[id].state = State::Closing;
            Writer::message(self.out(id), base_request(command::DISCONNECT_PEER), |request| {
                request.raw(&origin.avps).u32(avp::DISCONNECT_CAUSE, disconnect_cause::REBOOTING);
            });
        }
    }

    /// Whether the message is one for [`Connections::handle_base`] rather than for the application.
    #[inline]
    pub fn is_base(&self, id: ConnectionId, header: &Header) -> bool {
        header.application == application::BASE || matches!(self.all[id].state, State::AwaitingCer | State::AwaitingCea)
    }

    pub fn handle_base(&mut self, id: ConnectionId, origin: &Origin, message: &[u8]) -> Result<(), Close> {
        let (header, avps) = (Header::of(message), Avps::of(message));
        match (self.all[id].state, header.command, header.is_request()) {
            (State::AwaitingCer, command::CAPABILITIES_EXCHANGE, true) => {
                let local_ips = std::mem::take(&mut self.all[id].local_ips);
                Writer::message(self.out(id), header.answer(false), |answer| {
                    capabilities(answer.u32(avp::RESULT_CODE, result::SUCCESS), origin, &local_ips);
                });
                self.open(id, &avps);
            }
            (State::AwaitingCea, command::CAPABILITIES_EXCHANGE, false) => {
                check_accepted(&avps, origin)?;
                self.open(id, &avps);
            }
            (State::AwaitingCer | State::AwaitingCea, other, _) => {
                return Err(Close::Fault(format!("the peer sent command {other} before capabilities were exchanged")));
            }
            (_, command::DEVICE_WATCHDOG, true) => origin.succeed(self.out(id), message),
            // The side that receives the DPA closes (RFC 6733 §5.4).
            (_, command::DISCONNECT_PEER, true) => {
                self.all[id].state = State::Closing;
                origin.succeed(self.out(id), message);
            }
            (State::Closing, command::DISCONNECT_PEER, false) => return Err(Close::Agreed),
            (_, _, true) => origin.answer(self.out(id), message, Outcome::Result(result::COMMAND_UNSUPPORTED)),
            (_, _, false) => {}
        }
        Ok(())
    }

    fn open(&mut self, id: ConnectionId, avps: &Avps) {
        self.all[id].peer = avps.get(avp::ORIGIN_HOST).map_or_else(Vec::new, |host| host.data.to_vec());
        self.all[id].state = State::Open;
    }
}

impl std::ops::Index<ConnectionId> for Connections {
    type Output = Connection;

    #[inline]
    fn index(&self, id: ConnectionId) -> &Connection {
        &self.all[id]
    }
}

impl std::ops::IndexMut<ConnectionId> for Connections {
    #[inline]
    fn index_mut(&mut self, id: ConnectionId) -> &mut Connection {
        &mut self.all[id]
    }
}

/// Each is sent once on a connection and never relayed, so the command can serve as its identifiers.
fn base_request(command: u32) -> Header {
    Header { flags: flags::REQUEST, command, application: application::BASE, hop_by_hop: command, end_to_end: command }
}

fn capabilities(message: &mut Writer, origin: &Origin, local_ips: &[IpAddr]) {
    message.raw(&origin.avps);
    for &ip in local_ips {
        message.address(avp::HOST_IP_ADDRESS, ip);
    }
    message
        .u32(avp::VENDOR_ID, 0)
        .bytes(avp::PRODUCT_NAME, "diagate simulator")
        .u32(avp::SUPPORTED_VENDOR_ID, VENDOR_3GPP)
        .u32(avp::SUPPORTED_VENDOR_ID, VENDOR_ETSI)
        .application_3gpp(application::CX)
        .application_3gpp(application::SH);
}

fn check_accepted(cea: &Avps, origin: &Origin) -> Result<(), Close> {
    let code = cea.get(avp::RESULT_CODE).and_then(|code| code.u32());
    if code == Some(result::SUCCESS) {
        return Ok(());
    }
    let code = code.map_or("no Result-Code".into(), |code| format!("Result-Code {code}"));
    let why = cea.get(avp::ERROR_MESSAGE).map(|why| format!(": {:?}", String::from_utf8_lossy(why.data)));
    Err(Close::Fault(format!("the peer refused {} with {code}{}", origin.host, why.unwrap_or_default())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_that_ends_at_any_byte_leaves_later_messages_whole() {
        let origin = Origin::new("cscf.example.org", "example.org");
        let mut connections = Connections::default();
        let id = connections.add(&origin, 0, Side::Accepted, Vec::new());
        let add = |out: &mut Vec<u8>| {
            Writer::message(out, Header::default(), |avps| {
                _ = avps.bytes(avp::USER_NAME, "odd").bytes(avp::SESSION_ID, "x")
            });
        };
        let mut message = Vec::new();
        add(&mut message);
        for written in 0..=message.len() {
            add(connections.out(id));
            connections[id].handle_written(written);
            add(connections.out(id));
            assert_eq!(connections[id].output(), [&message[written..], &message].concat());
            connections[id].handle_written(2 * message.len() - written);
        }
    }
}
