//! Which worker gets an accepted connection.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::lock::lock;
use crate::relay::{Link, Plan};
use crate::wire::name;

#[derive(Clone, Default)]
pub(super) struct Placement(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Accepted connections, placed or not.
    connections: usize,
    /// For each name, its worker and how many connections claim it.
    names: HashMap<String, (usize, usize)>,
    /// Names on each worker.
    names_on: HashMap<usize, usize>,
}

/// Counts an accepted connection for as long as it lives.
pub(super) struct Lease {
    placement: Placement,
    name: Option<String>,
}

impl Placement {
    pub fn is_full(&self, max_connections: usize) -> bool {
        lock(&self.0).connections >= max_connections
    }

    /// `None` at the limit.
    pub fn lease(&self, max_connections: usize) -> Option<Lease> {
        let mut state = lock(&self.0);
        (state.connections < max_connections).then(|| {
            state.connections += 1;
            Lease { placement: self.clone(), name: None }
        })
    }
}

impl Lease {
    /// A server goes to its pool's worker, and connections that claim one name meet on one worker. Other clients
    /// prefer the workers that have no pool, since a pool is about half of the work.
    pub fn place(&mut self, host: &str, link: &Link, plan: &Plan) -> usize {
        if let Some(worker) = plan.worker_of_caller(host, link) {
            return worker;
        }
        let State { names, names_on, .. } = &mut *lock(&self.placement.0);
        let name = self.name.insert(name::canonical(host));
        let (worker, claims) = names.entry(name.clone()).or_insert_with(|| {
            let burden = |worker: &usize| (plan.has_pool(*worker), names_on.get(worker).copied().unwrap_or(0));
            let worker = (0..plan.workers).min_by_key(burden).unwrap_or(0);
            *names_on.entry(worker).or_default() += 1;
            (worker, 0)
        });
        *claims += 1;
        *worker
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let state = &mut *lock(&self.placement.0);
        state.connections -= 1;
        let Some(name) = &self.name else { return };
        if let Some((worker, claims)) = state.names.get_mut(name) {
            *claims -= 1;
            if *claims == 0 {
                state.names_on.entry(*worker).and_modify(|names| *names -= 1);
                state.names.remove(name);
            }
        }
    }
}
