//! Guessing which name was meant.

/// The likeliest of `known`, and whether it is close enough to have been mistyped. A host also counts by its first label.
pub fn nearest<'a>(unknown: &str, known: impl Iterator<Item = &'a str>) -> Option<(&'a str, bool)> {
    let unknown: String = unknown.to_lowercase().chars().take(100).collect();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        let first_label = name.split('.').next().unwrap_or_default();
        strsim::jaro_winkler(&unknown, &name).max(strsim::jaro_winkler(&unknown, first_label))
    };
    let best = known.map(|name| (name, likeness(name))).reduce(|best, next| if next.1 > best.1 { next } else { best });
    best.map(|(name, likeness)| (name, likeness > 0.8))
}

/// The likeliest of `known`, or else all of them.
pub fn suggest<'a>(unknown: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.collect();
    match nearest(unknown, known.iter().copied()) {
        Some((nearest, true)) => format!("did you mean `{nearest}`?"),
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "none is defined".into(),
    }
}
