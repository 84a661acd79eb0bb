//! A request's life, one file to a stage: `arrive`, `choose`, `admit`, `forward`, `answer`, `deliver`.

pub mod admit;
pub mod answer;
pub mod arrive;
pub mod batch;
pub mod choose;
pub mod deliver;
pub mod failover;
pub mod forward;
pub mod obey;
pub mod redirects;
pub mod refuse;
pub mod store;
pub mod ticket;
