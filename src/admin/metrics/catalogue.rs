//! Every metric's name, type, labels and meaning. A test holds docs/metrics.md to this list.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Counter,
    Gauge,
    Histogram,
}

/// A metric with `N` labels, so that giving it another number of values does not compile.
pub struct Metric<const N: usize> {
    pub name: &'static str,
    pub labels: [&'static str; N],
    pub help: &'static str,
    pub kind: Type,
}

macro_rules! catalogue {
    ($($constant:ident: $kind:ident $name:literal [$($label:ident),*] $help:literal;)*) => {
        $(pub const $constant: Metric<{ <[&str]>::len(&[$(stringify!($label)),*]) }> = Metric {
            name: concat!("diagate_", $name),
            labels: [$(stringify!($label)),*],
            help: $help,
            kind: Type::$kind,
        };)*

        #[cfg(test)]
        const ALL: &[(&str, Type, &[&str])] = &[$(($constant.name, $constant.kind, &$constant.labels),)*];
    };
}

catalogue! {
    RECEIVED: Counter "requests_received_total" [peer, application, command]
        "Requests received. Each is served, refused, abandoned or in flight.";
    SERVED: Counter "requests_served_total" [priority, class] "Requests whose answer came from a peer.";
    REFUSED: Counter "requests_refused_total" [priority, class, reason, cause] "Requests that the relay answered.";
    SUCCEEDED: Counter "requests_succeeded_total" [class] "Requests that ended in success, or in a redirect.";
    FAILED: Counter "requests_failed_total" [class, reason] "Requests that failed, whoever answered.";
    RESULTS: Counter "results_total" [application, command, code, source] "Answers given to peers, by exact result.";
    REGISTRATIONS: Counter "registrations_total" [class] "Registrations and renewals whose SAR succeeded.";
    ABANDONED: Counter "requests_abandoned_total" [] "Requests whose sender left before the answer was ready.";
    DEMOTED: Counter "requests_demoted_total" [] "Requests that lost their priority, their user being over the allowance.";
    IN_FLIGHT: Gauge "requests_in_flight" [] "Requests that have no outcome yet.";
    WAIT: Histogram "request_wait_seconds" [] "Time in the relay, from arrival until first sent on.";
    ANSWERS_SENT: Counter "answers_sent_total" [peer, application, command, result] "Answers given to a peer.";
    SENT: Counter "requests_sent_total" [peer, application, command] "Requests sent to a peer, repeats included.";
    ANSWERS_RECEIVED: Counter "answers_received_total" [peer, application, command, result]
        "Answers that a peer gave in time.";
    ANSWERS_LATE: Counter "answers_late_total" [peer] "Answers that matched no pending request and were dropped.";
    REWRITES: Counter "rewrites_total" [rule, result] "AVPs that a rule has changed, or has had to skip.";
    PRIORITY_LEVEL: Gauge "priority_level" [name] "The configured emergency and default levels.";

    SERVER_UP: Gauge "server_up" [pool, server] "1 while the server is in use.";
    SERVER_STATE: Gauge "server_state" [pool, server, state] "1 for the state that the server is in.";
    SERVER_PENDING: Gauge "server_pending_requests" [pool, server] "Requests sent and not answered yet.";
    SERVER_QUEUED: Gauge "server_queued_requests" [pool, server] "Requests that wait for room at the server.";
    SERVER_LIMIT: Gauge "server_pending_limit" [pool, server] "The adaptive limit, or the hard cap if that is lower.";
    SERVER_BOUND: Gauge "server_bound" [pool, server, bound] "1 for what keeps the server from being sent more.";
    SERVER_CAPACITY: Gauge "server_capacity_requests_per_second" [pool, server]
        "What the server answered when it last had all that it could take.";
    SERVER_LATENCY: Histogram "server_latency_seconds" [pool, server] "Time from sending a request to its answer.";
    SERVER_EVENTS: Counter "server_events_total" [pool, server, event]
        "Diversions, retries, failovers, timeouts, ejections and redirects.";
    SERVER_LOAD: Gauge "server_reported_load_ratio" [pool, server] "The load that the server reports: 0 is idle.";
    SERVER_REDUCTION: Gauge "server_reduction_ratio" [pool, server, scope]
        "The largest DOIC reduction in force that the server delivered.";
    SERVER_RATE: Gauge "server_allowed_requests_per_second" [pool, server, scope]
        "The lowest DOIC rate in force that the server delivered.";

    CLIENTS: Gauge "clients_connected" [peer] "Connected clients, by the entry that admitted them.";
    CLIENT_PENDING: Gauge "client_pending_requests" [peer] "Their requests that are not answered yet.";
    CLIENT_BUFFERED: Gauge "client_buffered_bytes" [peer] "Bytes that wait to be written to them.";
    CLIENT_REDUCTION: Gauge "client_asked_reduction_ratio" [peer]
        "The largest reduction that the relay's own DOIC reports ask of one of them.";
    WAYS: Gauge "ways_back" [] "Known ways back to nodes behind clients and agents.";
    CLOSED: Counter "connections_closed_total" [reason] "Connections that ended, or were refused or never made.";

    LOOKUPS: Counter "table_lookups_total" [table, result] "Subscriber lookups.";
    TABLE_ROWS: Gauge "table_rows" [table] "Rows in the subscriber table.";
    TABLE_UNUSABLE: Gauge "table_unusable_rows" [table] "Rows that name no configured target, or cannot be read.";
    TABLE_BYTES: Gauge "table_bytes" [table] "Memory that the subscriber table takes.";
    TABLE_AGE: Gauge "table_age_seconds" [table] "Time since the table was loaded, or a row last changed.";
    TABLE_STALE: Gauge "table_stale" [table] "1 while the table cannot follow its source.";

    RELOADS: Counter "reloads_total" [result] "Reloads, by signal or by command.";
    RELOAD_FAILED: Gauge "last_reload_failed" [] "1 from a failed reload until one succeeds.";
    RESTART_NEEDED: Gauge "restart_needed" [] "1 while the file has changes that only a restart applies.";
    LOADED_AT: Gauge "config_loaded_timestamp_seconds" [] "When the configuration in force was loaded.";
    DENIED: Counter "admin_denied_total" [] "Admin calls refused for lack of the right token.";

    READY: Gauge "ready" [] "1 from the start, 0 once it is shutting down.";
    READY_FOR_TRAFFIC: Gauge "ready_for_traffic" [] "1 while it is ready, has its tables and has a server in use.";
    CERTIFICATE_EXPIRY: Gauge "certificate_expiry_timestamp_seconds" [file]
        "When the first certificate in tls.certificate, or in tls.ca, expires.";
    WORKER_LOAD: Gauge "worker_load_ratio" [worker] "How near a traffic thread is to the most that it can carry.";
    BUILD: Gauge "build_info" [version, host] "Always 1. The labels give the version and the Diameter identity.";
    STARTED_AT: Gauge "process_start_time_seconds" [] "When the relay started.";
    CPU: Counter "process_cpu_seconds_total" [] "User and system CPU time.";
    MEMORY: Gauge "process_resident_memory_bytes" [] "Resident memory.";
    OPEN_FDS: Gauge "process_open_fds" [] "Open file descriptors.";
    MAX_FDS: Gauge "process_max_fds" [] "The limit on open file descriptors.";
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admin::cause::Cause;
    use crate::relay::stats::{Closure, Reason, ResultClass, ServerEvent};

    const DOCS: &str = include_str!("../../../docs/metrics.md");

    #[test]
    fn the_docs_list_exactly_these_metrics() {
        let documented: Vec<Vec<&str>> = DOCS
            .lines()
            .filter(|line| line.starts_with("| `diagate_"))
            .map(|line| line.split('|').skip(1).take(3).map(|cell| cell.trim_matches([' ', '`'])).collect())
            .collect();
        for (name, kind, labels) in ALL {
            let row = [name.to_string(), format!("{kind:?}").to_lowercase(), labels.join(", ")];
            assert!(documented.iter().any(|cells| *cells == row), "docs/metrics.md lacks {row:?}");
        }
        assert_eq!(documented.len(), ALL.len(), "docs/metrics.md lists a metric that does not exist");
    }

    #[test]
    fn the_docs_explain_every_label_value() {
        for &reason in Reason::ALL {
            let row = format!("| `{}` | {} |", reason.label(), Cause::of(reason).label());
            assert!(DOCS.contains(&row), "docs/metrics.md lacks {row}");
        }
        let closures = Closure::ALL.iter().map(|closure| closure.label());
        let events = ServerEvent::ALL.iter().map(|event| event.label());
        for value in closures
            .chain(events)
            .chain(crate::overload::gate::Bound::ALL.map(|bound| bound.label()))
            .chain(ResultClass::ALL.iter().map(|class| class.label()))
        {
            assert!(DOCS.contains(&format!("`{value}`")), "docs/metrics.md lacks {value}");
        }
    }
}
