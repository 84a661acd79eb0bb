//! A running relay, as its owner sees it.

mod operate;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::control::Control;
use super::discovery::{self, Discovery};
use super::inbox::Command;
use super::tables::Tables;
use super::transport::{self, Address, Listener};
use super::worker::{self, Ties};
use super::{Endpoint, Error, Settings, acceptor, dialler};
use crate::lock::lock;
use crate::relay::Plan;
use crate::subscribers::{Source, Table};

/// One that took effect.
pub struct Reload {
    /// The changed settings that stay as they were.
    pub needs_restart: Vec<&'static str>,
    pub about_tables: Vec<String>,
}

#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    control: Arc<Control>,
    addresses: Vec<Address>,
    listeners: Mutex<JoinSet<()>>,
    /// Held throughout a reload, which may take minutes.
    reloading: tokio::sync::Mutex<()>,
    /// Held throughout a change of plan, so that changes come one at a time.
    tables: tokio::sync::Mutex<(Tables, JoinSet<()>)>,
    /// Changed only while `tables` is held.
    discovery: Mutex<Discovery>,
    observers: operate::Observers,
    stopping: AtomicBool,
    running_workers: watch::Receiver<usize>,
}

impl Node {
    /// The calling runtime becomes the control runtime.
    pub async fn start(settings: Settings) -> Result<Node, Error> {
        check_transports(&settings)?;
        let tables = Tables::default().reopen(&settings, false).await?;
        tables.take_over(&Tables::default(), false);
        let bind = |endpoint: &Endpoint| Listener::bind(&endpoint.address, &endpoint.options);
        let listeners = settings.listeners.iter().map(bind).collect::<Result<Vec<_>, _>>()?;
        let discovery = Discovery::start(settings, None).await;
        let settings = discovery.settings();
        let plan = Plan::new(settings.relay.clone(), tables.current(), settings.workers);
        let control = Arc::new(Control::new(settings, plan));
        let running_workers = start_workers(&control).map_err(Error::Thread)?;

        let addresses = listeners.iter().map(Listener::local_address).collect();
        let (mut accepting, handshakes) = (JoinSet::new(), Arc::default());
        for listener in listeners {
            accepting.spawn(acceptor::accept(listener, control.clone(), Arc::clone(&handshakes)));
        }
        let node = Node(Arc::new(Inner {
            control,
            addresses,
            listeners: Mutex::new(accepting),
            reloading: Default::default(),
            tables: Default::default(),
            discovery: Mutex::new(discovery),
            observers: Default::default(),
            stopping: AtomicBool::new(false),
            running_workers,
        }));
        let followers = node.follow(&tables);
        *node.0.tables.lock().await = (tables, followers);
        Ok(node)
    }

    /// As bound.
    pub fn addresses(&self) -> &[Address] {
        &self.0.addresses
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.0.control.settings()
    }

    /// In the order of the settings' tables.
    pub fn tables(&self) -> Vec<Arc<Table>> {
        self.0.control.plan().tables.clone()
    }

    pub fn is_ready(&self) -> bool {
        !self.0.stopping.load(Relaxed) && *self.0.running_workers.borrow() == self.0.control.inboxes.len()
    }

    /// All or nothing. `is_forced` overrides `max_shrink`.
    pub async fn reload(&self, mut settings: Settings, is_forced: bool) -> Result<Reload, Error> {
        let _turn = self.0.reloading.lock().await;
        let needs_restart = keep_fixed(&mut settings, &self.settings());
        check_transports(&settings)?;
        // Changes of the live tables go on being published while the files load.
        let old_tables = self.0.tables.lock().await.0.clone();
        let tables = old_tables.reopen(&settings, is_forced).await?;
        let before = lock(&self.0.discovery).clone();
        let discovery = Discovery::start(settings, Some(&before)).await;
        let mut in_use = self.0.tables.lock().await;
        let about_tables = tables.take_over(&old_tables, is_forced);
        self.0.control.set_settings(discovery.settings());
        *lock(&self.0.discovery) = discovery;
        self.publish(&tables).await;
        let followers = self.follow(&tables);
        let (old, _) = std::mem::replace(&mut *in_use, (tables, followers));
        tokio::task::spawn_blocking(move || drop((old, old_tables)));
        Ok(Reload { needs_restart, about_tables })
    }

    /// Stops accepting, finishes what is in flight, disconnects from every peer, and returns.
    pub async fn shutdown(&self) {
        self.0.stopping.store(true, Relaxed);
        lock(&self.0.listeners).abort_all();
        self.0.control.inboxes.iter().for_each(|inbox| inbox.send(Command::Shutdown));
        // An error means that every worker has gone, too.
        let _ = self.0.running_workers.clone().wait_for(|&running| running == 0).await;
        let tables = self.0.tables.lock().await.0.clone();
        let _ = tokio::task::spawn_blocking(move || tables.live().for_each(Source::save)).await;
    }

    /// Resolves if a worker ends without being told to.
    pub async fn failed(&self) {
        let _ = self.0.running_workers.clone().changed().await;
        if self.0.stopping.load(Relaxed) {
            std::future::pending().await
        }
    }

    /// A worker that ends in the meantime is left out.
    async fn ask_workers<T>(&self, question: impl Fn(oneshot::Sender<T>) -> Command) -> Vec<T> {
        let ask = |inbox: &Arc<super::inbox::Inbox>| {
            let (reply, answer) = oneshot::channel();
            inbox.send(question(reply));
            answer
        };
        let (mut answers, mut running) = (Vec::new(), self.0.running_workers.clone());
        for answer in self.0.control.inboxes.iter().map(ask).collect::<Vec<_>>() {
            tokio::select! {
                biased;
                answer = answer => answers.extend(answer),
                _ = running.wait_for(|&running| running < self.0.control.inboxes.len()) => {}
            }
        }
        answers
    }

    async fn publish(&self, tables: &Tables) {
        let plan = self.0.control.plan().succeed(self.settings().relay.clone(), tables.current());
        let old = self.0.control.plans.send_replace(plan);
        self.ask_workers(Command::Sync).await;
        // Freeing a large table takes long, so the last reference must not be a worker's.
        tokio::task::spawn_blocking(move || drop(old));
    }

    /// Publishes each new state of the live tables and of DNS, until the result is dropped.
    fn follow(&self, tables: &Tables) -> JoinSet<()> {
        let mut followers = JoinSet::new();
        for source in tables.live() {
            let (mut changes, node) = (source.subscribe(), Arc::downgrade(&self.0));
            changes.mark_changed();
            followers.spawn(async move {
                while changes.changed().await.is_ok()
                    && let Some(node) = node.upgrade().map(Node)
                {
                    node.publish(&node.0.tables.lock().await.0).await;
                }
            });
        }
        if lock(&self.0.discovery).is_needed() {
            let node = Arc::downgrade(&self.0);
            followers.spawn(async move {
                while let ((), Some(node)) = (tokio::time::sleep(discovery::PERIOD).await, node.upgrade()) {
                    Node(node).discover().await;
                }
            });
        }
        followers
    }

    async fn discover(&self) {
        let mut discovery = lock(&self.0.discovery).clone();
        let is_changed = discovery.refresh().await;
        // A reload in the meantime ends this task before it lets go of the tables.
        let in_use = self.0.tables.lock().await;
        if is_changed {
            self.0.control.set_settings(discovery.settings());
            self.publish(&in_use.0).await;
        }
        *lock(&self.0.discovery) = discovery;
    }
}

/// Gives the number that are running.
fn start_workers(control: &Arc<Control>) -> std::io::Result<watch::Receiver<usize>> {
    let (running, count) = watch::channel(control.inboxes.len());
    let (dials, dial_requests) = mpsc::unbounded_channel();
    tokio::spawn(dialler::serve(dial_requests, control.clone()));
    for index in 0..control.inboxes.len() {
        let (inboxes, plans, dials) = (control.inboxes.clone(), control.plans.subscribe(), dials.clone());
        let ties = Ties { index, clock: control.clock, inboxes, plans, dials };
        let (work, running) = (worker::prepare(ties)?, running.clone());
        std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
            work();
            running.send_modify(|running| *running -= 1);
        })?;
    }
    Ok(count)
}

fn check_transports(settings: &Settings) -> Result<(), transport::Error> {
    settings.dial.values().try_for_each(|endpoint| transport::check_supported(endpoint.address.scheme()))
}

/// Puts back what cannot change while running, and names it.
fn keep_fixed(new: &mut Settings, old: &Settings) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(name: &'static str, new: &mut T, old: &T) -> Option<&'static str> {
        (std::mem::replace(new, old.clone()) != *old).then_some(name)
    }
    // The size limit applies at once. Only an SCTP listener's send buffer stays as it is.
    for (new, old) in new.listeners.iter_mut().zip(&old.listeners) {
        new.options.max_message = old.options.max_message;
    }
    let changed = [
        keep("node.host", &mut new.relay.host, &old.relay.host),
        keep("node.realm", &mut new.relay.realm, &old.relay.realm),
        keep("node.workers", &mut new.workers, &old.workers),
        keep("listen", &mut new.listeners, &old.listeners),
    ];
    changed.into_iter().flatten().collect()
}
