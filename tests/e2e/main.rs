//! The binary, driven over sockets as its users drive it.

pub mod harness;

mod capture;
mod commands;
mod demo;
mod failover;
mod faults;
mod fixtures;
mod instances;
mod limits;
mod operations;
mod peers;
mod routing;
mod signals;
mod slf;
mod subscribers;
mod transport;
