//! Whether a run passes, and if not, why, in plain words.

use std::fmt;

use serde::Serialize;

use super::phone::Step;
use super::report::Report;
use super::tally::Fate;
use crate::wire::Outcome;

/// One way in which requests failed.
#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub command: &'static str,
    pub result: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meaning: Option<&'static str>,
    pub requests: u64,
    #[serde(skip)]
    advice: Option<&'static str>,
}

impl Failure {
    pub(super) fn new(step: Step, fate: Fate, requests: u64) -> Failure {
        Failure { command: step.name(), result: fate.label(), meaning: meaning(fate), requests, advice: advice(fate) }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Failure { command, result, meaning, requests, .. } = self;
        let meaning = meaning.map(|meaning| format!(" ({meaning})")).unwrap_or_default();
        write!(f, "{result}{meaning}, for {requests} {command}{}", if *requests == 1 { "" } else { "s" })
    }
}

fn meaning(fate: Fate) -> Option<&'static str> {
    Some(match fate {
        Fate::Answered(Outcome::None) => return None,
        Fate::Answered(outcome) => outcome.name()?,
        Fate::Wrong => "the answer does not fit its request",
        Fate::TimedOut => "no answer in time",
        Fate::Disconnected => "the connection closed",
        Fate::Unsent => "no connection could take it",
        Fate::Abated => "held back for an overload report",
    })
}

/// What to try when nothing succeeds.
fn advice(fate: Fate) -> Option<&'static str> {
    Some(match fate {
        Fate::Answered(Outcome::Experimental(5001)) => "Name users whom the node knows, with --imsi or --subscribers.",
        Fate::Answered(Outcome::Experimental(5002 | 5003)) => {
            "Check the users' identities, and try --workload registration: some HSSs need a UAR first."
        }
        Fate::Answered(Outcome::Experimental(5004)) => "The HSS must allow --realm as a visited network.",
        Fate::Answered(Outcome::Experimental(5006)) => "Choose the other scheme with --auth.",
        Fate::Answered(Outcome::Result(3002 | 3003)) => {
            "Check --destination-realm, and that the node has a server for these users."
        }
        Fate::Answered(Outcome::Result(3006)) => "The bench follows no redirect: connect it to the HSS.",
        Fate::TimedOut => "Read the node's log, and try a low --rate: some HSSs drop what they cannot handle.",
        _ => return None,
    })
}

impl Report {
    pub fn started(&self) -> u64 {
        self.classes.iter().map(|(_, class)| class.counts.started).sum()
    }

    pub fn completed(&self) -> u64 {
        self.classes.iter().map(|(_, class)| class.counts.completed).sum()
    }

    /// Of the procedures, from 0 to 1.
    pub fn completed_share(&self) -> f64 {
        self.completed() as f64 / self.started().max(1) as f64
    }

    /// How many procedures completed, and what stopped most of the others.
    pub fn summary(&self) -> String {
        let (started, completed) = (self.started(), self.completed());
        let count = match (started, completed) {
            (0, _) => "Nothing succeeded: no procedure began after the warm-up.".into(),
            (_, 0) => format!("Nothing succeeded: 0 of {started} procedures completed."),
            _ => format!("{completed} of {started} procedures completed."),
        };
        let Some(failure) = &self.commonest_failure else { return count };
        let advice = failure.advice.filter(|_| completed == 0).map(|advice| format!("\n{advice}"));
        format!("{count}\nThe commonest failure is {failure}.{}", advice.unwrap_or_default())
    }

    /// Why the run fails, if it does. `min_success` is the share of procedures that must complete. Without it one
    /// must, and no request may be lost.
    pub fn fault(&self, min_success: Option<f64>) -> Option<String> {
        let share = self.completed_share();
        // A share that is met exactly must not fail by a rounding error.
        let is_short = min_success.map_or(share == 0.0, |least| share + 1e-12 < least);
        if is_short && share == 0.0 {
            Some("nothing succeeded".into())
        } else if let Some(least) = min_success.filter(|_| is_short) {
            Some(format!("{} completed, and {} must", percent_text(share), percent_text(least)))
        } else if let Some((flaw, _)) = self.flaws.iter().max_by_key(|&(_, count)| count) {
            Some(format!("wrong answers: {}, mostly {flaw}", self.wrong_answers))
        } else {
            (min_success.is_none() && self.lost > 0).then(|| format!("requests lost: {}", self.lost))
        }
    }
}

/// Rounded down, so that only all of them show as 100%.
pub fn percent_text(share: f64) -> String {
    format!("{}%", (share * 1e4 + 1e-9).floor() / 100.0)
}
