//! The binary, driven over sockets as its users drive it.

pub mod harness;

mod peers;
