//! The route table: realm first, then application (RFC 6733 §2.7).

use super::RouteSettings;
use crate::wire::name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoute {
    Realm,
    /// The realm is known, but not for this application.
    Application,
}

/// The index of the route that describes the realm most closely and takes the application; of equals, the first.
/// Only routes that are `open` to the request count.
#[inline(always)]
pub fn find_route(
    routes: &[RouteSettings],
    realm: &[u8],
    application: u32,
    open: impl Fn(usize, &RouteSettings) -> bool,
) -> Result<usize, NoRoute> {
    let (mut best, mut best_precision) = (Err(NoRoute::Realm), 0);
    for (index, route) in routes.iter().enumerate() {
        if !route.covers(realm) || !open(index, route) {
            continue;
        }
        let precision = route.realm.as_deref().map_or(1, name::precision);
        if !route.takes(application) {
            best = best.or(Err(NoRoute::Application));
        } else if precision == usize::MAX {
            return Ok(index);
        } else if precision > best_precision {
            (best, best_precision) = (Ok(index), precision);
        }
    }
    best
}

impl RouteSettings {
    #[inline]
    pub fn covers(&self, realm: &[u8]) -> bool {
        self.realm.as_ref().is_none_or(|own| name::matches(own, realm))
    }

    #[inline]
    pub fn takes(&self, application: u32) -> bool {
        self.applications.as_ref().is_none_or(|ids| ids.contains(&application))
    }

    /// `sender` is the name of the connected peer.
    #[inline]
    pub fn serves(&self, sender: &[u8]) -> bool {
        self.clients.is_empty() || self.clients.iter().any(|pattern| name::matches(pattern, sender))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(realm: Option<&str>, application: u32) -> RouteSettings {
        RouteSettings {
            realm: realm.map(String::from),
            applications: Some(vec![application]),
            ..RouteSettings::default()
        }
    }

    fn find(routes: &[RouteSettings], realm: &str, application: u32) -> Result<usize, NoRoute> {
        find_route(routes, realm.as_bytes(), application, |_, _| true)
    }

    #[test]
    fn a_named_realm_comes_before_the_default_whatever_their_order() {
        let routes = [route(None, 1), route(Some("ims.example"), 1), route(Some("ims.example"), 2)];
        assert_eq!(find(&routes, "IMS.example", 1), Ok(1));
        assert_eq!(find(&routes, "ims.example", 2), Ok(2));
        assert_eq!(find(&routes, "other", 1), Ok(0));
        assert_eq!(find(&routes, "ims.example", 3), Err(NoRoute::Application));
        assert_eq!(find(&routes[1..], "other", 1), Err(NoRoute::Realm));
    }

    #[test]
    fn a_pattern_comes_between_them_and_the_longest_first() {
        let routes = [None, Some("*.org"), Some("*.b.org"), Some("*.b.org"), Some("a.b.org")].map(|r| route(r, 1));
        let found = ["a.b.org.", "c.b.org", "b.org", "org"].map(|realm| find(&routes, realm, 1));
        assert_eq!(found, [Ok(4), Ok(2), Ok(1), Ok(0)]);
    }
}
