//! `diagate hss` and `diagate bench`, as processes.

use std::fmt::Display;

use serde_json::Value;

use super::*;

pub fn hss(name: &str, address: &dyn Display, options: &str) -> Process {
    let words = format!("hss --host {} --listen {address} {options}", host(name));
    Process::start(&mut diagate(&std::env::temp_dir(), &words))
}

/// A steady load that a slow machine can carry, until it is told to end.
pub struct Load(Process);

impl Load {
    pub fn start(relays: &[&Relay], options: &str) -> Load {
        let connect: String = relays.iter().map(|relay| format!("--connect {} ", relay.listeners[0])).collect();
        let words = format!("bench {connect} --rate 200 --no-spin --warmup 0s --duration 2m --json --quiet {options}");
        let load = Load(relays[0].folder.run(&words));
        relays.iter().for_each(|relay| relay.await_more("requests_served_total"));
        load
    }

    /// The bench's report, in which no request may be lost or answered twice.
    #[track_caller]
    pub fn finish(self) -> Value {
        self.0.signal(Signal::INT);
        let report: Value = serde_json::from_str(&self.0.success()).unwrap();
        for flaw in ["lost", "wrong_answers", "late_answers"] {
            assert_eq!(report[flaw], 0, "{flaw} in {}", report["classes"]["ordinary"]);
        }
        report
    }

    #[track_caller]
    pub fn assert_all_served(self) {
        let report = self.finish();
        assert_eq!(report["succeeded"], report["requests"], "{}", report["classes"]["ordinary"]);
    }
}

impl Relay {
    /// Waits for a counter to grow by a few dozen.
    #[track_caller]
    pub fn await_more(&self, query: &str) {
        let before = self.metric(query);
        wait_until(&format!("more {query}"), || self.metric(query) >= before + 30.0);
    }

    #[track_caller]
    pub fn await_answers_from(&self, server: &str) {
        self.await_more(&format!("answers_received_total peer={}", host(server)));
    }
}
