//! What each path of the admin interface does.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::BodyExt;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};
use serde_json::json;

use super::reply::{self, Reply};
use super::server::Caller;
use super::snapshot::Snapshot;
use super::status::Status;
use super::token::Denial;
use super::trace::{DEFAULT_TRACE, LONGEST_TRACE, TraceBody};
use super::{Admin, metrics};

#[derive(Clone, Copy)]
enum Route {
    Asset { content_type: &'static str, text: &'static str },
    Health,
    Readiness,
    Metrics,
    Status,
    Trace,
    Reload,
    Drain,
    Restore,
}

impl Route {
    fn of(path: &str) -> Option<Route> {
        let asset = |content_type, text| Route::Asset { content_type, text };
        Some(match path {
            "/" => asset("text/html; charset=utf-8", include_str!("page/index.html")),
            "/page.css" => asset("text/css; charset=utf-8", include_str!("page/page.css")),
            "/page.js" => asset("text/javascript; charset=utf-8", include_str!("page/page.js")),
            "/icon.svg" => asset("image/svg+xml", include_str!("page/icon.svg")),
            "/healthz" => Route::Health,
            "/readyz" => Route::Readiness,
            "/metrics" => Route::Metrics,
            "/status" => Route::Status,
            "/trace" => Route::Trace,
            "/reload" => Route::Reload,
            "/drain" => Route::Drain,
            "/restore" => Route::Restore,
            _ => return None,
        })
    }

    fn changes_something(self) -> bool {
        matches!(self, Route::Reload | Route::Drain | Route::Restore)
    }

    fn needs_token(self) -> bool {
        self.changes_something() || matches!(self, Route::Trace)
    }
}

/// A call that failed, and why.
struct Failure(StatusCode, String);

fn bad_request(cause: impl ToString) -> Failure {
    Failure(StatusCode::BAD_REQUEST, cause.to_string())
}

pub async fn answer(admin: Admin, request: Request<()>, caller: Arc<Caller>) -> Reply {
    let Some(route) = Route::of(request.uri().path()) else {
        let paths = "/, /metrics, /healthz, /readyz, /status, /trace, /reload, /drain and /restore";
        return reply::error(StatusCode::NOT_FOUND, format!("no such path: there are {paths}"));
    };
    let (allowed, methods) = match route.changes_something() {
        true => (request.method() == Method::POST, "POST"),
        false => (matches!(*request.method(), Method::GET | Method::HEAD), "GET, HEAD"),
    };
    if !allowed {
        let mut reply = reply::error(StatusCode::METHOD_NOT_ALLOWED, format!("this path takes only {methods}"));
        reply.headers_mut().insert(header::ALLOW, HeaderValue::from_static(methods));
        return reply;
    }
    if route.needs_token() {
        match admin.0.guard.check(request.headers().get(header::AUTHORIZATION).map(HeaderValue::as_bytes)) {
            Ok(()) => caller.trust(),
            Err(denial) => return deny(denial),
        }
    }
    let query = Query(request.uri().query().unwrap_or_default());
    let outcome = carry_out(&admin, route, query, &caller).await;
    outcome.unwrap_or_else(|Failure(status, cause)| reply::error(status, cause))
}

fn deny(denial: Denial) -> Reply {
    if denial == Denial::NotConfigured {
        return reply::error(StatusCode::FORBIDDEN, denial);
    }
    let mut reply = reply::error(StatusCode::UNAUTHORIZED, denial);
    reply.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    reply
}

async fn carry_out(admin: &Admin, route: Route, query: Query<'_>, caller: &Caller) -> Result<Reply, Failure> {
    let node = &admin.0.node;
    match route {
        Route::Asset { content_type, text } => Ok(reply::content(content_type, text)),
        // A worker that is stuck gives no snapshot. One that has finished its shutdown is not ill.
        Route::Health if node.is_ready() && !node.is_alive() => {
            Ok(reply::text(StatusCode::SERVICE_UNAVAILABLE, "a worker has stopped\n"))
        }
        Route::Health => describe(admin, |_| reply::text(StatusCode::OK, "ok\n")).await,
        Route::Readiness if node.is_ready() => Ok(reply::text(StatusCode::OK, "ready\n")),
        Route::Readiness => Ok(reply::text(StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")),
        Route::Metrics => describe(admin, |now| reply::content(metrics::CONTENT_TYPE, metrics::render(now))).await,
        Route::Status => {
            let clients = query.number("clients")?.unwrap_or(usize::MAX);
            describe(admin, move |now| reply::json(StatusCode::OK, &Status::new(now, clients))).await
        }
        Route::Trace => trace(admin, query, caller),
        Route::Reload => {
            tracing::info!(caller = %caller.remote, "reload requested");
            let reloaded = admin.reload().await.map_err(|cause| Failure(StatusCode::UNPROCESSABLE_ENTITY, cause))?;
            Ok(reply::json(StatusCode::OK, &reloaded))
        }
        Route::Drain | Route::Restore => {
            let (server, draining) = (query.required("server")?, matches!(route, Route::Drain));
            node.set_draining(&server, draining).map_err(|cause| {
                let settings = node.settings();
                let known: Vec<_> = settings.relay.servers().map(|server| server.name()).collect();
                Failure(StatusCode::NOT_FOUND, format!("{cause}; the pools have: {}", known.join(", ")))
            })?;
            let change = if draining { "drained" } else { "restored" };
            tracing::info!(server, caller = %caller.remote, "server {change} by command");
            Ok(reply::json(StatusCode::OK, &json!({ "server": server, "draining": draining })))
        }
    }
}

/// Renders off the control thread, which also accepts Diameter connections.
async fn describe(admin: &Admin, render: impl FnOnce(&Snapshot) -> Reply + Send + 'static) -> Result<Reply, Failure> {
    let unavailable = |cause: &str| Failure(StatusCode::SERVICE_UNAVAILABLE, cause.into());
    admin.0.camera.describe(&admin.0, render).await.ok_or_else(|| unavailable("a worker does not respond"))
}

fn trace(admin: &Admin, query: Query, caller: &Caller) -> Result<Reply, Failure> {
    let identity = query.required("identity")?;
    let duration = query.number("seconds")?.map_or(DEFAULT_TRACE, |seconds| Duration::from_secs(seconds as u64));
    if duration.is_zero() || duration > LONGEST_TRACE {
        return Err(bad_request(format!("a trace lasts from 1 to {} seconds", LONGEST_TRACE.as_secs())));
    }
    let events = admin.0.node.trace(&identity).map_err(bad_request)?;
    // More people read the log than hold the token, so the identity stays out of it.
    tracing::info!(seconds = duration.as_secs(), caller = %caller.remote, "tracing a subscriber");
    Ok(reply::stream(StatusCode::OK, "application/x-ndjson", TraceBody::new(events, duration).boxed()))
}

#[derive(Clone, Copy)]
struct Query<'a>(&'a str);

impl Query<'_> {
    /// A `+` stays a `+`: telephone numbers begin with one, and no value here holds a space.
    fn get(self, name: &str) -> Option<String> {
        let value = self.0.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
        Some(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned())
    }

    fn required(self, name: &str) -> Result<String, Failure> {
        self.get(name).filter(|value| !value.is_empty()).ok_or_else(|| bad_request(format!("this call needs ?{name}=")))
    }

    fn number(self, name: &str) -> Result<Option<usize>, Failure> {
        let parsed = self.get(name).map(|value| value.parse()).transpose();
        parsed.map_err(|_| bad_request(format!("{name} must be a whole number")))
    }
}
