//! A relay with no sockets, on a pretend clock: one CSCF, and HSSs that answer at once. Nothing here allocates once
//! its buffers have grown.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use diagate::internals::relay::*;
use diagate::internals::routing::RouteSettings;
use diagate::internals::subscribers::Table;
use diagate::internals::time::Time;
use diagate::internals::wire::codes::{VENDOR_3GPP, application, avp, command, result};
use diagate::internals::wire::{AvpId, Header, Writer, flags, frame_length};

pub const REALM: &str = "ims.example.org";
pub const CSCF: &str = "icscf.ims.example.org";
pub const HSSS: [&str; 2] = ["hss1.ims.example.org", "hss2.ims.example.org"];

pub fn settings() -> Settings {
    let servers = HSSS.map(|host| ServerSettings::new(host, "memory")).into();
    Settings {
        clients: vec![ClientSettings::new("*")],
        pools: vec![PoolSettings::new("east", servers)],
        routes: vec![RouteSettings { pool: Some("east".into()), ..RouteSettings::default() }],
        ..Settings::new("dra.ims.example.org", REALM)
    }
}

pub fn request_header(command: u32, application: u32, id: u32) -> Header {
    Header { flags: flags::REQUEST | flags::PROXIABLE, command, application, hop_by_hop: id, end_to_end: id }
}

/// A CER, or the CEA to `cer`.
pub fn capabilities(host: &str, cer: Option<Header>) -> Vec<u8> {
    let own = Header { flags: flags::REQUEST, command: command::CAPABILITIES_EXCHANGE, ..Header::default() };
    let mut out = Vec::new();
    Writer::message(&mut out, cer.map_or(own, |cer| cer.answer(false)), |avps| {
        if cer.is_some() {
            avps.u32(avp::RESULT_CODE, result::SUCCESS);
        }
        avps.bytes(avp::ORIGIN_HOST, host)
            .bytes(avp::ORIGIN_REALM, REALM)
            .u32(avp::AUTH_APPLICATION_ID, application::RELAY);
    });
    out
}

/// One UAR for each user.
pub fn uars(users: std::ops::Range<u32>) -> Vec<u8> {
    let mut out = Vec::new();
    for user in users {
        Writer::message(&mut out, request_header(command::USER_AUTHORIZATION, application::CX, user), |avps| {
            avps.bytes(avp::SESSION_ID, format!("{CSCF};1700000000;{user}")).application_3gpp(application::CX);
            avps.u32(avp::AUTH_SESSION_STATE, 1).bytes(avp::ORIGIN_HOST, CSCF).bytes(avp::ORIGIN_REALM, REALM);
            avps.bytes(avp::DESTINATION_REALM, REALM).bytes(avp::USER_NAME, format!("user{user}@{REALM}"));
            avps.bytes(avp::PUBLIC_IDENTITY, format!("sip:user{user}@{REALM}"))
                .bytes(AvpId::new(VENDOR_3GPP, 600), REALM);
        });
    }
    out
}

pub fn messages(mut stream: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || stream.split_off(..frame_length(*stream.first_chunk()?, usize::MAX).unwrap()))
}

pub fn write_success(out: &mut Vec<u8>, request: &[u8], host: &str) {
    Writer::message(out, Header::of(request).answer(false), |avps| {
        avps.u32(avp::RESULT_CODE, result::SUCCESS).bytes(avp::ORIGIN_HOST, host).bytes(avp::ORIGIN_REALM, REALM);
    });
}

/// The pool is on the first worker and the CSCF on the last.
pub struct Rig {
    pub workers: Vec<Relay>,
    pub cscf: ConnectionId,
    pub hsss: Vec<ConnectionId>,
    pub now: Time,
    /// Of the HSSs in an exchange. With none their limits stay low, and most requests pass through the queue.
    pub latency: Duration,
    crossing: Batch,
    forwarded: Vec<u8>,
    answers: Vec<u8>,
}

impl Rig {
    pub fn new(settings: Settings, tables: Vec<Arc<Table>>, workers: usize) -> Rig {
        let (plan, now) = (Plan::new(settings, tables, workers), Time::ZERO);
        let start = |worker| Relay::new(plan.clone(), Start { worker, seed: 1, unix_time: Duration::ZERO }, now);
        let mut workers: Vec<Relay> = (0..workers).map(start).collect();
        let remote = SocketAddr::from((Ipv4Addr::LOCALHOST, 3868));
        let link = Link { remote, local_ips: vec![remote.ip()], certified: None };

        let (owner, mut hsss) = (&mut workers[0], Vec::new());
        while let Some(Effect::Dial { server, host }) = owner.poll_effect() {
            let hss = owner.handle_dialled(server, Ok(link.clone()), now).unwrap();
            let cer = Header::of(owner.output(hss));
            owner.handle_written(hss, owner.output(hss).len(), now);
            owner.handle_input(hss, &capabilities(&host, Some(cer)), now);
            hsss.push(hss);
        }
        let front = workers.last_mut().unwrap();
        let cscf = front.handle_accepted(link, now);
        front.handle_input(cscf, &capabilities(CSCF, None), now);
        front.handle_written(cscf, front.output(cscf).len(), now);
        Rig {
            workers,
            cscf,
            hsss,
            now,
            latency: Duration::ZERO,
            crossing: Batch::default(),
            forwarded: Vec::new(),
            answers: Vec::new(),
        }
    }

    pub fn send(&mut self, bytes: &[u8]) {
        let last = self.workers.len() - 1;
        self.workers[last].handle_input(self.cscf, bytes, self.now);
        self.cross(last, 0);
    }

    /// Has the HSSs answer all that they were sent. `answer` is given each request and its HSS's name.
    pub fn serve(&mut self, mut answer: impl FnMut(&mut Vec<u8>, &[u8], &str)) {
        let owner = &mut self.workers[0];
        while self.hsss.iter().any(|&hss| !owner.output(hss).is_empty()) {
            for (&hss, host) in self.hsss.iter().zip(HSSS) {
                self.answers.clear();
                messages(owner.output(hss)).for_each(|request| answer(&mut self.answers, request, host));
                owner.handle_written(hss, owner.output(hss).len(), self.now);
                owner.handle_input(hss, &self.answers, self.now);
            }
        }
        self.cross(0, self.workers.len() - 1);
    }

    /// What the CSCF has been sent since the last call. Time moves on a little.
    pub fn receive(&mut self) -> &[u8] {
        self.now += Duration::from_micros(100);
        for worker in &mut self.workers {
            while worker.poll_writable().is_some() {}
            worker.handle_timeout(self.now);
        }
        let front = self.workers.last_mut().unwrap();
        self.forwarded.clear();
        self.forwarded.extend_from_slice(front.output(self.cscf));
        front.handle_written(self.cscf, self.forwarded.len(), self.now);
        &self.forwarded
    }

    pub fn exchange(&mut self, requests: &[u8]) -> &[u8] {
        self.send(requests);
        self.now += self.latency;
        self.serve(write_success);
        self.receive()
    }

    fn cross(&mut self, from: usize, to: usize) {
        self.crossing.append(self.workers[from].outbox(to));
        self.workers[to].handle_batch(&mut self.crossing, self.now);
    }
}
