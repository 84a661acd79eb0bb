//! The HTTP listener and its limits. Each connection carries one request, so one deadline bounds it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::reply::{self, Reply};
use super::trace::LONGEST_TRACE;

const MAX_CONNECTIONS: usize = 64;
/// The request line and headers.
const MAX_HEAD: usize = 16 << 10;
/// No call takes a body, but some clients send a small one with every POST.
const MAX_BODY: u64 = 1 << 10;
/// To send the request and take the reply. Prometheus gives up after as long.
const DEADLINE: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 1 << 20;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// The other end of a connection.
pub struct Caller {
    pub remote: SocketAddr,
    trusted: AtomicBool,
}

impl Caller {
    fn new(remote: SocketAddr) -> Arc<Caller> {
        Arc::new(Caller { remote, trusted: AtomicBool::new(false) })
    }

    /// It has shown the token: it is not displaced, and has time for a long reload or trace.
    pub fn trust(&self) {
        self.trusted.store(true, Ordering::Relaxed);
    }

    fn is_trusted(&self) -> bool {
        self.trusted.load(Ordering::Relaxed)
    }
}

pub async fn serve<F>(
    listener: TcpListener,
    answer: impl Fn(Request<()>, Arc<Caller>) -> F + Clone + Send + Sync + 'static,
) where
    F: Future<Output = Reply> + Send + 'static,
{
    let mut open: VecDeque<(Arc<Caller>, JoinHandle<()>)> = VecDeque::new();
    loop {
        let Ok((stream, remote)) = listener.accept().await else {
            // Most likely out of descriptors, which trying again at once would not cure.
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        open.retain(|(_, task)| !task.is_finished());
        if open.len() >= MAX_CONNECTIONS {
            // The oldest gives way. If the newest did, idle connections could keep a health check out.
            let oldest = open.iter().position(|(caller, _)| !caller.is_trusted());
            let Some((_, task)) = oldest.and_then(|index| open.remove(index)) else { continue };
            task.abort();
        }
        let caller = Caller::new(remote);
        open.push_back((caller.clone(), tokio::spawn(converse(stream, caller, answer.clone()))));
        // Lets the displaced connection close before the next one is taken.
        tokio::task::yield_now().await;
    }
}

async fn converse<F: Future<Output = Reply>>(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    caller: Arc<Caller>,
    answer: impl Fn(Request<()>, Arc<Caller>) -> F,
) {
    let service = service_fn(|request: Request<Incoming>| {
        let fits = request.body().size_hint().lower() <= MAX_BODY;
        let answering = fits.then(|| answer(request.map(drop), caller.clone()));
        async move {
            Ok::<_, Infallible>(match answering {
                Some(answering) => answering.await,
                None => reply::error(StatusCode::PAYLOAD_TOO_LARGE, "no call takes a request body"),
            })
        }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(MAX_HEAD)
        .serve_connection(TokioIo::new(&mut stream), service);
    let deadline = async {
        sleep(DEADLINE).await;
        if caller.is_trusted() {
            sleep(LONGEST_TRACE).await;
        }
    };
    tokio::select! {
        // Whatever hyper could not parse it has answered, and a caller that left needs no answer.
        _ = connection => {}
        () = deadline => return,
    }
    // Closing over unread bytes would reset the connection and could destroy the reply (RFC 9112 §9.6).
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream.take(LINGER_BYTES), &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, linger).await;
}

#[cfg(test)]
mod tests {
    use tokio::io::duplex;
    use tokio::time::Instant;

    use super::*;

    /// How long the relay bears with a caller who sends `request` and reads nothing of a large reply.
    async fn patience(request: &str, trusted: bool) -> Duration {
        let (mut client, stream) = duplex(1024);
        client.write_all(request.as_bytes()).await.unwrap();
        let start = Instant::now();
        converse(stream, Caller::new(([127, 0, 0, 1], 1).into()), |_, caller| async move {
            if trusted {
                caller.trust();
            }
            reply::content("text/plain", vec![b'x'; 1 << 20])
        })
        .await;
        start.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_caller_who_stalls_is_dropped_at_the_deadline() {
        for request in ["", "GET / HTTP/1.1\r\nHost: ", "GET / HTTP/1.1\r\n\r\n"] {
            assert_eq!(patience(request, false).await, DEADLINE, "{request:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn the_token_buys_time_for_the_longest_trace_and_no_more() {
        assert_eq!(patience("GET / HTTP/1.1\r\n\r\n", true).await, DEADLINE + LONGEST_TRACE);
    }
}
