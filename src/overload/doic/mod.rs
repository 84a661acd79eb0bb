//! Overload reports (RFC 7683, 8581, 8582): those that the relay obeys, and those that it sends.

mod avps;
mod loss;
mod obeyed;
mod sent;

pub use avps::{Abatement, Features, Report, Scope};
pub use obeyed::{Delivery, Passage, Reports, Subject};
pub use sent::{Group, OwnReports};
