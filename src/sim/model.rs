//! What a simulated node looks like to whatever carries its bytes: sockets, or a pretend network.

use std::net::IpAddr;

use super::connections::{Close, ConnectionId, Connections, MAX_MESSAGE, Side};
use crate::time::Time;

/// A node with no I/O and no clock.
///
/// After any `handle_*` call, write the output of each connection that [`Connections::poll_writable`] names, and
/// call [`Model::handle_timeout`] when [`Model::poll_deadline`] has come.
pub trait Model {
    fn connections(&mut self) -> &mut Connections;

    fn handle_connected(&mut self, endpoint: usize, side: Side, local_ips: Vec<IpAddr>) -> ConnectionId;

    fn handle_message(&mut self, id: ConnectionId, message: &[u8], now: Time) -> Result<(), Close>;

    /// Takes any split of the stream. After an error, write what can be written, close, and say so.
    fn handle_input(&mut self, id: ConnectionId, bytes: &[u8], now: Time) -> Result<(), Close> {
        let mut framer = std::mem::take(&mut self.connections()[id].framer);
        for message in framer.feed(bytes, MAX_MESSAGE) {
            let message =
                message.map_err(|error| Close::Fault(format!("the peer does not speak Diameter: {error}")))?;
            self.handle_message(id, message, now)?;
        }
        self.connections()[id].framer = framer;
        Ok(())
    }

    fn handle_closed(&mut self, id: ConnectionId, now: Time);

    fn handle_timeout(&mut self, now: Time);

    fn poll_deadline(&self) -> Time;

    /// Begins to wind down.
    fn handle_stop(&mut self, now: Time);

    fn is_finished(&self) -> bool;

    /// Whether the next deadline is worth burning CPU for: it starts a measurement, and no input is due before it.
    fn wants_precision(&self) -> bool {
        false
    }
}
