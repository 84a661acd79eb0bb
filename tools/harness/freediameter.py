"""freeDiameter as a relay. Its Debian package has no Cx application, so it cannot be an end point."""

from collections.abc import Mapping, Sequence

from harness.certificates import Credentials
from harness.diagate import REALM
from harness.lab import Lab, Process


def start(
    lab: Lab,
    host: str,
    port: int,
    *,
    dial: Mapping[str, int],
    towards: Sequence[str],
    tls: Credentials | None = None,
    tls_peers: Sequence[str] = (),
    quiet: bool = False,
    sctp: bool = False,
    env: Mapping[str, str] | None = None,
) -> Process:
    """Accepts any peer of the realm on `port` (with TLS on the next), and gives realm-routed requests to `towards`."""
    allowed = lab.write(f"{host}.allowed", f"ALLOW_IPSEC *.{REALM}\n")
    # Without a bonus, other CSCFs score as well as the servers.
    scores = lab.write(f"{host}.scores", "".join(f'* : "{server}" += 100;\n' for server in towards))
    lines = [
        f'Identity = "{host}"; Realm = "{REALM}"; Port = {port}; SecPort = {port + 1 if tls else 0};',
        f"No_{'TCP' if sctp else 'SCTP'}; No_IPv6; AppServThreads = 1; TcTimer = 2;",
        f'LoadExtension = "acl_wl.fdx" : "{allowed}";',
        f'LoadExtension = "rt_default.fdx" : "{scores}";',
        'LoadExtension = "rt_load_balance.fdx";',
    ]
    if tls:
        lines.append(f'TLS_Cred = "{tls.certificate}", "{tls.key}"; TLS_CA = "{tls.ca}";')
    if quiet:
        # -q only hides the lines. This stops every message from being formatted for them.
        lines.append('LoadExtension = "dbg_msg_dumps.fdx" : "0x1111";')
    for peer, peer_port in dial.items():
        security = "" if peer in tls_peers else "No_TLS;"
        lines.append(f'ConnectPeer = "{peer}" {{ ConnectTo = "127.0.0.1"; Port = {peer_port}; {security} }};')
    config = lab.write(f"{host}.conf", "\n".join(lines) + "\n")
    process = lab.start("freediameter", "freeDiameterd", *(["-q"] * 3 if quiet else []), "-c", config, env=env)
    process.wait_for_port(port)
    return process


def wait_until_open(process: Process, peer: str) -> None:
    process.wait_for_log(f"-> 'STATE_OPEN'\t'{peer}'")
