"""The status page in Chromium. The storm's test leaves a picture of it in target/status.png."""

import re
import signal

import pytest
from diameter.message import constants as c

from harness.diagate import ADMIN_PORT, HOST, Relay, server_toml
from harness.lab import Lab, wait_for
from stacks import cx
from stacks.network import HSS, HSS_PORT, one_pool
from stacks.scripted import Peer

from .browser import Browser
from .grafana import ROOT
from .storm import Site

PAGE = f"http://127.0.0.1:{ADMIN_PORT}/"


@pytest.fixture
def browser(lab: Lab) -> Browser:
    browser = Browser(lab)
    browser.resize(1200, 900)
    return browser


def rate(browser: Browser, selector: str) -> int:
    return int(re.sub(r"\D", "", browser.text(selector)) or 0)


def test_the_page_follows_a_storm_and_an_outage(lab: Lab, browser: Browser) -> None:
    site = Site(lab)
    browser.open(PAGE)
    wait_for("the first status", lambda: browser.text("#host") == HOST)
    assert browser.text("#tile-servers strong") == "4 of 4 up"
    assert browser.text("#clients") == "No client is connected."

    site.start_storm(after_seconds=10)
    wait_for("refusals", lambda: rate(browser, "#plot-ordinary .legend .refused") > 100)
    wait_for("emergency requests", lambda: rate(browser, "#plot-emergency .legend .served") > 0)
    wait_for("the reports", lambda: all(ask in browser.text("#reports") for ask in ("30% less", "at most 300/s")))
    wait_for("a full plot", lambda: browser.evaluate("document.querySelector('.served.line').getBBox().width") > 95)
    assert browser.text("#tile-emergency strong") == "None refused"
    assert "cscf1" in browser.text("#clients")
    assert "subscribers.csv" in browser.text("#tables")
    browser.resize(1200, browser.evaluate("document.documentElement.scrollHeight"))
    (ROOT / "target/status.png").write_bytes(browser.screenshot())

    browser.resize(390, 800)
    assert browser.evaluate("document.documentElement.scrollWidth") <= 390, "it fits a phone"
    loaded = browser.evaluate("performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(url.startswith(PAGE) for url in loaded)
    assert browser.complaints() == []

    site.servers["hss3"].kill()
    site.servers["hss4"].kill()
    wait_for("the outage", lambda: browser.text("#tile-servers strong") == "2 of 4 up")
    wait_for("the alarm", lambda: re.fullmatch(r"[\d,]+ refused", browser.text("#tile-emergency strong")))

    lab.write("diagate.toml", "[")
    site.relay.process.child.send_signal(signal.SIGHUP)
    wait_for("the failed reload", lambda: "reload failed" in browser.text("#notices"))
    site.relay.process.kill()
    wait_for("the page to notice", lambda: "does not answer" in browser.text("#notices"))


def test_what_a_peer_says_is_shown_as_text(lab: Lab, browser: Browser) -> None:
    markup = "<b id=loud>no</b>"
    hss = Peer(lab, HSS)
    hss.verdict = [cx.avp(c.AVP_RESULT_CODE, 3010), cx.avp(c.AVP_ERROR_MESSAGE, markup)]
    hss.listen(HSS_PORT)
    Relay(lab, one_pool(server_toml(HSS, HSS_PORT)))

    browser.open(PAGE)
    wait_for("the server's refusal", lambda: markup in browser.text("#servers"))
    assert browser.evaluate("document.getElementById('loud')") is None
    assert "capabilities" in browser.text("#closed")
    assert browser.complaints() == []
