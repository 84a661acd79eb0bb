"""Fixtures for every test. `make interop` runs them in a network namespace, so ports can be fixed."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.lab import Lab


def pytest_sessionstart() -> None:
    if "DIAGATE_ISOLATED" not in os.environ:
        pytest.exit("these tests bind fixed ports: run them with `make interop`", returncode=2)


@pytest.fixture
def lab(tmp_path: Path) -> Iterator[Lab]:
    with Lab(tmp_path) as lab:
        yield lab
        lab.print_logs()  # pytest shows them if the test has failed
