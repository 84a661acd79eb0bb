//! Weighted rendezvous hashing: a user's server depends only on the user and on the servers' names and weights.
//!
//! Instances of different releases must agree, so nothing here may ever change.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::subscribers::{Identity, Tie};

pub fn server_seed(host: &str) -> u64 {
    xxh3_64(host.to_ascii_lowercase().as_bytes())
}

/// What its row ties it to. Or else the identity without its scheme, so that `sip:alice@x` and the private identity
/// `alice@x` stay together.
pub fn user_key(identity: Identity, tie: Option<Tie>, scratch: &mut Vec<u8>) -> u64 {
    if let Some(tie) = tie {
        return tie.bits();
    }
    scratch.clear();
    identity.write_canonical(scratch);
    xxh3_64(scratch.strip_prefix(b"sip:").unwrap_or(scratch))
}

/// The server with the lowest distance gets the user.
#[inline]
pub fn distance(user_key: u64, server_seed: u64, weight: u32) -> f64 {
    let hash = xxh3_64_with_seed(&user_key.to_le_bytes(), server_seed);
    let uniform = ((hash >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    -uniform.ln() / f64::from(weight)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(user: u64, servers: &[(&'static str, u32)]) -> &'static str {
        let distance = |(host, weight): &&(&str, u32)| distance(user, server_seed(host), *weight).to_bits();
        servers.iter().min_by_key(distance).unwrap().0
    }

    #[test]
    fn shares_follow_weights_and_only_a_lost_servers_users_move() {
        let servers = [("a", 1), ("b", 1), ("c", 2)];
        let on_c = (0..20_000).filter(|&user| choose(user, &servers) == "c").count();
        assert!((9_700..10_300).contains(&on_c), "{on_c}");
        for user in (0..2_000).filter(|&user| choose(user, &servers) != "a") {
            assert_eq!(choose(user, &servers), choose(user, &[("c", 2), ("b", 1)]));
        }
    }
}
