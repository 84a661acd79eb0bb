//! What each path of the admin interface does.

use std::sync::Arc;

use http_body_util::BodyExt;
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};

use super::query::{Failure, Query, bad_request};
use super::reply::{self, Reply};
use super::server::Caller;
use super::snapshot::Snapshot;
use super::status::Status;
use super::token::Denial;
use super::trace::{DEFAULT_TRACE, TraceBody};
use super::{Admin, capture, change, metrics};

#[derive(Clone, Copy)]
enum Route {
    Asset { content_type: &'static str, text: &'static str },
    Health,
    Readiness,
    ReadinessForTraffic,
    Metrics,
    Status,
    Trace,
    Capture,
    Refused,
    Reload,
    Drain,
    Restore,
    Reset,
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
            "/readyz/traffic" => Route::ReadinessForTraffic,
            "/metrics" => Route::Metrics,
            "/status" => Route::Status,
            "/trace" => Route::Trace,
            "/capture" => Route::Capture,
            "/refused" => Route::Refused,
            "/reload" => Route::Reload,
            "/drain" => Route::Drain,
            "/restore" => Route::Restore,
            "/reset" => Route::Reset,
            _ => return None,
        })
    }

    fn changes_something(self) -> bool {
        matches!(self, Route::Reload | Route::Drain | Route::Restore | Route::Reset)
    }

    fn needs_token(self) -> bool {
        self.changes_something() || matches!(self, Route::Trace | Route::Capture | Route::Refused)
    }
}

pub async fn answer(admin: Admin, request: Request<()>, caller: Arc<Caller>) -> Reply {
    let Some(route) = Route::of(request.uri().path()) else {
        let paths = "/, /metrics, /healthz, /readyz, /readyz/traffic, /status, /trace, /capture, /refused, \
            /reload, /drain, /restore and /reset";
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
        Route::Health => describe(admin, |_| reply::text(StatusCode::OK, "ok\n")).await,
        Route::Readiness if node.is_ready() => Ok(reply::text(StatusCode::OK, "ready\n")),
        Route::Readiness => Ok(reply::text(StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")),
        Route::ReadinessForTraffic => describe(admin, readiness_for_traffic).await,
        Route::Metrics => describe(admin, scrape).await,
        Route::Status => {
            let clients = query.number("clients")?.unwrap_or(usize::MAX);
            describe(admin, move |now| reply::json(StatusCode::OK, &Status::new(now, clients))).await
        }
        Route::Trace => trace(admin, query, caller),
        Route::Capture => capture::start(node, query, caller).await,
        Route::Refused => capture::refused::show(node, query, caller).await,
        Route::Reload => {
            let is_forced = query.get("force").is_some_and(|value| value == "true" || value == "1");
            tracing::info!(caller = %caller.remote, forced = is_forced, "reload requested");
            let reloaded =
                admin.reload(is_forced).await.map_err(|cause| Failure(StatusCode::UNPROCESSABLE_ENTITY, cause))?;
            Ok(reply::json(StatusCode::OK, &reloaded))
        }
        Route::Drain => change::set_draining(node, query, caller, true),
        Route::Restore => change::set_draining(node, query, caller, false),
        Route::Reset => change::reset(node, query, caller).await,
    }
}

/// Prometheus would take a sum that lacks a worker for a restart, and count the other workers' failures again.
fn scrape(snapshot: &Snapshot) -> Reply {
    match snapshot.has_all_workers() {
        true => reply::content(metrics::CONTENT_TYPE, metrics::render(snapshot)),
        false => reply::text(StatusCode::SERVICE_UNAVAILABLE, "shutting down\n"),
    }
}

fn readiness_for_traffic(snapshot: &Snapshot) -> Reply {
    match &snapshot.find_obstacles()[..] {
        [] => reply::text(StatusCode::OK, "ready\n"),
        obstacles => reply::text(StatusCode::SERVICE_UNAVAILABLE, obstacles.join("\n") + "\n"),
    }
}

/// Renders off the control thread, which also accepts Diameter connections.
async fn describe(admin: &Admin, render: impl FnOnce(&Snapshot) -> Reply + Send + 'static) -> Result<Reply, Failure> {
    let unavailable = |cause: &str| Failure(StatusCode::SERVICE_UNAVAILABLE, cause.into());
    admin.0.camera.describe(&admin.0, render).await.ok_or_else(|| unavailable("a worker does not respond"))
}

fn trace(admin: &Admin, query: Query, caller: &Caller) -> Result<Reply, Failure> {
    let identity = query.required("identity")?;
    let duration = query.duration(DEFAULT_TRACE)?;
    let events = admin.0.node.trace(&identity).map_err(bad_request)?;
    // More people read the log than hold the token, so the identity stays out of it.
    tracing::info!(seconds = duration.as_secs(), caller = %caller.remote, "tracing a subscriber");
    Ok(reply::stream(StatusCode::OK, "application/x-ndjson", TraceBody::new(events, duration).boxed()))
}
