//! The arguments of a call, and what is said when they will not do.

use std::time::Duration;

use hyper::StatusCode;

use super::trace::LONGEST_TRACE;

/// A call that failed, and why.
pub struct Failure(pub StatusCode, pub String);

pub fn bad_request(cause: impl ToString) -> Failure {
    Failure(StatusCode::BAD_REQUEST, cause.to_string())
}

#[derive(Clone, Copy)]
pub struct Query<'a>(pub &'a str);

impl Query<'_> {
    /// A `+` stays a `+`: telephone numbers begin with one, and no value here holds a space.
    pub fn get(self, name: &str) -> Option<String> {
        let value = self.0.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
        Some(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned())
    }

    pub fn required(self, name: &str) -> Result<String, Failure> {
        self.get(name).filter(|value| !value.is_empty()).ok_or_else(|| bad_request(format!("this call needs ?{name}=")))
    }

    pub fn number(self, name: &str) -> Result<Option<usize>, Failure> {
        let parsed = self.get(name).map(|value| value.parse()).transpose();
        parsed.map_err(|_| bad_request(format!("{name} must be a whole number")))
    }

    /// For a call that would do too much if a misspelt argument were ignored.
    pub fn allow_only(self, names: &[&str]) -> Result<(), Failure> {
        let mut given = self.0.split('&').filter(|pair| !pair.is_empty());
        match given.find(|pair| pair.split_once('=').is_none_or(|(name, _)| !names.contains(&name))) {
            Some(pair) => Err(bad_request(format!("{pair:?} is unknown; this call takes {}=", names.join("=, ")))),
            None => Ok(()),
        }
    }

    /// For how long a reply is to stream.
    pub fn duration(self, default: Duration) -> Result<Duration, Failure> {
        let duration = self.number("seconds")?.map_or(default, |seconds| Duration::from_secs(seconds as u64));
        if duration.is_zero() || duration > LONGEST_TRACE {
            return Err(bad_request(format!("this call lasts from 1 to {} seconds", LONGEST_TRACE.as_secs())));
        }
        Ok(duration)
    }
}
