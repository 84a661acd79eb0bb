//! Puts a [`Model`] on real sockets and the real clock.

mod turns;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use self::turns::Turns;
use super::load::{Load, Report};
use super::{Model, Side};
use crate::net::transport::{self, Address, Listener, SocketOptions, Stream, Tls};

const REDIAL: Duration = Duration::from_millis(200);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// More dials at once would overflow a listener's backlog.
const MAX_DIALS: usize = 64;

/// How one of a model's endpoints gets its connections.
pub enum Way {
    Listen(Listener),
    /// Dials again whenever the connection fails or is lost.
    Dial(Address),
}

#[derive(Clone, Default)]
pub struct Options {
    pub tls: Option<Tls>,
    /// The name that a dialled peer's certificate must hold, if not the address's host.
    pub peer_name: Option<String>,
    /// Whether to busy-wait for the deadlines that the model wants to be precise.
    pub spin: bool,
    /// Whether to say on standard error, at most once a second, why connections fail.
    pub complain: bool,
}

enum Event {
    Connected { endpoint: usize, side: Side, stream: Stream, redial: Option<oneshot::Sender<()>> },
    Trouble(String),
    Stop,
}

/// A model that has run to its end.
pub struct Finished<M> {
    pub model: M,
    /// Why a connection last failed.
    pub trouble: Option<String>,
}

impl Finished<Load> {
    pub fn into_report(self) -> Result<Report, String> {
        self.model.report().ok_or_else(|| {
            let why = self.trouble.unwrap_or_else(|| "the peer did not answer the capabilities exchange".into());
            format!("not every CSCF could connect: {why}")
        })
    }
}

pub struct Running<M> {
    events: mpsc::UnboundedSender<Event>,
    /// The tasks that accept and dial.
    ways: JoinSet<()>,
    turns: JoinHandle<io::Result<Finished<M>>>,
}

impl<M: Model + Send + 'static> Running<M> {
    /// Call it inside a runtime. The model's clock starts now, and `observe` sees the model after each timeout.
    pub fn start(
        model: M,
        ways: Vec<(usize, Way)>,
        options: Options,
        observe: impl FnMut(&M) + Send + 'static,
    ) -> io::Result<Running<M>> {
        let (events, inbox) = mpsc::unbounded_channel();
        let (mut tasks, dials) = (JoinSet::new(), Arc::new(Semaphore::new(MAX_DIALS)));
        for (endpoint, way) in ways {
            let (options, events) = (options.clone(), events.clone());
            match way {
                Way::Listen(listener) => tasks.spawn(accept(listener, endpoint, options.tls, events)),
                Way::Dial(address) => tasks.spawn(dial(address, endpoint, options, events, dials.clone())),
            };
        }
        // A spawned task is woken without a system call, which the future that a runtime blocks on is not.
        let turns = tokio::spawn(tokio::task::coop::unconstrained(Turns::new(model, inbox, options)?.run(observe)));
        Ok(Running { events, ways: tasks, turns })
    }

    /// Makes no more connections, and has the model wind down.
    pub fn stop(&mut self) {
        self.ways.abort_all();
        self.events.send(Event::Stop).ok();
    }

    /// Cancel safe.
    pub async fn finished(&mut self) -> io::Result<Finished<M>> {
        (&mut self.turns).await?
    }
}

async fn accept(listener: Listener, endpoint: usize, tls: Option<Tls>, events: mpsc::UnboundedSender<Event>) {
    loop {
        match listener.accept().await {
            Ok(incoming) => {
                let (tls, events, remote) = (tls.clone(), events.clone(), incoming.remote());
                tokio::spawn(async move {
                    events.send(match timeout(CONNECT_TIMEOUT, incoming.establish(tls.as_ref())).await {
                        Ok(Ok(stream)) => Event::Connected { endpoint, side: Side::Accepted, stream, redial: None },
                        Ok(Err(error)) => Event::Trouble(format!("{remote}: {error}")),
                        Err(_) => Event::Trouble(format!("{remote}: the handshake timed out")),
                    })
                });
            }
            Err(error) => {
                events.send(Event::Trouble(format!("cannot accept on {}: {error}", listener.local_address()))).ok();
                sleep(REDIAL).await;
            }
        }
    }
}

async fn dial(
    address: Address,
    endpoint: usize,
    options: Options,
    events: mpsc::UnboundedSender<Event>,
    dials: Arc<Semaphore>,
) {
    let (socket, tls, name) = (SocketOptions::default(), options.tls.as_ref(), options.peer_name.as_deref());
    loop {
        let turn = dials.acquire().await;
        let attempt = timeout(CONNECT_TIMEOUT, transport::connect(&address, &socket, tls, name)).await;
        drop(turn);
        let (redial, lost) = oneshot::channel();
        let event = match attempt {
            Ok(Ok(stream)) => Event::Connected { endpoint, side: Side::Dialled, stream, redial: Some(redial) },
            Ok(Err(error)) => Event::Trouble(error.to_string()),
            Err(_) => Event::Trouble(format!("cannot connect to {address}: no answer in {CONNECT_TIMEOUT:?}")),
        };
        let connected = matches!(event, Event::Connected { .. });
        if events.send(event).is_err() || (connected && lost.await.is_err()) {
            return;
        }
        sleep(REDIAL).await;
    }
}
