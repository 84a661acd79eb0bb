//! The calls that change how peers are used: drain, restore and reset.

use hyper::StatusCode;
use serde_json::json;

use super::query::{Failure, Query, bad_request};
use super::reply::{self, Reply};
use super::server::Caller;
use crate::net::Node;

pub fn set_draining(node: &Node, query: Query, caller: &Caller, draining: bool) -> Result<Reply, Failure> {
    let settings = node.settings();
    let (pools, change) = (&settings.relay.pools, if draining { "drained" } else { "restored" });
    let pool_names = || pools.iter().map(|pool| pool.name.as_str()).collect::<Vec<_>>().join(", ");
    let apply = |server: &str| {
        node.set_draining(server, draining).map_err(|cause| {
            let known = settings.relay.servers().map(|server| server.name()).collect::<Vec<_>>().join(", ");
            Failure(StatusCode::NOT_FOUND, format!("{cause}; the pools have: {known}; the pools are: {}", pool_names()))
        })?;
        tracing::info!(server, caller = %caller.remote, "server {change} by command");
        Ok(())
    };
    let done = match (query.get("server"), query.get("pool")) {
        (Some(server), None) if !server.is_empty() => {
            apply(&server)?;
            json!({ "server": server, "draining": draining })
        }
        (None, Some(name)) => {
            let pool = pools.iter().find(|pool| pool.name.eq_ignore_ascii_case(&name)).ok_or_else(|| {
                Failure(StatusCode::NOT_FOUND, format!("no pool is named {name:?}; there are: {}", pool_names()))
            })?;
            let servers: Vec<_> = pool.servers.iter().map(|server| server.name()).collect();
            servers.iter().copied().try_for_each(apply)?;
            json!({ "pool": pool.name, "servers": servers, "draining": draining })
        }
        _ => return Err(bad_request("this call needs either ?server= or ?pool=")),
    };
    Ok(reply::json(StatusCode::OK, &done))
}

pub async fn reset(node: &Node, query: Query<'_>, caller: &Caller) -> Result<Reply, Failure> {
    let peer = query.required("peer")?;
    let connections = node.reset(&peer).await.map_err(|cause| Failure(StatusCode::NOT_FOUND, cause.to_string()))?;
    tracing::info!(peer, caller = %caller.remote, "peer reset by command");
    Ok(reply::json(StatusCode::OK, &json!({ "peer": peer, "connections": connections })))
}
