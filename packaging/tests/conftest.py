"""Fixtures for the tests of the packages. `make packages` runs them as root, in namespaces of their own."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness.lab import Lab
from image import Image


def pytest_sessionstart() -> None:
    if "DIAGATE_ISOLATED" not in os.environ:
        pytest.exit("these tests mount file systems and bind ports: run them with `make packages`", returncode=2)


@pytest.fixture
def lab(tmp_path: Path) -> Iterator[Lab]:
    with Lab(tmp_path) as lab:
        yield lab
        lab.print_logs()


@pytest.fixture(scope="session")
def image(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Image]:
    with Lab(tmp_path_factory.mktemp("image")) as own:
        yield Image(own)
