"""The Debian package: lintian's view of it, and its life from installation to purge in a copy of this machine."""

import os
import re
import shlex
from pathlib import Path

import pytest

from harness.diagate import BINARY
from harness.lab import Lab

PACKAGE = Path(os.environ["DIAGATE_DEB"]).resolve()
THROWAWAY = Path(__file__).with_name("throwaway")
CONFIG, UNIT = "/etc/diagate/diagate.toml", "/lib/systemd/system/diagate.service"
ENABLED = "/etc/systemd/system/multi-user.target.wants/diagate.service"
AS_ITS_USER = "setpriv --reuid diagate --regid diagate --clear-groups"


class Machine:
    """It starts without diagate, whatever the real machine has."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._folder = lab.folder / "machine"
        self._folder.mkdir()
        # The changes cannot be kept on the file system that they overlay.
        lab.run("mount", "-t", "tmpfs", "tmpfs", self._folder)
        lab.cleanup.callback(lab.run, "umount", "--lazy", self._folder)
        self.run(f"dpkg --purge diagate; rm -rf /etc/diagate /etc/systemd/system/diagate.service {ENABLED}")
        # Small systems leave manual pages out and start no service. Indexing the pages only takes time.
        self.run("rm -f /etc/dpkg/dpkg.cfg.d/* /usr/sbin/policy-rc.d /var/lib/man-db/auto-update")

    def run(self, script: str) -> str:
        return self._lab.run(THROWAWAY, self._folder, "bash", "-euc", script, seconds=180).strip()

    def install(self, package: Path, before: str = "") -> None:
        (self._folder / "changes" / package.name).write_bytes(package.read_bytes())
        self.run(f"{before}dpkg --install {shlex.quote('/' + package.name)}")

    def has(self, path: str) -> bool:
        return self.run(f"[[ -e {path} || -L {path} ]] && echo yes || echo no") == "yes"


@pytest.fixture
def machine(lab: Lab) -> Machine:
    return Machine(lab)


def earlier_release(lab: Lab) -> Path:
    """The same package under a lower version, with a program that shows whether it was replaced."""
    lab.run("dpkg-deb", "--raw-extract", PACKAGE, "earlier")
    control = lab.folder / "earlier/DEBIAN/control"
    control.write_text(re.sub(r"(?m)^Version: .*", r"\g<0>~earlier", control.read_text()))
    lab.write("earlier/usr/bin/diagate", "#!/bin/sh\necho earlier\n")
    lab.run("dpkg-deb", "--build", "-Znone", "earlier", "earlier.deb")
    return lab.folder / "earlier.deb"


def test_lintian_has_no_error_or_warning(lab: Lab) -> None:
    assert lab.run("lintian", "--fail-on", "error,warning", PACKAGE, seconds=300) == ""


def test_no_link_of_the_manual_is_dead(lab: Lab) -> None:
    lab.run("dpkg-deb", "--extract", PACKAGE, "files")
    pages = (lab.folder / "files/usr/share/doc/diagate").rglob("*.md")
    targets = [page.parent / link for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert len(targets) > 100 and [target for target in targets if not target.exists()] == []


def test_it_installs_without_starting_and_then_works_as_its_own_user(machine: Machine) -> None:
    machine.install(PACKAGE)

    assert machine.run("getent passwd diagate").endswith(":/nonexistent:/usr/sbin/nologin")
    assert machine.run("stat --format '%U:%G %a' /etc/diagate") == "root:diagate 750"
    assert not machine.has(ENABLED)
    assert "diagate.service" not in machine.run(f"systemd-analyze verify {UNIT} 2>&1")
    assert "--find-rate" in machine.run("man diagate-bench") and "diagate-run(1)" in machine.run("man diagate")
    assert "diagate" in machine.run("source /usr/share/bash-completion/completions/diagate; complete -p diagate")
    assert "of capacity" in machine.run(f"{AS_ITS_USER} diagate demo")

    start = machine.run(f"sed -n 's/^ExecStart=//p' {UNIT}")
    assert start.startswith("/usr/bin/diagate ")
    bench = "diagate bench --workload registration --rate 100 --count 20 --retries 50 --min-success 100"
    started = f"until diagate status --config {CONFIG}; do sleep 0.1; done"
    assert "20 of 20" in machine.run(f"diagate hss --servers 2 & {AS_ITS_USER} {start} & {started}; {bench}")
    (check,) = machine.run(f"sed -n 's/^ExecReload=//p' {UNIT} | grep diagate").splitlines()
    machine.run(f"""echo 'subscribers = "redis://127.0.0.1"' >/line; sed -i '/^pool = /r /line' {CONFIG}""")
    assert "redis://127.0.0.1" in machine.run(f"! diagate check --config {CONFIG} 2>&1")
    assert ": ok" in machine.run(f"{AS_ITS_USER} {check}"), "a reload must work while Redis is down"


def test_an_upgrade_keeps_the_operators_changes_and_a_purge_leaves_only_their_own_files(
    lab: Lab, machine: Machine
) -> None:
    machine.install(earlier_release(lab))
    machine.run(f"sed -i s/dra1/dra7/ {CONFIG}; touch /etc/diagate/admin.token; systemctl enable diagate")
    machine.run("install -D /dev/null /var/lib/diagate/table.snapshot")
    assert machine.run("diagate --version") == "earlier"

    machine.install(PACKAGE)
    assert machine.run("diagate --version") == lab.run(BINARY, "--version").strip()
    assert "dra7" in machine.run(f"{AS_ITS_USER} diagate check --config {CONFIG}; cat {CONFIG}")
    assert machine.has(ENABLED)

    files = machine.run("dpkg --listfiles diagate | grep diagate | grep -vx /etc/diagate").split()
    machine.run("dpkg --remove diagate")
    assert machine.has(CONFIG) and not machine.has("/usr/bin/diagate")
    machine.run("dpkg --purge diagate")
    assert machine.run(f"ls -d {shlex.join([*files, ENABLED, '/var/lib/diagate'])} 2>/dev/null || true") == ""
    assert machine.run("ls /etc/diagate") == "admin.token"


def test_systemd_is_asked_to_restart_a_running_relay_on_upgrade_and_to_stop_it_on_removal(machine: Machine) -> None:
    # systemd does not run in the copy, so a script notes what it is asked.
    systemctl = """#!/bin/sh
        case "$*" in
          *is-enabled*) echo disabled; exit 1 ;;
          *is-active*) test -e /running ;;
          *diagate.service*) echo "$*" | grep -owE 'start|restart|stop' >>/asked ;;
        esac"""
    machine.run(f"echo {shlex.quote(systemctl)} >/usr/bin/systemctl; touch /asked")
    as_if_booted = "mkdir -p /run/systemd/system; "

    machine.install(PACKAGE, as_if_booted)
    machine.install(PACKAGE, as_if_booted)
    assert machine.run("cat /asked; touch /running") == ""
    machine.install(PACKAGE, as_if_booted)
    assert machine.run(f"{as_if_booted}dpkg --remove diagate >/dev/null; cat /asked").split() == ["restart", "stop"]
