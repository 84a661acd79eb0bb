//! Where an identity would go, without sending anything.

use crate::overload::{Marks, Rule};
use crate::relay::observe::snapshot::Explanation;
use crate::relay::plan::{Plan, Target};
use crate::routing::{Balance, rendezvous};
use crate::subscribers::Identity;

impl Plan {
    /// One for each route.
    pub fn explain(&self, identity: Identity) -> Vec<Explanation> {
        let explain_route = |(route, settings): (usize, &crate::routing::RouteSettings)| {
            let row = settings.table.and_then(|table| self.tables[table].explain(identity));
            let found = row.as_ref().map(|row| row.found);
            let user = rendezvous::user_key(identity, found.and_then(|found| found.tie), &mut Vec::new());
            let target = found.map_or(self.route_pools[route].map(Target::Pool), |found| self.target_of(route, found));
            let pool = target.and_then(|target| self.pool_of(target));
            let mut servers = pool.map(|pool| pool.servers.clone()).unwrap_or_default();
            let rank = |&id: &_| {
                let server = &self.servers[id];
                match server.pool.settings.balance {
                    _ if target == Some(Target::Preferred(id)) => f64::NEG_INFINITY,
                    Balance::Failover => 0.0,
                    Balance::Load => -f64::from(server.settings.weight),
                    Balance::Identity => rendezvous::distance(user, server.hash_seed, server.settings.weight),
                }
            };
            servers.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
            let marks = Marks::default().with(found.and_then(|found| found.priority));
            Explanation {
                route,
                row,
                pool: pool.map(|pool| pool.settings.name.clone()),
                servers: servers.into_iter().map(|id| self.servers[id].settings.name().into()).collect(),
                priority: self.settings.priority.level(marks, Some(Rule::Uar)),
            }
        };
        self.settings.routes.iter().enumerate().map(explain_route).collect()
    }
}
