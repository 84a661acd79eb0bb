//! A request's life, one file to a stage: `arrive`, `route`, `choose`, `admit`, `forward`, `answer`, `deliver`.
//!
//! A stage says what is to happen next and calls no other. `path` takes every attempt through them, and `again`
//! decides whether there may be another. `tasks` picks up the requests that wait. The sender's worker runs the first two
//! stages and the last; the worker that owns the pool runs the rest.

pub mod addressee;
mod admit;
mod again;
mod answer;
mod arrive;
mod back;
pub mod batch;
mod choose;
mod deliver;
mod forward;
mod hide;
mod notes;
mod origin;
mod pass;
mod path;
mod redirects;
mod refuse;
mod reports;
mod rest;
mod route;
mod store;
mod tasks;
pub mod ticket;
mod tried;

use std::time::Duration;

use self::arrive::Arrival;
use self::batch::Batch;
use self::deliver::Courier;
use self::origin::Origins;
use self::rest::Resting;
use self::route::Router;
use self::store::Store;
use super::observe::incidents::Incidents;
use super::plan::Plan;

/// Requests are taken in groups, so that their cache misses in the big tables overlap.
pub const GROUP: usize = 32;

/// The requests that one worker has in hand.
pub struct Requests {
    pub incidents: Incidents,
    origins: Origins,
    router: Router,
    store: Store,
    resting: Resting,
    courier: Courier,
    /// For the other instances, encoded.
    notes: Vec<u8>,
    arrivals: Vec<Arrival>,
    scratch: Vec<u8>,
}

impl Requests {
    /// `epoch` is the wall-clock time at `Time::ZERO`.
    pub fn new(plan: &Plan, epoch: Duration) -> Requests {
        Requests {
            incidents: Incidents::default(),
            origins: Origins::default(),
            router: Router::default(),
            store: Store::default(),
            resting: Resting::default(),
            courier: Courier::new(plan.workers, epoch),
            notes: Vec::new(),
            arrivals: vec![Arrival::default(); GROUP],
            scratch: Vec::new(),
        }
    }

    /// Those that are queued, resting or sent.
    pub fn in_flight(&self) -> usize {
        self.store.in_flight()
    }

    pub fn outbox(&mut self, worker: usize) -> &mut Batch {
        self.courier.outbox(worker)
    }

    pub fn set_load(&mut self, load: f64, plan: &Plan) {
        self.courier.set_load(load, plan);
    }

    pub fn shrink(&mut self) {
        self.store.shrink();
    }
}
