"""config/diagate.service, as systemd's own tools judge it. systemd itself is not run."""

from pathlib import Path

from harness.diagate import BINARY
from harness.lab import Lab

UNIT = Path(__file__).resolve().parents[2] / "config/diagate.service"


def test_the_unit_is_valid_and_exposes_little(lab: Lab) -> None:
    unit = lab.write(UNIT.name, UNIT.read_text().replace("/usr/local/bin/diagate", str(BINARY)))
    # A setting that systemd does not know is only a warning, on standard error.
    assert UNIT.name not in lab.run("sh", "-c", 'systemd-analyze verify "$0" 2>&1', unit)
    assert " OK " in lab.run("systemd-analyze", "security", "--offline=true", "--threshold=15", unit)
