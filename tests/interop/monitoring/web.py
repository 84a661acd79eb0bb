"""JSON over HTTP on loopback."""

import json
import urllib.error
import urllib.request
from typing import Any

from harness.lab import PATIENCE


def call(port: int, path: str, body: object = None) -> Any:
    """A GET, or a POST if there is a body."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", data, {"Content-Type": "application/json"})
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        raise RuntimeError(f"{path}: {error.code} {error.read().decode()}") from None
