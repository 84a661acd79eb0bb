//! SCTP on a real kernel. `make test` runs this under tools/with-sctp and tools/isolated.

mod association;
mod network;
