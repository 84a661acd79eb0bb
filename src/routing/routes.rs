//! The route table: realm first, then application (RFC 6733 §2.7).

use super::RouteSettings;
use crate::wire::same_identity;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoute {
    Realm,
    /// The realm is known, but not for this application.
    Application,
}

/// The index of the first route that names the realm and takes the application, or else of the first for any realm.
#[inline]
pub fn find_route(routes: &[RouteSettings], realm: &[u8], application: u32) -> Result<usize, NoRoute> {
    let mut fallback = Err(NoRoute::Realm);
    for (index, route) in routes.iter().enumerate().filter(|(_, route)| route.covers(realm)) {
        let takes_it = route.applications.as_ref().is_none_or(|ids| ids.contains(&application));
        if takes_it && route.realm.is_some() {
            return Ok(index);
        }
        fallback = fallback.or(if takes_it { Ok(index) } else { Err(NoRoute::Application) });
    }
    fallback
}

impl RouteSettings {
    #[inline]
    pub fn covers(&self, realm: &[u8]) -> bool {
        self.realm.as_ref().is_none_or(|own| same_identity(own.as_bytes(), realm))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_named_realm_comes_before_the_default_whatever_their_order() {
        let route = |realm: Option<&str>, application| RouteSettings {
            realm: realm.map(String::from),
            applications: Some(vec![application]),
            ..RouteSettings::default()
        };
        let routes = [route(None, 1), route(Some("ims.example"), 1), route(Some("ims.example"), 2)];
        assert_eq!(find_route(&routes, b"IMS.example", 1), Ok(1));
        assert_eq!(find_route(&routes, b"ims.example", 2), Ok(2));
        assert_eq!(find_route(&routes, b"other", 1), Ok(0));
        assert_eq!(find_route(&routes, b"ims.example", 3), Err(NoRoute::Application));
        assert_eq!(find_route(&routes[1..], b"other", 1), Err(NoRoute::Realm));
    }
}
