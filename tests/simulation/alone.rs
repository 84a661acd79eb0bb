//! CSCFs that are connected straight to the HSSs, with no relay between them.

use diagate::internals::sim::hss::{self, Hss};
use diagate::internals::sim::load::{self, Load, Report};
use diagate::internals::sim::{ConnectionId, Model, Side};
use diagate::internals::time::Time;

/// Each registration takes one of the servers, at random. Bytes take no time.
pub fn alone(hss: &hss::Settings, load: load::Settings, seed: u64) -> Report {
    let (servers, endpoints) = (hss.servers, load.clients * hss.servers);
    let mut load = Load::new(load::Settings { relays: servers, seed, ..load }, Time::ZERO);
    let (mut hss, mut now) = (Hss::new(&hss::Settings { seed: !seed, ..hss.clone() }), Time::ZERO);
    // A connection has the same id at both ends.
    for endpoint in 0..endpoints {
        load.handle_connected(endpoint, Side::Dialled, Vec::new());
        hss.handle_connected(endpoint % servers, Side::Accepted, Vec::new());
    }
    while !load.is_finished() {
        if carry(&mut load, &mut hss, now).is_none() && carry(&mut hss, &mut load, now).is_none() {
            now = now.max(load.poll_deadline().min(hss.poll_deadline()));
            load.handle_timeout(now);
            hss.handle_timeout(now);
        }
    }
    load.report().expect("the CSCFs connect")
}

fn carry(from: &mut impl Model, to: &mut impl Model, now: Time) -> Option<ConnectionId> {
    let id = from.connections().poll_writable()?;
    let connection = &mut from.connections()[id];
    let ended = to.handle_input(id, connection.output(), now).is_err();
    connection.handle_written(connection.output().len());
    if ended {
        from.handle_closed(id, now);
        to.handle_closed(id, now);
    }
    Some(id)
}
