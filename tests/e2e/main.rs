//! The binary, driven over sockets as its users drive it.

pub mod harness;

mod demo;
mod failover;
mod peers;
mod routing;
mod slf;
