//! From the file as written to settings, checking that the values make sense together.

use std::path::Path;

use toml::Spanned;

use super::peers::Peers;
use super::problem::Problem;
use super::{AdminSection, rewrite, routes, schema};
use crate::net::transport::{SctpOptions, Tls};
use crate::overload::PriorityPolicy;
use crate::{net, relay};

const MIN_TOKEN: usize = 16;

pub(super) fn config(file: schema::File, folder: &Path) -> Result<(net::Settings, Option<AdminSection>), Problem> {
    let node = file.node.ok_or_else(|| Problem::general("[node] is missing; add it, with a host and a realm"))?;
    let mut relay = relay::Settings::new(&node.host.get_ref().0, &node.realm.0);
    relay.watchdog = node.watchdog.map_or(relay.watchdog, |period| period.0);
    relay.host_ip_addresses = node.host_ip_addresses;
    relay.report_for_servers = node.report_for_servers;
    relay.priority = priority(file.priority)?;

    let mut settings = net::Settings::new(relay);
    settings.workers = node.workers.map_or(settings.workers, |count| count.0 as usize);
    if let Some(section) = &file.limits {
        limits(section, &mut settings)?;
    }
    settings.tls = file.tls.map(|section| tls(&section, folder)).transpose()?;
    let sctp = file.sctp.map_or_else(|| Ok(SctpOptions::default()), |section| sctp(&section))?;

    let mut peers = Peers::new(&mut settings, sctp);
    file.listen.iter().try_for_each(|listen| peers.add_listener(listen))?;
    file.pool.into_iter().try_for_each(|pool| peers.add_pool(pool))?;
    file.instance.into_iter().try_for_each(|instance| peers.add_instance(instance))?;
    file.client.into_iter().try_for_each(|client| peers.add_client(client))?;
    peers.check_aliases()?;
    if settings.listeners.is_empty() {
        return Err(Problem::general(r#"there is no listener; add [[listen]] with address = "tcp://0.0.0.0:3868""#));
    }
    file.route.into_iter().try_for_each(|route| routes::add(route, &mut settings, folder))?;
    file.rewrite.into_iter().try_for_each(|rule| rewrite::add(rule, &mut settings.relay))?;
    Ok((settings, file.admin.map(|section| admin(section, folder)).transpose()?))
}

pub(super) fn admin(section: schema::Admin, folder: &Path) -> Result<AdminSection, Problem> {
    let read_token = |file: Spanned<std::path::PathBuf>| {
        let path = folder.join(file.get_ref());
        let unusable = |cause: &dyn std::fmt::Display| {
            let remedy = "`openssl rand -hex 24` makes a token";
            // A bare name of no file may be the token itself.
            let is_safe =
                path.exists() || file.get_ref().to_string_lossy().contains('.') || file.get_ref().is_absolute();
            let shown = if is_safe { path.display().to_string() } else { "the file that `token_file` names".into() };
            Problem::at(&file, format!("cannot use the token in {shown}: {cause}; {remedy}"))
        };
        let token = std::fs::read_to_string(&path).map_err(|error| unusable(&error))?.trim().to_owned();
        if token.len() < MIN_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(unusable(&format!("it must be one word of at least {MIN_TOKEN} ASCII characters")));
        }
        Ok(token)
    };
    Ok(AdminSection { address: section.address.0, token: section.token_file.map(read_token).transpose()? })
}

fn priority(section: schema::Priority) -> Result<PriorityPolicy, Problem> {
    let level = |level: &Spanned<super::values::Level>| level.get_ref().0 as u8;
    let mut policy = section.default.as_ref().map(level).map_or_else(PriorityPolicy::default, PriorityPolicy::around);
    policy.emergency = section.emergency.as_ref().map_or(policy.emergency, level);
    policy.emergency_memory = section.emergency_memory.map_or(policy.emergency_memory, |period| period.0);
    policy.allowance = section.allowance.map_or(policy.allowance, |count| count.0);
    policy.session_priority = section.session_priority.map_or(policy.session_priority, |all| all.map(|l| l.0 as u8));
    section.rules.into_iter().for_each(|(rule, level)| policy.set_rule(rule, level.0 as u8));
    if policy.is_protected(policy.emergency) {
        return Ok(policy);
    }
    let message = format!(
        "emergency traffic (level {}) would not go before all ordinary traffic; 0 goes first, so give `emergency` a \
         lower number than `default` and every rule (some rules are `default` - 1 unless set)",
        policy.emergency
    );
    Err(section
        .emergency
        .or(section.default)
        .map_or_else(|| Problem::general(&message), |at| Problem::at(&at, &message)))
}

fn limits(section: &Spanned<schema::Limits>, settings: &mut net::Settings) -> Result<(), Problem> {
    let (given, limits) = (section.get_ref(), &mut settings.relay.limits);
    limits.max_message = given.max_message.map_or(limits.max_message, |size| size.0);
    limits.message_timeout = given.message_timeout.map_or(limits.message_timeout, |period| period.0);
    limits.handshake_timeout = given.handshake_timeout.map_or(limits.handshake_timeout, |period| period.0);
    limits.max_pending = given.max_pending.map_or(limits.max_pending, |count| count.0);
    limits.max_buffered = given.max_buffered.map_or(limits.max_buffered, |size| size.0);
    settings.max_connections = given.max_connections.map_or(settings.max_connections, |count| count.0 as usize);
    settings.max_handshakes = given.max_handshakes.map_or(settings.max_handshakes, |count| count.0 as usize);
    if limits.max_buffered < 2 * limits.max_message {
        let message = format!("max_buffered must be at least twice max_message, which is {} bytes", limits.max_message);
        return Err(Problem::at(section, message));
    }
    Ok(())
}

fn tls(section: &Spanned<schema::Tls>, folder: &Path) -> Result<Tls, Problem> {
    let schema::Tls { certificate, key, ca } = section.get_ref();
    Tls::load(&folder.join(certificate), &folder.join(key), &folder.join(ca))
        .map_err(|error| Problem::at(section, error))
}

fn sctp(section: &Spanned<schema::Sctp>) -> Result<SctpOptions, Problem> {
    let (given, default) = (section.get_ref(), SctpOptions::default());
    let rto_min = given.rto_min.map_or(default.rto_min, |period| period.0);
    let rto_max = given.rto_max.map_or(default.rto_max, |period| period.0);
    let rto_initial = given.rto_initial.map_or(default.rto_initial.max(rto_min).min(rto_max), |period| period.0);
    if !(rto_min..=rto_max).contains(&rto_initial) {
        let values = format!("{rto_min:?}, {rto_initial:?} and {rto_max:?}");
        return Err(Problem::at(section, format!("rto_min, rto_initial and rto_max must not fall, but are {values}")));
    }
    Ok(SctpOptions {
        streams: given.streams.map_or(default.streams, |count| count.0 as u16),
        rto_initial,
        rto_min,
        rto_max,
        heartbeat: given.heartbeat.map_or(default.heartbeat, |period| period.0),
        max_retransmissions: given.max_retransmissions.map_or(default.max_retransmissions, |count| count.0 as u16),
    })
}
