//! What the tasks of the control runtime share.

use std::fmt::Display;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use super::Settings;
use super::clock::Clock;
use super::inbox::Inbox;
use super::placement::Placement;
use crate::lock::lock;
use crate::relay::stats::Closure;
use crate::relay::{LogLimit, Plan};

pub(super) struct Control {
    pub clock: Clock,
    pub inboxes: Vec<Arc<Inbox>>,
    pub placement: Placement,
    pub plans: watch::Sender<Arc<Plan>>,
    settings: Mutex<Arc<Settings>>,
    /// Of connections that never reached a worker.
    closures: Mutex<([u64; Closure::ALL.len()], LogLimit)>,
}

impl Control {
    pub fn new(settings: Settings, plan: Arc<Plan>) -> Control {
        Control {
            clock: Clock::start(),
            inboxes: (0..settings.workers).map(|_| Arc::default()).collect(),
            placement: Placement::default(),
            plans: watch::Sender::new(plan),
            settings: Mutex::new(Arc::new(settings)),
            closures: Mutex::default(),
        }
    }

    pub fn settings(&self) -> Arc<Settings> {
        lock(&self.settings).clone()
    }

    pub fn set_settings(&self, settings: Settings) {
        *lock(&self.settings) = Arc::new(settings);
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plans.borrow().clone()
    }

    pub fn count_closure(&self, closure: Closure, peer: impl Display, why: impl Display) {
        let (counts, log) = &mut *lock(&self.closures);
        counts[closure as usize] += 1;
        // Health checks connect and leave.
        if closure != Closure::Lost && log.allows(self.clock.now()) {
            tracing::warn!(peer = %peer, "connection refused: {why}");
        }
    }

    pub fn closures(&self) -> [u64; Closure::ALL.len()] {
        lock(&self.closures).0
    }
}
