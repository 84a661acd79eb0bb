//! What the operator says about pools and routes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How a pool shares its users among its servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Balance {
    /// In proportion to weight times reported Load-Value.
    #[default]
    Load,
    /// One user, one server, the same on every instance.
    Identity,
    /// The first server that is up, in the order listed.
    Failover,
}

/// What a route does once it knows the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    #[default]
    Proxy,
    Redirect,
}

/// The values of Redirect-Host-Usage (RFC 6733 §6.13) that cannot send one user to another user's HSS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RedirectUsage {
    #[default]
    DontCache = 0,
    AllSession = 1,
    AllUser = 6,
}

#[derive(Clone, Debug, PartialEq)]
pub struct RouteSettings {
    /// A name or `*.suffix`. `None` takes every realm that no other route does.
    pub realm: Option<String>,
    /// `None` takes every application.
    pub applications: Option<Vec<u32>>,
    /// Patterns for the names of the peers whose requests it takes. Empty: all.
    pub clients: Vec<String>,
    /// An index into the tables that the plan is made with.
    pub table: Option<usize>,
    /// A pool's name. Takes the users that no row matches.
    pub pool: Option<String>,
    /// A pool's or server's name, for the table's rows that give none. Without it they go to `pool`.
    pub target: Option<String>,
    pub action: Action,
    pub redirect_usage: RedirectUsage,
    pub redirect_cache_time: Duration,
}

impl Default for RouteSettings {
    fn default() -> Self {
        RouteSettings {
            realm: None,
            applications: None,
            clients: Vec::new(),
            table: None,
            pool: None,
            target: None,
            action: Action::default(),
            redirect_usage: RedirectUsage::default(),
            redirect_cache_time: Duration::from_secs(300),
        }
    }
}
