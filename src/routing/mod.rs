//! Realm routes and the choice of a server. No I/O.

mod settings;

pub use settings::{Action, Balance, RedirectUsage, RouteSettings};
