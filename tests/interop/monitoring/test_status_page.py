"""The status page in Chromium. The tests leave pictures of it in target/status*.png."""

import re
import signal

import pytest
from diameter.message import constants as c

from harness.diagate import ADMIN_PORT, BINARY, HOST, PORT, Relay, server_toml
from harness.lab import Lab, wait_for
from stacks import cx
from stacks.network import ANY_CLIENT, CSCF, HSS, HSS_PORT, one_pool, pool, table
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


def save_picture(browser: Browser, name: str, width: int, height: int = 0) -> None:
    """Of the whole page, unless there is a height."""
    browser.resize(width, height or 900)
    browser.resize(width, height or browser.evaluate("document.documentElement.scrollHeight"))
    (ROOT / f"target/{name}.png").write_bytes(browser.screenshot())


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
    assert browser.text("#tile-emergency strong") == "None failed"
    assert "cscf1" in browser.text("#clients")
    assert "subscribers.csv" in browser.text("#tables")
    assert rate(browser, "#tile-served strong") > 0
    save_picture(browser, "status", 1200)

    browser.resize(390, 800)
    assert browser.evaluate("document.documentElement.scrollWidth") <= 390, "it fits a phone"
    loaded = browser.evaluate("performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(url.startswith(PAGE) for url in loaded)
    assert browser.complaints() == []

    site.servers["hss3"].kill()
    site.servers["hss4"].kill()
    wait_for("the outage", lambda: browser.text("#tile-servers strong") == "2 of 4 up")
    wait_for("the alarm", lambda: re.fullmatch(r"[\d,]+ failed", browser.text("#tile-emergency strong")))

    lab.write("diagate.toml", "[")
    site.relay.process.child.send_signal(signal.SIGHUP)
    wait_for("the failed reload", lambda: "reload failed" in browser.text("#notices"))
    site.relay.process.kill()
    wait_for("the page to notice", lambda: "does not answer" in browser.text("#notices"))
    assert browser.text("#tile-emergency p") == "not known"


def test_trouble_comes_first_among_40_servers_on_a_phone_and_from_the_first_paint(lab: Lab, browser: Browser) -> None:
    hosts = [f"hss{number}.site{number % 4}.epc.mnc001.mcc262.3gppnetwork.org" for number in range(40)]
    servers = [server_toml(host, 4000 + number) for number, host in enumerate(hosts)]
    for number, host in enumerate(hosts[:36]):
        Peer(lab, host).listen(4000 + number)
    pools = "".join(pool(f"region-{number}", "".join(servers[4 * number :][:4])) for number in range(10))
    relay = Relay(lab, ANY_CLIENT + pools + table(lab, alice="region-0"))
    relay.wait_for_servers(36)
    lab.run(BINARY, "drain", "--config", relay.file, hosts[21])
    emergency = cx.request(cx.UAR, CSCF, "stranger", cx.tgpp(637, 1))
    assert cx.result(Peer(lab, CSCF).dial(PORT).ask(emergency)) == 5001

    # Notes the tiles as they are when the first status has been drawn.
    spy = """new MutationObserver(() => {
        if (document.getElementById("host")?.textContent) window.first ??= document.querySelector(".tiles").innerText;
    }).observe(document, { subtree: true, childList: true })"""
    browser.command("goog/cdp/execute", {"cmd": "Page.addScriptToEvaluateOnNewDocument", "params": {"source": spy}})
    browser.open(PAGE)
    first = wait_for("the first paint", lambda: browser.evaluate("window.first"))
    assert all(part in first for part in ("1 failed", "user unknown", "pool region-9 is out", "measuring")), first
    assert "0/s" not in first and "no request is failing" not in first

    wait_for("rates", lambda: "measuring" not in browser.text(".tiles"))
    assert browser.text("#servers tbody td").startswith("region-9")
    save_picture(browser, "status-40-servers", 1200, 1300)
    browser.resize(390, 800)
    boxes = "[...document.querySelectorAll({!r})].map(one => one.getBoundingClientRect())".format
    assert browser.evaluate(f"{boxes('td, .pill')}.every(box => box.right <= 390)")
    assert browser.evaluate(f"{boxes('.tiles, #out tbody tr:first-child')}.every(box => box.bottom <= 800)")
    save_picture(browser, "status-phone", 390, 2000)
    assert browser.complaints() == []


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
