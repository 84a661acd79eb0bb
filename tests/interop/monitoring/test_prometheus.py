"""Prometheus, with the shipped configuration, scrapes a relay before and during a storm."""

import math
import re
import subprocess
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlencode

import pytest

from harness.certificates import issue
from harness.diagate import HOST, admin_get
from harness.lab import Lab, wait_for

from . import web
from .grafana import ALERTS, DASHBOARDS, FOLDER, panels
from .storm import Site

PORT = 9090


class Watched:
    def __init__(self, lab: Lab) -> None:
        self.site = Site(lab, issue(lab, HOST).as_toml())
        lab.write("alerts.yml", ALERTS.read_text())
        config = lab.write("prometheus.yml", (FOLDER / "prometheus/prometheus.yml").read_text().replace(": 5s", ": 1s"))
        options = [f"--config.file={config}", "--storage.tsdb.path=data", f"--web.listen-address=127.0.0.1:{PORT}"]
        lab.start("prometheus", "prometheus", *options).wait_for_log("Server is ready")
        wait_for("the first scrape", lambda: query("diagate_build_info"))
        self.while_idle = time.time()
        self.site.start_storm()
        wait_for("a storm", lambda: query('sum(rate(diagate_requests_refused_total{cause="overload"}[5s])) > 100'))


def query(expression: str, at: float | None = None) -> list[Any]:
    """The series whose value is a number."""
    reply = web.call(PORT, "/api/v1/query?" + urlencode({"query": expression, "time": at or time.time()}))
    return [series for series in reply["data"]["result"] if math.isfinite(float(series["value"][1]))]


def expand(expression: str) -> str:
    """As Grafana would, with "All" chosen."""
    return re.sub(r"\$(instance|peer)", ".*", expression).replace("$__rate_interval", "20s")


def shown(panel_title: str, label: str) -> dict[str, float]:
    (panel,) = (panel for panel in panels(DASHBOARDS["overview"]) if panel["title"] == panel_title)
    result = query(expand(panel["targets"][0]["expr"]))
    return {series["metric"].get(label, "").partition(".")[0]: float(series["value"][1]) for series in result}


@pytest.fixture(scope="module")
def watched(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Watched]:
    with Lab(tmp_path_factory.mktemp("prometheus")) as lab:
        yield Watched(lab)


def test_promtool_finds_no_fault_in_the_metrics(watched: Watched) -> None:
    done = subprocess.run(["promtool", "check", "metrics"], input=admin_get("/metrics"), capture_output=True, text=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_the_series_that_alerts_watch_exist_before_any_traffic(watched: Watched) -> None:
    selectors = set(re.findall(r"diagate_\w+(?:\{.*?\})?", ALERTS.read_text()))
    assert len(selectors) > 15
    # The alert on this one asks whether it exists.
    absent = {selector for selector in selectors if not query(selector, watched.while_idle)}
    assert absent == {"diagate_server_allowed_requests_per_second"}


@pytest.mark.parametrize("name", DASHBOARDS)
def test_every_query_of_a_dashboard_returns_data_with_the_labels_of_its_legend(watched: Watched, name: str) -> None:
    for variable in DASHBOARDS[name]["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = variable["query"].removeprefix("label_values(").removesuffix(")").rsplit(", ", 1)
            assert any(label in series["metric"] for series in query(expand(selector))), variable["name"]
    for panel in panels(DASHBOARDS[name]):
        for target in panel["targets"]:
            expression = expand(target["expr"])
            result = wait_for(f"data for {panel['title']!r}: {expression}", lambda: query(expression))  # noqa: B023
            for label in re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]):
                assert all(label in series["metric"] for series in result), (panel["title"], label)


def test_the_first_row_and_the_alerts_tell_a_storm_from_an_outage(watched: Watched) -> None:
    def is_firing(alert: str) -> bool:
        return bool(query(f'ALERTS{{alertname="{alert}", alertstate="firing"}}'))

    wait_for("hss3 shown as overloaded", lambda: shown("Servers", "server")["hss3"] == 2)
    assert "nothing" not in shown("Being refused", "reason")
    assert shown("Emergency failed", "reason") == {"in 5 min": 0}
    assert not is_firing("DiagateEmergencyRefused")

    watched.site.servers["hss3"].kill()
    watched.site.servers["hss4"].kill()
    wait_for("the emergency alert", lambda: is_firing("DiagateEmergencyRefused"))
    wait_for("hss3 shown as out of use", lambda: shown("Servers", "server")["hss3"] == 3)
    assert shown("Emergency failed", "reason")["no_server"] > 0
    assert is_firing("DiagateCertificateExpiring"), "the lab's certificates last two days"
