//! Following another agent's redirects, and caching them (RFC 6733 §6.1.8, §6.12 to §6.14).

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::quality::RandomState;

use super::ServerId;
use crate::time::Time;
use crate::wire::Avps;
use crate::wire::codes::avp;

/// Per generation; there are two.
const MAX_ENTRIES: usize = 1 << 16;

const ALL_SESSION: u32 = 1;
const ALL_REALM: u32 = 2;
const REALM_AND_APPLICATION: u32 = 3;
const ALL_APPLICATION: u32 = 4;
const ALL_HOST: u32 = 5;
const ALL_USER: u32 = 6;
/// §6.13
const PRECEDENCE: [u32; 6] = [ALL_SESSION, ALL_USER, REALM_AND_APPLICATION, ALL_REALM, ALL_APPLICATION, ALL_HOST];

/// A few servers in order, with no allocation.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ServerList {
    servers: [ServerId; ServerList::CAPACITY],
    len: u8,
}

impl ServerList {
    pub const CAPACITY: usize = 4;

    #[inline]
    pub fn as_slice(&self) -> &[ServerId] {
        &self.servers[..usize::from(self.len)]
    }

    /// Does nothing when it is full or has the server.
    #[inline]
    pub fn push(&mut self, server: ServerId) {
        if !self.as_slice().contains(&server)
            && let Some(slot) = self.servers.get_mut(usize::from(self.len))
        {
            *slot = server;
            self.len += 1;
        }
    }
}

impl FromIterator<ServerId> for ServerList {
    fn from_iter<I: IntoIterator<Item = ServerId>>(servers: I) -> ServerList {
        let mut list = ServerList::default();
        servers.into_iter().take(ServerList::CAPACITY).for_each(|server| list.push(server));
        list
    }
}

impl IntoIterator for ServerList {
    type Item = ServerId;
    type IntoIter = std::iter::Take<std::array::IntoIter<ServerId, { ServerList::CAPACITY }>>;

    fn into_iter(self) -> Self::IntoIter {
        self.servers.into_iter().take(self.len.into())
    }
}

/// A 3006 answer.
#[derive(Clone, Copy, Debug)]
pub struct Redirect {
    /// Those of its hosts that are configured.
    pub servers: ServerList,
    usage: u32,
    cache_time: Duration,
}

impl Redirect {
    pub fn parse<Found: Iterator<Item = ServerId>>(answer: &[u8], configured: impl Fn(&[u8]) -> Found) -> Redirect {
        let avps = Avps::of(answer);
        let number = |id| avps.get(id).and_then(|found| found.u32()).unwrap_or(0);
        Redirect {
            servers: avps.clone().every(avp::REDIRECT_HOST).flat_map(|uri| configured(uri_host(uri.data))).collect(),
            usage: number(avp::REDIRECT_HOST_USAGE),
            cache_time: Duration::from_secs(number(avp::REDIRECT_MAX_CACHE_TIME).into()),
        }
    }
}

/// The FQDN of a DiameterURI. A bare name, which some agents send, is its own.
pub fn uri_host(uri: &[u8]) -> &[u8] {
    let rest = memchr::memmem::find(uri, b"://").map_or(uri, |at| &uri[at + 3..]);
    &rest[..memchr::memchr2(b':', b';', rest).unwrap_or(rest.len())]
}

/// All that a cached redirect can be keyed by.
#[derive(Clone, Copy, Debug)]
pub struct RedirectKeys<'a> {
    pub session: Option<&'a [u8]>,
    pub user: Option<&'a [u8]>,
    pub realm: &'a [u8],
    pub application: u32,
    /// Where the request would go.
    pub server: Option<ServerId>,
}

/// When the newer generation is full, the older one is dropped.
#[derive(Debug, Default)]
pub struct RedirectCache {
    generations: [HashMap<u64, (ServerList, Time), RandomState>; 2],
    hasher: RandomState,
    /// A bit for each usage that was ever stored.
    usages: u8,
}

impl RedirectCache {
    #[inline]
    pub fn is_unused(&self) -> bool {
        self.usages == 0
    }

    pub fn insert(&mut self, keys: RedirectKeys, redirect: &Redirect, now: Time) {
        let Some(key) = self.key(redirect.usage, keys).filter(|_| !redirect.cache_time.is_zero()) else { return };
        if self.generations[0].len() >= MAX_ENTRIES {
            self.generations.swap(0, 1);
            self.generations[0].clear();
        }
        self.generations[1].remove(&key);
        self.generations[0].insert(key, (redirect.servers, now + redirect.cache_time));
        self.usages |= 1 << redirect.usage;
    }

    pub fn get(&self, keys: RedirectKeys, now: Time) -> Option<ServerList> {
        let in_use = PRECEDENCE.into_iter().filter(|usage| self.usages & 1 << usage != 0);
        let mut entries = in_use.filter_map(|usage| {
            let key = self.key(usage, keys)?;
            self.generations.iter().find_map(|generation| generation.get(&key))
        });
        entries.find(|(_, expires)| now < *expires).map(|(servers, _)| *servers)
    }

    /// Drops every entry that would apply to this request.
    pub fn remove(&mut self, keys: RedirectKeys) {
        for key in PRECEDENCE.map(|usage| self.key(usage, keys)).into_iter().flatten() {
            for generation in &mut self.generations {
                generation.remove(&key);
            }
        }
    }

    fn key(&self, usage: u32, keys: RedirectKeys) -> Option<u64> {
        let (name, number) = match usage {
            ALL_SESSION => (keys.session?, 0),
            ALL_USER => (keys.user?, 0),
            REALM_AND_APPLICATION => (keys.realm, keys.application),
            ALL_REALM => (keys.realm, 0),
            ALL_APPLICATION => (&[][..], keys.application),
            ALL_HOST => (&[][..], keys.server?.0),
            _ => return None,
        };
        Some(self.hasher.hash_one((usage, name, number)))
    }
}
