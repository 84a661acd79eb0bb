"""The container image, which takes a while to build."""

from collections.abc import Iterator

import pytest

from harness.lab import Lab
from image import Image


@pytest.fixture(scope="session")
def image(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Image]:
    with Lab(tmp_path_factory.mktemp("image")) as own:
        yield Image(own)
