//! Settings that have the relay edit every message.

use std::sync::Arc;

use diagate::internals::relay::Settings;
use diagate::internals::rewrite::{Change, Messages, Path, Rule, Value};

use super::rig;

/// For all commands.
pub fn rule(to: &str, messages: Messages, path: &str, change: Change) -> Arc<Rule> {
    Arc::new(Rule::new(to, messages, Vec::new(), Path::parse(path).unwrap(), change).unwrap())
}

/// With an alias, and a rule of each kind, which every transaction of [`rig::uars`] meets.
pub fn settings() -> Settings {
    let mut settings = rig::settings();
    settings.pools[0].alias = Some("hss.ims.example.org".into());
    let other_domain = Change::Replace { pattern: r"@ims\.example\.org$".into(), text: "@ims.example.net".into() };
    settings.rewrites = vec![
        rule("east", Messages::Requests, "Visited-Network-Identifier", Change::Set(Value::Text("visited".into()))),
        rule("east", Messages::Requests, "User-Name", other_domain),
        rule("*", Messages::Answers, "Load", Change::Remove),
    ];
    settings
}
