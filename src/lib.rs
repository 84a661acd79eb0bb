//! A Diameter relay, subscriber locator and overload guard for IMS Cx/Dx and Sh/Dh.
//!
//! The product is the `diagate` binary.

/// The modules, for this package's own tests, benchmarks and fuzz targets. Not a stable API.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {}
