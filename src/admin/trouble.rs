//! What is wrong at the moment, in sentences. The page and `diagate status` show these before anything else.

use serde::{Deserialize, Serialize};

use super::snapshot::{Snapshot, TableStatus, is_in_use};
use super::status::{ClassStatus, Status};

/// A failed emergency or priority request is trouble for this long.
const ALARM_SECONDS: f64 = 60.0;

#[derive(Debug, Serialize, Deserialize)]
pub struct Trouble {
    /// Requests are failing, or will.
    pub critical: bool,
    pub text: String,
}

impl Status {
    /// The most serious first.
    pub fn find_troubles(&self) -> Vec<Trouble> {
        let mut critical: Vec<String> = self.classes.iter().filter_map(ClassStatus::alarm).collect();
        let dead = self.pools.iter().filter(|pool| pool.balance.is_some() && !pool.has_server_in_use());
        critical.extend(dead.map(|pool| format!("pool {} has no server in use", pool.name)));
        critical.extend(self.tables.iter().filter_map(table_trouble));

        let mut lesser = self.certificate_warnings.clone();
        if self.last_reload_failed {
            lesser.push("the last reload failed, so the previous configuration is in force; the log says why".into());
        }
        if !self.needs_restart.is_empty() {
            lesser.push(format!("a restart is needed to apply {}", self.needs_restart.join(", ")));
        }
        let graded = |critical, texts: Vec<String>| texts.into_iter().map(move |text| Trouble { critical, text });
        graded(true, critical).chain(graded(false, lesser)).collect()
    }
}

impl Snapshot {
    /// Why a load balancer should send its connections elsewhere. One dead pool among several is no such reason:
    /// it is most likely dead for every instance, and the other pools' users still need one.
    pub(super) fn find_obstacles(&self) -> Vec<String> {
        let mut obstacles = Vec::from_iter((!self.ready).then(|| "shutting down".into()));
        let unloaded = self.tables.iter().filter(|table| table.stale && table.rows == 0);
        obstacles.extend(unloaded.filter_map(table_trouble));
        if !self.servers().any(|server| server.pool.is_some() && is_in_use(server)) {
            obstacles.push("no server is in use".into());
        }
        obstacles
    }
}

impl ClassStatus {
    fn alarm(&self) -> Option<String> {
        let latest = self.failures.first().filter(|_| self.class != "ordinary")?;
        let (class, ago, words) = (&self.class, latest.seconds_since_last, &latest.description);
        (ago < ALARM_SECONDS).then(|| format!("{class} requests are failing, the last {ago:.0} s ago: {words}"))
    }
}

fn table_trouble(table: &TableStatus) -> Option<String> {
    let state = match (table.stale, table.rows) {
        (true, 0) => "is not loaded",
        (true, _) => "cannot follow its source",
        (false, 0) => "is empty",
        (false, _) if table.unusable_rows > 0 => &format!("has {} rows whose users get 3002", table.unusable_rows),
        (false, _) => return None,
    };
    Some(format!("the table {} {state}", table.name))
}
