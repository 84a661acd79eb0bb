//! The only code that touches Diameter sockets.

pub mod transport;
