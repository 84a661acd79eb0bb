//! Everything that a running relay is made from.

use std::collections::HashMap;

use super::transport::{Address, SocketOptions, Tls};
use crate::{relay, subscribers};

#[derive(Clone, Debug)]
pub struct Settings {
    pub relay: relay::Settings,
    /// The subscriber tables that routes refer to by index, each once.
    pub tables: Vec<subscribers::TableSettings>,
    /// Threads that carry traffic. A change needs a restart.
    pub workers: usize,
    /// A change needs a restart.
    pub listeners: Vec<Endpoint>,
    /// How to reach each server and instance that has an address, by its name as `relay` spells it.
    pub dial: HashMap<String, Endpoint>,
    pub tls: Option<Tls>,
    /// Accepted connections in all.
    pub max_connections: usize,
    /// Accepted connections that have not sent their CER yet.
    pub max_handshakes: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    pub address: Address,
    pub options: SocketOptions,
}

impl Settings {
    /// The defaults, with nothing to listen on or dial.
    pub fn new(relay: relay::Settings) -> Settings {
        Settings {
            relay,
            tables: Vec::new(),
            workers: 1,
            listeners: Vec::new(),
            dial: HashMap::new(),
            tls: None,
            max_connections: 10_000,
            max_handshakes: 1024,
        }
    }
}
