//! A Diameter relay, subscriber locator and overload guard for IMS Cx/Dx and Sh/Dh.
//!
//! The product is the `diagate` binary.

mod admin;
mod cli;
mod config;
mod lock;
mod nearest;
mod net;
mod overload;
mod peer;
mod relay;
mod rewrite;
mod routing;
mod sim;
mod subscribers;
mod time;
mod wire;

pub use cli::main;

/// The modules, for this package's own tests, benchmarks and fuzz targets. Not a stable API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($module:ident) => {
            pub mod $module {
                pub use crate::$module::*;
            }
        };
    }
    open!(config);
    open!(net);
    open!(overload);
    open!(peer);
    open!(relay);
    open!(rewrite);
    open!(routing);
    open!(sim);
    open!(subscribers);
    open!(time);
    open!(wire);
}
