//! What is valid, but unlikely to be meant. These are warnings, since such files load in earlier releases.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Range;
use std::time::SystemTime;

use super::problem::Problem;
use super::{AdminSection, schema};
use crate::net::Settings;
use crate::net::transport::{Address, Scheme};
use crate::relay::{self, ClientSettings};
use crate::routing::RouteSettings;
use crate::wire::codes::application;
use crate::wire::name;

/// Where the entries stand in the file, in the order of the settings.
pub(super) struct Places {
    clients: Vec<Range<usize>>,
    routes: Vec<Range<usize>>,
    listeners: Vec<Range<usize>>,
    tls: Option<Range<usize>>,
}

impl Places {
    pub fn of(file: &schema::File) -> Places {
        Places {
            clients: file.client.iter().map(|client| client.host.span()).collect(),
            routes: file.route.iter().map(|route| route.realm.span()).collect(),
            listeners: file.listen.iter().map(|listen| listen.address.span()).collect(),
            tls: file.tls.as_ref().map(toml::Spanned::span),
        }
    }
}

pub(super) fn find(settings: &Settings, admin: Option<&AdminSection>, places: &Places) -> Vec<Problem> {
    let relay = &settings.relay;
    let lacks = [
        (relay.clients.is_empty(), "there is no [[client]], so every CSCF is refused with 3010"),
        (relay.routes.is_empty(), "there is no [[route]], so only requests that name a peer are relayed"),
    ];
    let mut doubts = Vec::from_iter(lacks.into_iter().filter(|lack| lack.0).map(|lack| Problem::general(lack.1)));
    doubts.extend(dotted_twins(relay).into_iter().map(Problem::general));
    for (places, found) in [
        (&places.clients, shadowed_clients(&relay.clients)),
        (&places.routes, shadowed_routes(&relay.routes)),
        (&places.routes, routes_for_relay(&relay.routes)),
        (&places.listeners, clashing_ports(settings, admin)),
    ] {
        doubts.extend(found.into_iter().map(|(index, message)| Problem::within(Some(places[index].clone()), message)));
    }
    let certificates = settings.tls.iter().flat_map(|tls| tls.certificates().warnings(&relay.host, SystemTime::now()));
    doubts.extend(certificates.map(|message| Problem::within(places.tls.clone(), message)));
    doubts
}

/// The same name twice is an error, which a final dot on one of them slips past.
fn dotted_twins(relay: &relay::Settings) -> Vec<String> {
    let own = || relay.servers().chain(&relay.instances).map(|server| &server.host).chain([&relay.host]);
    let known: HashMap<_, _> = own().map(|host| (name::canonical(host), host)).collect();
    let hosts = own().chain(relay.clients.iter().map(|client| &client.host)).filter(|host| !name::is_wildcard(host));
    let twin = |host: &String| {
        let other = known.get(&name::canonical(host)).filter(|other| !other.eq_ignore_ascii_case(host))?;
        Some(format!("{host:?} and {other:?} are one name, since a final dot is ignored; give each its own"))
    };
    hosts.filter_map(twin).collect()
}

/// Whether every name that `narrow` matches is also one of `wide`'s.
fn covers(wide: &str, narrow: &str) -> bool {
    name::matches(wide, narrow.as_bytes())
}

fn shadowed_clients(clients: &[ClientSettings]) -> Vec<(usize, String)> {
    // Files with many thousands of clients name them one by one, so only the patterns are searched.
    let (mut patterns, mut by_name) = (Vec::<&ClientSettings>::new(), HashMap::<_, Vec<_>>::new());
    let mut found = Vec::new();
    for (index, client) in clients.iter().enumerate() {
        let namesakes = by_name.entry(name::canonical(&client.host)).or_default();
        let earlier = || patterns.iter().chain(&*namesakes).filter(|other| covers(&other.host, &client.host));
        let taker = |network| earlier().find(|other| other.from.iter().any(|own| own.contains(network)));
        let by_networks = || client.from.iter().map(taker).reduce(|all, next| all.and(next)).flatten();
        if let Some(other) = earlier().find(|other| other.from.is_empty()).or_else(by_networks) {
            let cause = format!("the earlier one for {:?} takes its peers, and the first match wins", other.host);
            found.push((index, format!("this [[client]] is never used: {cause}; move it up")));
        }
        if name::is_wildcard(&client.host) { &mut patterns } else { namesakes }.push(client);
    }
    found
}

/// Only a route with the same realm can be in the way, since a closer realm wins wherever it stands.
fn shadowed_routes(routes: &[RouteSettings]) -> Vec<(usize, String)> {
    let realms: Vec<_> = routes.iter().map(|route| route.realm.as_deref().map(name::canonical)).collect();
    let is_shadowed = |&index: &usize| {
        let route = &routes[index];
        let earlier = Vec::from_iter((0..index).filter(|&at| realms[at] == realms[index]).map(|at| &routes[at]));
        let senders = || route.clients.iter().map(String::as_str).chain(route.clients.is_empty().then_some("*"));
        let is_taken = |takes: &dyn Fn(&RouteSettings) -> bool| {
            senders().all(|sender| earlier.iter().any(|other| takes(other) && other.serves(sender.as_bytes())))
        };
        match &route.applications {
            Some(ids) => ids.iter().all(|&id| is_taken(&|other| other.takes(id))),
            None => is_taken(&|other| other.applications.is_none()),
        }
    };
    let message = "this [[route]] is never used: earlier ones for the same realm take all its requests; move it up";
    (0..routes.len()).filter(is_shadowed).map(|index| (index, message.into())).collect()
}

/// In capabilities it stands for all applications (RFC 6733 §2.4), but a route compares it with the request's.
fn routes_for_relay(routes: &[RouteSettings]) -> Vec<(usize, String)> {
    let names_it = |&index: &usize| routes[index].applications.iter().flatten().any(|&id| id == application::RELAY);
    let message = r#"no request has the application "relay"; leave `applications` out to take all"#;
    (0..routes.len()).filter(names_it).map(|index| (index, message.into())).collect()
}

fn clashing_ports(settings: &Settings, admin: Option<&AdminSection>) -> Vec<(usize, String)> {
    let mut found = Vec::new();
    let mut dialled: Vec<_> = settings.dial.iter().collect();
    dialled.sort_by_key(|(name, _)| *name);
    for (index, own) in settings.listeners.iter().map(|listener| &listener.address).enumerate() {
        let is_sctp = own.scheme() == Scheme::Sctp;
        let shares_port = |other: &Address| other.port() == own.port() && is_sctp == (other.scheme() == Scheme::Sctp);
        let overlaps = |theirs: &str| own.hosts().iter().any(|host| takes(host, theirs) || takes(theirs, host));
        let earlier = settings.listeners[..index].iter().map(|listener| &listener.address);
        let listeners = earlier.filter(|other| shares_port(other) && other.hosts().iter().any(|host| overlaps(host)));
        let page = admin.map(|admin| admin.address).filter(|address| !is_sctp && address.port() == own.port());
        let page = page.filter(|address| overlaps(&address.ip().to_string())).map(|_| "[admin]".to_string());
        for rival in listeners.map(ToString::to_string).chain(page).filter(|_| own.port() != 0) {
            found.push((index, format!("{rival} has this port too, so the relay cannot start; change one")));
        }
        let is_here = |theirs: &String| {
            let is_loopback = theirs == "localhost" || theirs.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
            own.hosts().iter().any(|host| host == theirs || is_loopback && takes(host, theirs))
        };
        for (name, _) in
            dialled.iter().filter(|(_, to)| shares_port(&to.address) && to.address.hosts().iter().any(is_here))
        {
            found.push((index, format!("{name} has this address too, so the relay would dial itself")));
        }
    }
    found
}

/// Whether a socket that is bound to `bound` gets the connections to `host`. On Linux `::` takes IPv4 too.
fn takes(bound: &str, host: &str) -> bool {
    let ip = |text: &str| if text == "localhost" { Ok(IpAddr::from([127, 0, 0, 1])) } else { text.parse::<IpAddr>() };
    match (ip(bound), ip(host)) {
        (Ok(bound), Ok(host)) => bound == host || bound.is_unspecified() && (bound.is_ipv6() || host.is_ipv4()),
        (Ok(bound), Err(_)) => bound.is_unspecified(),
        (Err(_), _) => bound.eq_ignore_ascii_case(host),
    }
}
