//! The HTTP responses of the admin interface.

use std::convert::Infallible;

use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::header::{self, HeaderValue};
use hyper::{Response, StatusCode};
use serde::Serialize;

pub type Reply = Response<BoxBody<Bytes, Infallible>>;

/// Should a peer's text ever reach the page as markup, it can neither run nor fetch anything.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

pub fn stream(status: StatusCode, content_type: &'static str, body: BoxBody<Bytes, Infallible>) -> Reply {
    let mut reply = Response::new(body);
    *reply.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, content_type),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
    ] {
        reply.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    reply
}

pub fn content(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    stream(StatusCode::OK, content_type, Full::new(body.into()).boxed())
}

pub fn text(status: StatusCode, line: impl Into<Bytes>) -> Reply {
    stream(status, "text/plain; charset=utf-8", Full::new(line.into()).boxed())
}

pub fn json(status: StatusCode, value: &impl Serialize) -> Reply {
    stream(status, "application/json", Full::new(json_line(value)).boxed())
}

pub fn error(status: StatusCode, cause: impl ToString) -> Reply {
    json(status, &serde_json::json!({ "error": cause.to_string() }))
}

pub fn json_line(value: &impl Serialize) -> Bytes {
    let mut line = serde_json::to_vec(value).expect("the admin interface's types have only text as keys");
    line.push(b'\n');
    line.into()
}
