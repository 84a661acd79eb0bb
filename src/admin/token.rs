//! The bearer token (RFC 6750) that guards the calls which change something or reveal subscribers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use subtle::ConstantTimeEq;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("this call is switched off, because the relay has no token: set token_file under [admin] and send SIGHUP")]
    NotConfigured,
    #[error("this call needs the relay's admin token, as `Authorization: Bearer TOKEN`")]
    Missing,
    #[error("that is not the relay's admin token (a changed token counts only after a reload)")]
    Wrong,
}

pub struct Gate {
    token: Mutex<Option<String>>,
    denied: AtomicU64,
}

impl Gate {
    pub fn new(token: Option<String>) -> Gate {
        Gate { token: Mutex::new(token), denied: AtomicU64::new(0) }
    }

    pub fn set_token(&self, token: Option<String>) {
        *self.token.lock().unwrap_or_else(PoisonError::into_inner) = token;
    }

    pub fn denied(&self) -> u64 {
        self.denied.load(Ordering::Relaxed)
    }

    /// `authorization` is the value of that header.
    pub fn check(&self, authorization: Option<&[u8]>) -> Result<(), Denial> {
        let token = self.token.lock().unwrap_or_else(PoisonError::into_inner);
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
    fn only_the_whole_token_opens_the_gate() {
        let gate = Gate::new(Some("sesame".into()));
        assert_eq!(gate.check(Some(b"Bearer sesame")), Ok(()));
        assert_eq!(gate.check(Some(b"bearer  sesame")), Ok(()));
        for wrong in ["Bearer sesam", "Bearer sesame!", "Bearer SESAME", "Bearer "] {
            assert_eq!(gate.check(Some(wrong.as_bytes())), Err(Denial::Wrong), "{wrong}");
        }
        assert_eq!(gate.check(Some(b"sesame")), Err(Denial::Missing));
        assert_eq!(gate.check(None), Err(Denial::Missing));
        assert_eq!(gate.denied(), 6);
    }

    #[test]
    fn without_a_token_nothing_does() {
        for token in [None, Some(String::new())] {
            assert_eq!(Gate::new(token).check(Some(b"Bearer ")), Err(Denial::NotConfigured));
        }
    }
}
