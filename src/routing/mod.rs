//! Realm routes, a request's identities, and what the choice of a server rests on. No I/O.

mod health;
pub mod identities;
mod redirect;
pub mod rendezvous;
mod routes;
mod settings;

pub use health::{Evidence, Health, Silence, Sort};
pub use redirect::{Redirect, RedirectCache, RedirectKeys, ServerList, uri_host};
pub use routes::{NoRoute, find_route};
pub use settings::{Action, Balance, RedirectUsage, RouteSettings};

/// Names a pool for as long as the process runs, across reloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub u32);

/// Names a server for as long as the process runs, across reloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerId(pub u32);
