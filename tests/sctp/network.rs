//! Changing the private network that tools/isolated provides. Each test keeps to addresses of its own.

use std::process::Command;
use std::sync::Once;

fn ip(arguments: &str) {
    assert!(std::env::var_os("DIAGATE_ISOLATED").is_some(), "this test changes the network; run it with `make test`");
    let output = Command::new("ip").args(arguments.split(' ')).output().expect("iproute2 is installed");
    assert!(output.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&output.stderr));
}

/// All of 127/8 is local already, but of IPv6 only ::1.
pub fn add_ipv6(addresses: &[&str]) {
    addresses.iter().for_each(|address| ip(&format!("-6 address add {address}/128 dev lo nodad")));
}

/// Drops every packet to `address`, which may be a network, from now on.
pub fn cut(address: &str) {
    static LOCAL_RULES_MOVED: Once = Once::new();
    // The rule for local addresses comes first, and leaves no room before it.
    LOCAL_RULES_MOVED.call_once(|| {
        for family in ["-4", "-6"] {
            ip(&format!("{family} rule add pref 10 lookup local"));
            ip(&format!("{family} rule del pref 0"));
        }
    });
    let family = if address.contains(':') { "-6" } else { "-4" };
    ip(&format!("{family} rule add pref 5 to {address} blackhole"));
}

pub fn mend(address: &str) {
    ip(&format!("rule del pref 5 to {address} blackhole"));
}
