//! `GET /refused`: the last few messages that were refused or malformed, as JSON or as pcapng.

use std::time::{Duration, UNIX_EPOCH};

use hyper::StatusCode;
use serde::{Deserialize, Serialize};

use super::pcapng::{CONTENT_TYPE, Frame, Pcapng};
use crate::admin::query::{Failure, Query, bad_request};
use crate::admin::reply::{self, Reply};
use crate::admin::server::Caller;
use crate::net::Node;
use crate::relay::capture::Way;
use crate::relay::incidents::{Excerpt, Incident};
use crate::rewrite::command_name;
use crate::time::Time;
use crate::wire::codes::avp;
use crate::wire::{AnswerScan, Avps, HEADER_LEN, Header, Outcome, blank_secrets};

#[derive(Debug, Serialize, Deserialize)]
pub struct Refused {
    pub time: String,
    pub reason: String,
    pub description: String,
    pub class: String,
    pub peer: Option<String>,
    pub remote: Option<String>,
    pub command: Option<String>,
    pub user: Option<String>,
    pub result: Option<String>,
    /// In hexadecimal, with secrets blanked.
    pub message: String,
    pub answer: Option<String>,
}

pub(in crate::admin) async fn show(node: &Node, query: Query<'_>, caller: &Caller) -> Result<Reply, Failure> {
    let as_pcapng = match query.get("format").as_deref() {
        None | Some("json") => false,
        Some("pcapng") => true,
        Some(_) => return Err(bad_request("format must be json or pcapng")),
    };
    tracing::info!(caller = %caller.remote, "showing refused messages");
    let ((incidents, epoch), settings) = (node.incidents().await, node.settings());
    let rendering = tokio::task::spawn_blocking(move || match as_pcapng {
        true => reply::content(CONTENT_TYPE, pcapng(&incidents, epoch, &settings.relay.host)),
        false => reply::json(StatusCode::OK, &Vec::from_iter(incidents.iter().map(|one| describe(one, epoch)))),
    });
    rendering.await.map_err(|error| Failure(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
}

fn pcapng(incidents: &[Incident], epoch: Duration, host: &str) -> Vec<u8> {
    let mut file = Pcapng::new(host);
    for incident in incidents {
        let (peer, (_, why)) = (String::from_utf8_lossy(&incident.peer), incident.fault.describe());
        let peer = if peer.is_empty() { "a new peer" } else { &peer };
        let messages = [
            (&incident.received, Way::Received, format!("from {peer}: {why}")),
            (&incident.answer, Way::Sent, format!("to {peer}")),
        ];
        for (Excerpt { time, length, bytes }, way, comment) in messages.into_iter().filter(|one| one.0.length > 0) {
            let time = epoch + (*time - Time::ZERO);
            file.frame(Frame { time, leg: incident.leg.as_ref(), way, bytes, length: *length, comment });
        }
    }
    std::mem::take(file.output())
}

fn describe(incident: &Incident, epoch: Duration) -> Refused {
    // Everything is read from the blanked copies, since a wrong length can put a key inside a name.
    let [message, answer] = [&incident.received, &incident.answer].map(|excerpt| {
        let mut bytes = excerpt.bytes.clone();
        blank_secrets(&mut bytes);
        bytes
    });
    let (header, avps) = message.split_at_checked(HEADER_LEN).unzip();
    let text = |id| Some(String::from_utf8_lossy(Avps::new(avps?).get(id)?.data).into_owned());
    let known = Some(String::from_utf8_lossy(&incident.peer).into_owned()).filter(|peer| !peer.is_empty());
    let outcome = (answer.len() >= HEADER_LEN).then(|| AnswerScan::of(&answer).ok()).flatten().map(|scan| scan.outcome);
    let (reason, description) = incident.fault.describe();
    let time = UNIX_EPOCH + epoch + (incident.received.time - Time::ZERO);
    Refused {
        time: humantime::format_rfc3339_millis(time).to_string(),
        reason,
        description,
        class: incident.class.label().into(),
        peer: known.or_else(|| text(avp::ORIGIN_HOST)),
        remote: incident.leg.as_ref().map(|leg| leg.remote.to_string()),
        command: header.map(Header::of).filter(|header| header.command != 0).map(|header| command_name(&header)),
        user: text(avp::PUBLIC_IDENTITY).or_else(|| text(avp::USER_NAME)),
        result: outcome.as_ref().map(Outcome::to_string),
        message: hexadecimal(&message),
        answer: (!answer.is_empty()).then(|| hexadecimal(&answer)),
    }
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
