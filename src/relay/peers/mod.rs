//! Connections: who may connect, dialling, elections, and what is kept for each peer.

pub mod connection;
pub mod dialling;
pub mod entry;
pub mod input;
pub mod peering;
pub mod pending;
pub mod server;
