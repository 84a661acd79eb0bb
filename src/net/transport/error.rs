//! Why a listener or a connection could not be set up.

use std::io;
use std::path::PathBuf;

use super::Address;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot resolve {host}: {cause}")]
    Resolve { host: String, cause: io::Error },
    #[error("cannot listen on {address}: {cause}{}", listen_remedy(cause))]
    Listen { address: Address, cause: io::Error },
    #[error("cannot connect to {address}: {cause}")]
    Connect { address: Address, cause: io::Error },
    #[cfg(feature = "sctp")]
    #[error("cannot set up an accepted association: {0}")]
    Accepted(io::Error),
    #[cfg(feature = "sctp")]
    #[error("this kernel has no SCTP ({0}); load it with `modprobe sctp`, or use tcp:// or tls://")]
    SctpNotInKernel(io::Error),
    #[cfg(not(feature = "sctp"))]
    #[error("this diagate was built without SCTP; install libsctp-dev and build it with the default features")]
    SctpNotBuilt,
    #[error("a tls:// address needs a certificate, a key and a CA")]
    TlsNotConfigured,
    #[error("cannot use {} as the TLS {role}: {cause}", path.display())]
    TlsFile { role: &'static str, path: PathBuf, cause: String },
    #[error("the TLS handshake failed: {0}")]
    Handshake(io::Error),
}

fn listen_remedy(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::AddrInUse => "; stop what listens there, or choose another port",
        io::ErrorKind::AddrNotAvailable => "; use an address of this machine",
        io::ErrorKind::PermissionDenied => "; a port under 1024 needs CAP_NET_BIND_SERVICE",
        _ => "",
    }
}
