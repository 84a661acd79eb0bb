//! A table in Redis. Each instance keeps all of it in memory, so no request ever waits for Redis.

mod address;
mod editor;
mod follower;
mod link;
mod replica;
mod store;

pub use address::Address;
pub use editor::Editor;
pub(super) use follower::{Following, follow};
