"""Writes the dashboards' JSON into the folder named on the command line. `make dashboards` runs it."""

import json
import sys
from pathlib import Path

from grafana_foundation_sdk.builders.dashboard import Dashboard
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from panels import (
    Panel,
    board,
    colours,
    figure,
    increase,
    plot,
    quantile,
    rate,
    series,
    texts,
    timeline,
    total,
    variable,
)

DAY = 86_400
FAILED = 'cause=~"overload|unavailable"'
NOT_REDIRECTED = 'cause!="redirect"'
MARKED = 'class!="ordinary"'
PEER = 'peer=~"$peer"'
SERVER = 'server=~"$peer"'


def marked_failures(title: str, name: str) -> Panel:
    failed = increase("requests_failed_total", f'class="{name}"', by="reason", over="5m")
    nothing = 'label_replace(vector(0), "reason", "in 5 min", "", "")'
    # Without data the panel must stay empty, and not turn green.
    return (
        figure(
            title,
            f"Requests of the {name} class that did not succeed in the last 5 minutes, whoever answered, by cause.",
            "short",
            {"{{reason}}": f"ceil({failed}) > 0 or on () ({nothing} and on () {failed})"},
            {1: "red"},
        )
        .decimals(0)
        .mappings(texts({0: ("none", "green")}))
    )


def server_health() -> str:
    """0 to 3 for each server: the worst that any instance sees."""
    reports = f"{series('server_reduction_ratio')} > 0 or {series('server_allowed_requests_per_second')}"
    timeouts = "increase(" + series("server_events_total", 'event="timeout"') + "[1m]) > 0"
    out_of_use = series("server_state", 'state!~"up|draining"')
    grades = [
        f"3 * group by (server) ({out_of_use} == 1)",
        f"2 * group by (server) ({series('server_queued_requests')} > 0 or {reports} or {timeouts})",
        f"group by (server) ({series('server_up')} == 0)",
        f"0 * group by (server) ({series('server_up')})",
    ]
    return " or ".join(grades)


HEALTH = {0: ("up", "green"), 1: ("draining", "blue"), 2: ("overloaded", "orange"), 3: ("out of use", "red")}
HEALTH_MEANING = (
    "Overloaded: requests queue for it, time out at it, or it asks for less. Out of use: down, connecting, suspect or"
    " ejected. The worst that any chosen instance sees."
)


def overview() -> Dashboard:
    refused = rate("requests_refused_total", NOT_REDIRECTED, by="reason")
    nothing = 'label_replace(vector(0), "reason", "nothing", "", "")'
    loaded = f"2 * {series('last_reload_failed')} > 0 or {series('restart_needed')}"
    build = series("build_info")
    return board(
        "overview",
        "Whether emergency traffic is safe, which HSS is in trouble, and what is being refused.",
        {
            "Right now": [
                marked_failures("Emergency failed", "emergency"),
                marked_failures("Priority and MPS failed", "priority"),
                figure("Servers", HEALTH_MEANING, "none", {"{{server}}": server_health()}, {}).mappings(texts(HEALTH)),
                figure(
                    "Being refused",
                    "The three most frequent reasons for which the relay answers by itself.",
                    "reqps",
                    {"{{reason}}": f"topk(3, {refused} > 0) or on () {nothing}"},
                    {0.001: "orange"},
                ),
            ],
            "Service": [
                plot(
                    "Completed registrations",
                    "SARs for a registration or its renewal that succeeded. A storm should not make this fall.",
                    "ops",
                    {"{{class}}": rate("registrations_total", by="class")},
                    stack=True,
                ),
                plot(
                    "Failures by cause",
                    "Whoever answered. A reason that begins with answered_ is the result that a peer gave.",
                    "reqps",
                    {"{{class}} {{reason}}": rate("requests_failed_total", by="class, reason") + " > 0"},
                    stack=True,
                ).no_value("nothing failed"),
                plot(
                    "Connected clients",
                    "By the entry that admitted them. A step down is a CSCF that has gone; the log names it.",
                    "short",
                    {"{{instance}} {{peer}}": series("clients_connected")},
                ),
            ],
            "Traffic": [
                plot(
                    "Outcomes",
                    "Every request ends in one of these, so the top edge is the traffic received.",
                    "reqps",
                    {
                        "served": rate("requests_served_total"),
                        "relay answered: {{cause}}": rate("requests_refused_total", by="cause"),
                        "abandoned": rate("requests_abandoned_total"),
                    },
                    stack=True,
                ),
                plot(
                    "Requests by command",
                    "Received from all peers.",
                    "reqps",
                    {"{{application}} {{command}}": rate("requests_received_total", by="application, command")},
                    stack=True,
                ),
                plot(
                    "Answers by result",
                    "As the senders got them, whether from a server or from the relay.",
                    "reqps",
                    {"{{code}} from {{source}}": rate("results_total", by="code, source") + " > 0"},
                    stack=True,
                ),
            ],
            "Servers": [
                timeline("Health", HEALTH_MEANING, {"{{server}}": server_health()}, HEALTH),
                plot(
                    "Answers by server",
                    "How the work is shared. In a storm each line rests at that server's capacity.",
                    "reqps",
                    {"{{server}}": rate("server_latency_seconds_count", by="server")},
                ),
                plot(
                    "Latency, 99th percentile",
                    "From sending a request to its answer, and the wait in the relay before that.",
                    "s",
                    {
                        "{{server}}": quantile(0.99, "server_latency_seconds", by="server"),
                        "in the relay": quantile(0.99, "request_wait_seconds"),
                    },
                ),
            ],
            "Subscriber tables": [
                plot(
                    "Lookups",
                    "A miss goes to the route's pool, or is answered as an unknown user.",
                    "ops",
                    {"{{table}} {{result}}": rate("table_lookups_total", by="table, result")},
                ),
                plot(
                    "Rows",
                    "A sudden fall after a reload suggests a truncated export.",
                    "short",
                    {"{{instance}} {{table}}": series("table_rows")},
                ),
                plot(
                    "Age",
                    "Time since the table was loaded, or a row last changed.",
                    "s",
                    {"{{instance}} {{table}}": series("table_age_seconds")},
                ),
            ],
            "Relay": [
                plot(
                    "Worker load",
                    "How near each traffic thread is to the most that it can carry.",
                    "percentunit",
                    {"{{instance}} worker {{worker}}": series("worker_load_ratio")},
                ).max(1),
                plot(
                    "Memory",
                    "Resident memory, and how much of it is subscriber tables.",
                    "bytes",
                    {
                        "{{instance}}": series("process_resident_memory_bytes"),
                        "{{instance}} tables": total("table_bytes", by="instance"),
                    },
                ),
                figure(
                    "Certificates",
                    "Time until the first certificate in tls.certificate, and in tls.ca, expires.",
                    "dtdurations",
                    {"{{instance}} {{file}}": series("certificate_expiry_timestamp_seconds") + " - time()"},
                    {},
                )
                .thresholds(colours("red", {3 * DAY: "orange", 21 * DAY: "green"}))
                .no_value("no TLS"),
                figure(
                    "Configuration",
                    "Whether the file on disk is the one in force, with each instance's Diameter identity and version.",
                    "none",
                    {"{{host}} {{version}}": f"({loaded}) * on (instance) group_left (host, version) {build}"},
                    {},
                ).mappings(
                    texts({0: ("loaded", "green"), 1: ("needs a restart", "orange"), 2: ("reload failed", "red")})
                ),
            ],
        },
    )


def overload() -> Dashboard:
    shed = rate("requests_refused_total", FAILED, by="class")
    return board(
        "overload",
        "What is shed and why, and how the adaptive limits and the servers' reports act.",
        {
            "By priority": [
                plot(
                    "Served",
                    "By DRMP level: 0 is the most important.",
                    "reqps",
                    {"{{priority}} {{class}}": rate("requests_served_total", by="priority, class") + " > 0"},
                    stack=True,
                ),
                plot(
                    "Refused",
                    "Sound requests that were shed or found no server. The least important levels should go first.",
                    "reqps",
                    {"{{priority}} {{class}}": rate("requests_refused_total", FAILED, by="priority, class") + " > 0"},
                    stack=True,
                ).no_value("nothing refused"),
                plot(
                    "Share refused",
                    "Emergency and priority stay at zero unless they alone exceed the capacity.",
                    "percentunit",
                    {"{{class}}": f"{shed} / ({shed} + {rate('requests_served_total', by='class')} > 0)"},
                ).max(1),
            ],
            "Why": [
                plot(
                    "Refused by reason",
                    "docs/metrics.md explains each reason.",
                    "reqps",
                    {"{{reason}}": rate("requests_refused_total", NOT_REDIRECTED, by="reason") + " > 0"},
                    stack=True,
                ).no_value("nothing refused"),
                plot(
                    "Emergency and priority requests",
                    "On a scale of their own, because beside a storm they are too few to see.",
                    "reqps",
                    {
                        "{{class}} succeeded": rate("requests_succeeded_total", MARKED, by="class"),
                        "{{class}} failed": rate("requests_failed_total", MARKED, by="class"),
                    },
                ),
                plot(
                    "Diversions, retries and failovers",
                    "What the relay does to avoid refusing. retry_denied means that the retry budget is used up.",
                    "ops",
                    {"{{event}}": rate("server_events_total", by="event")},
                ),
            ],
            "Admission": [
                plot(
                    "Pending against the limit",
                    "A server whose pending requests reach its adaptive limit is working at capacity.",
                    "short",
                    {
                        "{{server}}": total("server_pending_requests", by="server"),
                        "{{server}} limit": total("server_pending_limit", by="server"),
                    },
                ),
                plot(
                    "Estimated capacity",
                    "The answers a second that each server gave when it last had all that it could take.",
                    "ops",
                    {"{{server}}": total("server_capacity_requests_per_second", by="server")},
                ),
                plot(
                    "What holds the limits",
                    "Servers by what keeps them from being sent more. Below capacity that is nothing.",
                    "short",
                    {"{{bound}}": total("server_bound", by="bound")},
                ),
                plot(
                    "Queued",
                    "Requests that wait in the relay for room at a server, the most important first.",
                    "short",
                    {"{{server}}": total("server_queued_requests", by="server")},
                ),
                plot(
                    "Wait in the relay",
                    "From a request's arrival until it is first sent on.",
                    "s",
                    {
                        "median": quantile(0.5, "request_wait_seconds"),
                        "99th percentile": quantile(0.99, "request_wait_seconds"),
                    },
                ),
            ],
            "Reports": [
                plot(
                    "Reduction asked by servers",
                    "DOIC loss reports in force (RFC 7683).",
                    "percentunit",
                    {"{{server}}": total("server_reduction_ratio", by="server", how="max")},
                ).max(1),
                plot(
                    "Rate allowed by servers",
                    "DOIC rate reports in force (RFC 8582): the lowest from each server.",
                    "reqps",
                    {"{{server}}": total("server_allowed_requests_per_second", by="server", how="min")},
                ).no_value("no rate report"),
                plot(
                    "Load reported by servers",
                    "From their Load-Value (RFC 8583). 0 is idle.",
                    "percentunit",
                    {"{{server}}": total("server_reported_load_ratio", by="server", how="max")},
                )
                .max(1)
                .no_value("no load report"),
                plot(
                    "Reduction asked of clients",
                    "The relay's own DOIC reports, to the clients that support them.",
                    "percentunit",
                    {"{{peer}}": total("client_asked_reduction_ratio", by="peer", how="max")},
                ).max(1),
            ],
        },
    )


def peers() -> Dashboard:
    def exchange(requests: str, answers: str, by_whom: str) -> list[Panel]:
        return [
            plot("Requests by peer", f"Sent by {by_whom}.", "reqps", {"{{peer}}": rate(requests, PEER, by="peer")}),
            plot(
                "Requests by command",
                f"Sent by {by_whom}.",
                "reqps",
                {"{{application}} {{command}}": rate(requests, PEER, by="application, command")},
                stack=True,
            ),
            plot(
                "Answers by result",
                "An experimental class is a 3GPP result, such as 5001 for an unknown user.",
                "reqps",
                {"{{command}} {{result}}": rate(answers, PEER, by="command, result")},
                stack=True,
            ),
        ]

    return board(
        "peers",
        "One server, or the clients that one [[client]] entry admits.",
        {
            "From the peer": exchange("requests_received_total", "answers_sent_total", "the peer"),
            "To the peer": exchange("requests_sent_total", "answers_received_total", "the relay, repeats included"),
            "As a server": [
                timeline(
                    "In use",
                    "As each instance sees it. `diagate status` gives the last error.",
                    {"{{server}} at {{instance}}": series("server_up", SERVER)},
                    {0: ("out of use", "red"), 1: ("up", "green")},
                ),
                plot(
                    "Latency",
                    "From sending a request to its answer.",
                    "s",
                    {
                        "{{server}} median": quantile(0.5, "server_latency_seconds", SERVER, by="server"),
                        "{{server}} 99th percentile": quantile(0.99, "server_latency_seconds", SERVER, by="server"),
                    },
                ),
                plot(
                    "Pending, queued and limit",
                    "Requests queue once the pending ones reach the adaptive limit.",
                    "short",
                    {
                        "pending": total("server_pending_requests", SERVER),
                        "queued": total("server_queued_requests", SERVER),
                        "limit": total("server_pending_limit", SERVER),
                    },
                ),
                plot(
                    "Trouble",
                    "A late answer came after the relay had given up on it or had tried elsewhere.",
                    "ops",
                    {
                        "{{event}}": rate("server_events_total", SERVER, by="event"),
                        "late answer": rate("answers_late_total", PEER),
                    },
                ),
            ],
            "As a client": [
                plot(
                    "Connected",
                    "Clients by the entry that admitted them. The status page names each one.",
                    "short",
                    {"{{peer}}": total("clients_connected", PEER, by="peer")},
                ),
                plot(
                    "Pending",
                    "Their requests that are not answered yet.",
                    "short",
                    {"{{peer}}": total("client_pending_requests", PEER, by="peer")},
                ),
                plot(
                    "Unread answers",
                    "Bytes that wait to be written. They grow when a client reads too slowly.",
                    "bytes",
                    {"{{peer}}": total("client_buffered_bytes", PEER, by="peer")},
                ),
                plot(
                    "Connections closed, all peers",
                    "By reason. The log names the peer.",
                    "ops",
                    {"{{reason}}": rate("connections_closed_total", by="reason")},
                ),
            ],
        },
    ).with_variable(variable("peer", "Peer", series("requests_received_total")))


def main(folder: Path) -> None:
    for make in (overview, overload, peers):
        text = json.dumps(make().build(), cls=JSONEncoder, indent=2)
        (folder / f"{make.__name__}.json").write_text(text + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
