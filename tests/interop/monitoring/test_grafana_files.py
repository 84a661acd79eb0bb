"""The dashboards against Grafana's Foundation SDK, and the alert rules against promtool. Grafana itself is not run."""

import json
import re
import sys

import pytest
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard

from harness.lab import Lab

from .grafana import ALERTS, DASHBOARDS, FOLDER, ROOT, panels


def test_the_dashboards_are_what_the_sdk_builds_from_their_source(lab: Lab) -> None:
    lab.run(sys.executable, "-B", FOLDER / "source/dashboards.py", lab.folder)
    built = {file.stem: json.loads(file.read_text()) for file in lab.folder.glob("*.json")}
    assert set(built) == {"overview", "overload", "peers"}
    assert built == DASHBOARDS, "run `make dashboards`"


@pytest.mark.parametrize("name", DASHBOARDS)
def test_the_sdk_reads_a_dashboard_back_without_loss(name: str) -> None:
    register_default_plugins()
    assert json.loads(json.dumps(Dashboard.from_json(DASHBOARDS[name]), cls=JSONEncoder)) == DASHBOARDS[name]


@pytest.mark.parametrize("name", DASHBOARDS)
def test_panels_explain_themselves_follow_the_variables_and_do_not_overlap(name: str) -> None:
    taken: set[tuple[int, int]] = set()
    for panel in panels(DASHBOARDS[name]):
        defaults = panel["fieldConfig"]["defaults"]
        assert panel["description"], panel["title"]
        assert defaults.get("unit") or defaults.get("mappings"), panel["title"]
        assert panel["datasource"]["uid"] == "${datasource}", panel["title"]
        for target in panel["targets"]:
            assert target["expr"].count("diagate_") == target["expr"].count('{instance=~"$instance"'), panel["title"]
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells = {(x + right, y + down) for right in range(width) for down in range(height)}
        assert x + width <= 24 and not cells & taken, panel["title"]
        taken |= cells


def test_promtool_accepts_the_configuration_and_the_alerts_pass_their_tests(lab: Lab) -> None:
    assert "SUCCESS" in lab.run("promtool", "check", "config", FOLDER / "prometheus/prometheus.yml")
    assert "SUCCESS" in lab.run("promtool", "test", "rules", FOLDER / "prometheus/alerts_test.yml")


def test_every_alert_has_a_test_and_a_section_in_the_runbook() -> None:
    alerts = set(re.findall(r"- alert: (\w+)", ALERTS.read_text()))
    assert alerts == set(re.findall(r"alertname: (\w+)", (FOLDER / "prometheus/alerts_test.yml").read_text()))
    assert alerts == set(re.findall(r"^### (Diagate\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE))
