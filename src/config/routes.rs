//! `[[route]]`, and the subscriber tables that routes share.

use std::path::Path;

use toml::Spanned;

use super::problem::Problem;
use super::schema;
use crate::nearest::suggest;
use crate::net::Settings;
use crate::routing::RouteSettings;
use crate::subscribers::{Location, MaxShrink, TableSettings, Untargeted};

/// A ticket holds the index in 16 bits, and every request searches the routes in order.
const MAX_ROUTES: usize = 4096;

pub(super) fn add(route: schema::Route, settings: &mut Settings, folder: &Path) -> Result<(), Problem> {
    if route.pool.is_none() && route.subscribers.is_none() {
        return Err(Problem::at(&route.realm, "this route leads nowhere; give it `pool`, `subscribers` or both"));
    } else if settings.relay.routes.len() == MAX_ROUTES {
        return Err(Problem::at(&route.realm, format!("there can be at most {MAX_ROUTES} routes")));
    }
    if let Some(list) = route.clients.as_ref().filter(|list| list.get_ref().is_empty()) {
        return Err(Problem::at(list, "list a client, or leave `clients` out to serve all"));
    }
    let pools = || settings.relay.pools.iter().map(|pool| pool.name.clone()).collect();
    route.pool.iter().try_for_each(|pool| check_name(pool, "pool", pools()))?;
    route.target.iter().try_for_each(|target| check_name(target, "pool or server", settings.relay.targets()))?;
    let default = RouteSettings::default();
    let route = RouteSettings {
        table: add_table(&route, &mut settings.tables, folder)?,
        realm: route.realm.into_inner().0,
        applications: route.applications.map(|applications| applications.0),
        clients: route.clients.into_iter().flat_map(Spanned::into_inner).map(|pattern| pattern.0).collect(),
        pool: route.pool.map(Spanned::into_inner),
        target: route.target.map(Spanned::into_inner),
        action: route.action.unwrap_or(default.action),
        redirect_usage: route.redirect_usage.unwrap_or(default.redirect_usage),
        redirect_cache_time: route.redirect_cache_time.map_or(default.redirect_cache_time, |period| period.0),
    };
    settings.relay.routes.push(route);
    Ok(())
}

fn check_name(given: &Spanned<String>, kind: &str, known: Vec<String>) -> Result<(), Problem> {
    let name = given.get_ref();
    if known.iter().any(|known| known.eq_ignore_ascii_case(name)) {
        return Ok(());
    }
    Err(Problem::at(given, format!("there is no {kind} {name:?}; {}", suggest(name, known.iter().map(String::as_str)))))
}

/// Gives its index. Of the routes that share a table, the strictest decides.
fn add_table(route: &schema::Route, tables: &mut Vec<TableSettings>, folder: &Path) -> Result<Option<usize>, Problem> {
    let Some(text) = &route.subscribers else {
        // `max_shrink` may stand ready for a table to come.
        let is_for_table = route.target.is_some() || route.snapshot.is_some();
        let message = "`target` and `snapshot` are about a table; give this route `subscribers`";
        return if is_for_table { Err(Problem::at(&route.realm, message)) } else { Ok(None) };
    };
    let location = Location::parse(text.get_ref(), folder).map_err(|error| Problem::at(text, error))?;
    let untargeted = match (&route.target, &route.pool) {
        (Some(_), _) => Untargeted::Any,
        (None, Some(_)) => Untargeted::WithoutColumn,
        (None, None) => Untargeted::None,
    };
    let index = tables.iter().position(|known| known.location == location).unwrap_or_else(|| {
        tables.push(TableSettings { untargeted, ..location.into() });
        tables.len() - 1
    });
    if let Some(given) = &route.snapshot {
        let path = Some(folder.join(given.get_ref()));
        let is_taken = |(at, table): (usize, &TableSettings)| at != index && table.snapshot == path;
        let faults = [
            (given.get_ref().file_name().is_none(), "give the path of a file"),
            (matches!(tables[index].location, Location::File(_)), "only a table in Redis has a snapshot"),
            (tables[index].snapshot.is_some() && tables[index].snapshot != path, "this table has another snapshot"),
            (tables.iter().enumerate().any(is_taken), "another table has this snapshot"),
        ];
        if let Some((_, cause)) = faults.into_iter().find(|(is_there, _)| *is_there) {
            return Err(Problem::at(given, cause));
        }
        tables[index].snapshot = path;
    }
    let (table, own) = (&mut tables[index], route.max_shrink.as_ref().map(|share| MaxShrink(share.get_ref().0)));
    table.max_shrink = table.max_shrink.into_iter().chain(own).min_by(|a, b| a.0.total_cmp(&b.0));
    table.untargeted = table.untargeted.min(untargeted);
    Ok(Some(index))
}
