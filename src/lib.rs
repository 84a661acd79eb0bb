//! A Diameter relay, subscriber locator and overload guard for IMS Cx/Dx and Sh/Dh.
//!
//! The product is the `diagate` binary.

mod net;
mod overload;
mod routing;
mod time;
mod wire;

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
    open!(net);
    open!(overload);
    open!(routing);
    open!(time);
    open!(wire);
}
