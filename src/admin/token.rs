//! The bearer token (RFC 6750) that guards the calls which change something or reveal subscribers.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use subtle::ConstantTimeEq;

use crate::lock::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("this call is switched off, because the relay has no token: set token_file under [admin] and send SIGHUP")]
    NotConfigured,
    #[error("this call needs the relay's admin token, as `Authorization: Bearer TOKEN`")]
    Missing,
    #[error("that is not the relay's admin token (a changed token counts only after a reload)")]
    Wrong,
}

pub struct Guard {
    token: Mutex<Option<String>>,
    denied: AtomicU64,
}

impl Guard {
    pub fn new(token: Option<String>) -> Guard {
        Guard { token: Mutex::new(token), denied: AtomicU64::new(0) }
    }

    pub fn set_token(&self, token: Option<String>) {
        *lock(&self.token) = token;
    }

    pub fn denied(&self) -> u64 {
        self.denied.load(Ordering::Relaxed)
    }

    /// `authorization` is the value of that header.
    pub fn check(&self, authorization: Option<&[u8]>) -> Result<(), Denial> {
        let token = lock(&self.token);
        let denial = match (token.as_deref(), authorization.and_then(bearer)) {
            (None | Some(""), _) => Denial::NotConfigured,
            (_, None) => Denial::Missing,
            (Some(token), Some(offered)) if bool::from(token.as_bytes().ct_eq(offered)) => return Ok(()),
            _ => Denial::Wrong,
        };
        self.denied.fetch_add(1, Ordering::Relaxed);
        Err(denial)
    }
}

fn bearer(authorization: &[u8]) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"Bearer ";
    let (scheme, token) = authorization.split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then(|| token.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_token_is_accepted() {
        let guard = Guard::new(Some("sesame".into()));
        assert_eq!(guard.check(Some(b"Bearer sesame")), Ok(()));
        assert_eq!(guard.check(Some(b"bearer  sesame")), Ok(()));
        for wrong in ["Bearer sesam", "Bearer sesame!", "Bearer SESAME", "Bearer "] {
            assert_eq!(guard.check(Some(wrong.as_bytes())), Err(Denial::Wrong), "{wrong}");
        }
        assert_eq!(guard.check(Some(b"sesame")), Err(Denial::Missing));
        assert_eq!(guard.check(None), Err(Denial::Missing));
        assert_eq!(guard.denied(), 6);
    }

    #[test]
    fn without_a_token_nothing_does() {
        for token in [None, Some(String::new())] {
            assert_eq!(Guard::new(token).check(Some(b"Bearer ")), Err(Denial::NotConfigured));
        }
    }
}
