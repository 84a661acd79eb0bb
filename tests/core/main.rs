//! The core without sockets, on a pretend clock.

mod alias;
mod back;
mod editing;
mod lag;
mod names;
mod overload;
mod peers;
mod properties;
mod replicas;
mod reports;
mod resend;
mod rewrite;
mod rig;
mod scene;
mod seeds;
mod traces;
mod turmoil;
