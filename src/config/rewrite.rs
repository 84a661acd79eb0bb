//! The `[[rewrite]]` entries.

use std::sync::Arc;

use toml::Spanned;

use super::problem::Problem;
use super::schema;
use crate::nearest::suggest;
use crate::relay::Settings;
use crate::rewrite::{Change, Command, Path, Rule, Value};
use crate::wire::name;

/// A message passes every rule for its receiver, and each worker keeps search state for each.
const MAX_RULES: usize = 1024;

/// After the pools and clients.
pub(super) fn add(entry: schema::Rewrite, settings: &mut Settings) -> Result<(), Problem> {
    if settings.rewrites.len() == MAX_RULES {
        return Err(Problem::at(&entry.to, format!("there can be at most {MAX_RULES} rules")));
    }
    let to = &entry.to.get_ref().0;
    check_receiver(to, settings).map_err(|why| Problem::at(&entry.to, why))?;
    let commands = entry.commands.as_ref().map(commands).transpose()?.unwrap_or_default();
    let path = Path::parse(entry.avp.get_ref()).map_err(|why| Problem::at(&entry.avp, why))?;
    let change = change(&entry)?;
    let rule = Rule::new(to, entry.messages.unwrap_or_default(), commands, path, change.get_ref().clone());
    settings.rewrites.push(Arc::new(rule.map_err(|why| Problem::at(&change, why))?));
    Ok(())
}

fn check_receiver(to: &str, settings: &Settings) -> Result<(), String> {
    let is_it = |name: &str| name::same_identity(name.as_bytes(), to.as_bytes());
    if settings.has_pool(to) {
        return Ok(());
    }
    for pool in &settings.pools {
        let mut hosts =
            pool.servers.iter().flat_map(|server| [server.name(), &server.host]).chain(pool.alias.as_deref());
        if !name::is_wildcard(to) && hosts.any(is_it) {
            return Err(format!("rules are for a whole pool; write to = {:?}", pool.name));
        }
    }
    // A word with no dot is a mistyped pool rather than one of the clients that `*` admits.
    let may_be_host = to.contains(['.', '*']);
    let overlaps = |own: &str| name::matches(own, to.as_bytes()) || name::matches(to, own.as_bytes());
    if settings.clients.iter().any(|client| is_it(&client.host) || may_be_host && overlaps(&client.host)) {
        return Ok(());
    }
    let known = settings.pools.iter().map(|pool| &pool.name).chain(settings.clients.iter().map(|client| &client.host));
    Err(format!("{to:?} is no pool, and no [[client]] admits such a name; {}", suggest(to, known.map(String::as_str))))
}

fn commands(list: &Spanned<Vec<toml::Value>>) -> Result<Vec<Command>, Problem> {
    let parse = |value: &toml::Value| Command::parse(&value.as_str().map_or_else(|| value.to_string(), String::from));
    match list.get_ref().as_slice() {
        [] => Err(Problem::at(list, "the list is empty; leave the key out to get all")),
        values => values.iter().map(parse).collect::<Result<_, _>>().map_err(|why| Problem::at(list, why)),
    }
}

fn change(entry: &schema::Rewrite) -> Result<Spanned<Change>, Problem> {
    let (span, change) = match (&entry.set, &entry.remove, &entry.replace) {
        (Some(value), None, None) => match value.get_ref() {
            toml::Value::String(text) => (value.span(), Change::Set(Value::Text(text.clone()))),
            toml::Value::Integer(number) => (value.span(), Change::Set(Value::Number(*number))),
            _ => return Err(Problem::at(value, "write text in quotes, or a whole number")),
        },
        (None, Some(remove), None) if *remove.get_ref() => (remove.span(), Change::Remove),
        (None, None, Some(pair)) => match pair.get_ref().as_slice() {
            [pattern, text] => (pair.span(), Change::Replace { pattern: pattern.clone(), text: text.clone() }),
            _ => return Err(Problem::at(pair, "write a pattern and its replacement, as in ['^old', 'new']")),
        },
        _ => return Err(Problem::at(&entry.avp, "a rule needs exactly one of `set`, `remove = true` and `replace`")),
    };
    Ok(Spanned::new(span, change))
}
