"""Headless Chromium, driven through ChromeDriver (W3C WebDriver)."""

import base64
import os
import shutil
from typing import Any

from harness.lab import Lab

from . import web

PORT = 9515
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --no-proxy-server --hide-scrollbars"


class Browser:
    def __init__(self, lab: Lab) -> None:
        lab.start("chromedriver", "chromedriver", f"--port={PORT}").wait_for_log("started successfully")
        flags = [*FLAGS.split(), f"--user-data-dir={lab.folder / 'chromium'}"]
        if os.geteuid() == 0:
            flags.append("--no-sandbox")  # Chromium will not start as root with it
        wanted = {
            "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
            "goog:loggingPrefs": {"browser": "WARNING"},
        }
        self.session = web.call(PORT, "/session", {"capabilities": {"alwaysMatch": wanted}})["value"]["sessionId"]

    def command(self, name: str, body: object = None) -> Any:
        return web.call(PORT, f"/session/{self.session}/{name}", body)["value"]

    def open(self, url: str) -> None:
        self.command("url", {"url": url})

    def resize(self, width: int, height: int) -> None:
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.command("goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": size})

    def evaluate(self, expression: str) -> Any:
        return self.command("execute/sync", {"script": f"return {expression}", "args": []})

    def text(self, selector: str) -> str:
        return str(self.evaluate(f"document.querySelector({selector!r}).innerText"))

    def complaints(self) -> list[str]:
        """Script errors, failed loads and breaches of the content security policy, since the last call."""
        return [entry["message"] for entry in self.command("se/log", {"type": "browser"})]

    def screenshot(self) -> bytes:
        return base64.b64decode(self.command("screenshot"))
