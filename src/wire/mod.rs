//! Diameter on the wire (RFC 6733 §3, §4): framing, scanning in place, editing and building. No I/O, no clock.

pub mod answer;
mod avp;
pub mod codes;
pub mod edit;
mod frame;
mod header;
mod kind;
pub mod name;
mod results;
mod scan;
mod secrets;
mod writer;

pub use avp::{Avp, AvpId, Avps, BadAvp};
pub use frame::{FrameError, Framer, frame_length};
pub use header::{HEADER_LEN, Header, flags};
pub use kind::{Direction, Kind};
pub use name::{MAX_IDENTITY_LEN, same_identity};
pub use results::Code;
pub use scan::{AnswerScan, Outcome, RequestScan, Span};
pub use secrets::blank_secrets;
pub use writer::Writer;
