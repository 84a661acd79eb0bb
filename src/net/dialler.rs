//! Opening the connections that workers ask for.

use std::sync::Arc;

use tokio::sync::mpsc;

use super::acceptor::link;
use super::control::Control;
use super::inbox::Command;
use super::transport::{self, Detached};
use super::worker::DialRequest;
use crate::relay::Link;
use crate::wire::name::is_wildcard;

pub(super) async fn serve(mut requests: mpsc::UnboundedReceiver<DialRequest>, control: Arc<Control>) {
    while let Some(DialRequest { worker, server, host }) = requests.recv().await {
        let control = control.clone();
        tokio::spawn(async move {
            let result = dial(&host, &control).await;
            control.inboxes[worker].send(Command::Dialled { server, result });
        });
    }
}

async fn dial(name: &str, control: &Control) -> Result<(Detached, Link), String> {
    let settings = control.settings();
    let endpoint = settings.dial.get(name);
    let server = settings.relay.servers().chain(&settings.relay.instances).find(|server| server.name() == name);
    let (endpoint, server) = endpoint.zip(server).ok_or("it has left the configuration")?;
    // The certificate is checked before the CEA says which name the server has.
    let host = if is_wildcard(&server.host) {
        server.discover.as_ref().unwrap_or(&endpoint.address.hosts()[0])
    } else {
        &server.host
    };
    let connecting = transport::connect(&endpoint.address, &endpoint.options, settings.tls.as_ref(), Some(host));
    let stream = tokio::time::timeout(settings.relay.limits.handshake_timeout, connecting)
        .await
        .map_err(|_| format!("cannot connect to {} within handshake_timeout", endpoint.address))?
        .map_err(|error| error.to_string())?;
    let link = link(&stream, host);
    Ok((stream.detach().map_err(|error| error.to_string())?, link))
}
