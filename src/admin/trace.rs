//! One subscriber's requests, streamed as lines of JSON for a bounded time.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use hyper::body::{Body, Frame};
use serde::Serialize;
use tokio::sync::mpsc::Receiver;
use tokio::time::{Sleep, sleep};

use super::reply::json_line;
use crate::relay::snapshot::TraceEvent;

pub const DEFAULT_TRACE: Duration = Duration::from_secs(60);
pub const LONGEST_TRACE: Duration = Duration::from_secs(3600);

/// Dropping it, as hyper does when the caller hangs up, ends the trace.
pub struct TraceBody {
    events: Receiver<TraceEvent>,
    end: Pin<Box<Sleep>>,
}

#[derive(Serialize)]
struct Line {
    time: String,
    #[serde(flatten)]
    event: TraceEvent,
}

impl TraceBody {
    pub fn new(events: Receiver<TraceEvent>, duration: Duration) -> TraceBody {
        TraceBody { events, end: Box::pin(sleep(duration)) }
    }
}

impl Body for TraceBody {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        if self.end.as_mut().poll(context).is_ready() {
            return Poll::Ready(None);
        }
        self.events.poll_recv(context).map(|event| {
            let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
            Some(Ok(Frame::data(json_line(&Line { time, event: event? }))))
        })
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::BodyExt;
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_trace_ends_by_itself_and_lets_go_of_the_workers() {
        let (sender, events) = tokio::sync::mpsc::channel(1);
        let start = Instant::now();
        TraceBody::new(events, DEFAULT_TRACE).collect().await.unwrap();
        assert_eq!(start.elapsed(), DEFAULT_TRACE);
        assert!(sender.is_closed());
    }
}
