"""A pytest plugin for every suite. The tests bind fixed ports and mount file systems, so they need namespaces."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.lab import Lab


def pytest_sessionstart() -> None:
    if "DIAGATE_ISOLATED" not in os.environ:
        pytest.exit("these tests need namespaces of their own: use `make interop` or `make packages`", returncode=2)


@pytest.fixture
def lab(tmp_path: Path) -> Iterator[Lab]:
    with Lab(tmp_path) as lab:
        yield lab
        lab.print_logs()  # pytest shows them if the test has failed
