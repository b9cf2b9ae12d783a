"""The status page, in Chromium against a live balancer. SCREENSHOTS=FOLDER keeps pictures of it."""

import concurrent.futures
import contextlib
import http.client
import json
import os
import re
import signal
import time
from pathlib import Path

import pytest

import browser as chromium
from lab import ECHO_PORT, HTTP_PORT, SERVICE, DatagramLoad, Pool, ask_udp, service, wait_for

PORT = 9465
QUICK = {"interval": "100ms", "fall": 1, "rise": 1}
MARKUP = "<img src=x onerror=alert(1)>&amp;\"'</script>é"
ROW = ".service tbody tr"


@pytest.fixture(scope="module")
def world(make_module_lab):
    lab = make_module_lab(backends=4)
    lab.serve_echo()
    for backend in lab.backends[:3]:
        backend.start_http(extra="location /ready { return 200; }")
    lab.backends[3].start_http(extra="location /ready { return 503; }")
    return lab


@pytest.fixture(scope="module")
def browser(world):
    if reason := chromium.unavailable():
        pytest.skip(reason)
    return chromium.Browser(world.client)


@pytest.fixture
def lab(world):
    yield world
    if world.balancer.daemon.running():
        world.balancer.ringlb("backend", "reset")
        world.balancer.daemon.stop()
    world.balancer.ringlb("detach", "eth0")


def start(lab, services, **keys):
    """Returns the page's URL."""
    address = f"{lab.balancer.address[4]}:{PORT}"
    lab.balancer.start(services, metrics=address, max_flows=4096, **keys)
    return f"http://{address}/"


def get(lab, path, method="GET"):
    with contextlib.closing(http.client.HTTPConnection("ringlb")) as connection:
        connection.sock = lab.client.socket(4)
        connection.sock.connect((lab.balancer.address[4], PORT))
        connection.request(method, path)
        response = connection.getresponse()
        return response, response.read().decode()


def keep(browser, name):
    if folder := os.environ.get("SCREENSHOTS"):
        Path(folder, f"{name}.png").write_bytes(browser.screenshot())


def ordinary(lab):
    health = {**QUICK, "type": "http", "port": HTTP_PORT, "path": "/ready?token=s3cret-token"}
    named = [{"address": backend.address[4], "name": backend.name} for backend in lab.backends]
    return [{**service("app", ECHO_PORT, [], health=health), "backends": named},
            service("telemetry", ECHO_PORT, lab.backends[:2], protocol="udp", forward="gue"),
            service("spare", 53, [], protocol="udp")]


# The least ratio of contrast between any text and what is behind it, as WCAG defines that.
CONTRAST = """(() => {
    const light = colour => colour.match(/[\\d.]+/g).slice(0, 3).map(v => v / 255)
        .map(v => v <= 0.04045 ? v / 12.92 : ((v + 0.055) / 1.055) ** 2.4)
        .reduce((sum, v, i) => sum + v * [0.2126, 0.7152, 0.0722][i], 0.05);
    const ground = e => { const c = getComputedStyle(e).backgroundColor;
        return c === "rgba(0, 0, 0, 0)" ? ground(e.parentElement) : c; };
    const ratios = [...document.querySelectorAll("body *:not(svg *, noscript)")]
        .filter(e => [...e.childNodes].some(n => n.nodeType === 3 && n.data.trim()))
        .map(e => light(getComputedStyle(e).color) / light(ground(e)));
    return [Math.min(...ratios.map(r => Math.max(r, 1 / r))), light(ground(document.body))];
})()"""


def test_it_shows_a_live_balancer_on_any_screen(lab, browser):
    balancer = lab.balancer
    url = start(lab, ordinary(lab))
    wait_for(lambda: sum(b["state"] == "up" for b in balancer.backends("app").values()) == 3, "checks")
    browser.emulate(1200, 900)
    browser.open(url)
    with Pool(lab.client, SERVICE[4]) as pool, DatagramLoad(lab.client, SERVICE[4]):
        pool.open(30)
        balancer.ringlb("backend", "drain", "app", lab.backends[2].address[4])
        assert pool.check() == []
        with pytest.raises(TimeoutError):
            ask_udp(lab.client, SERVICE[4], 53, timeout=0.05)
        drain = browser.wait_for_text(ROW, f"draining {pool.spread()['web3']} open flow")
        assert re.search(r"10\.0\.2\.23 ?web3 .* \d+ (s|min|h) left.* 0\.0%", drain)
        assert " down http port 80: status 503 for /ready " in browser.wait_for_text(ROW, "web4")
        share = 100 * balancer.backends("app")["10.0.2.21"]["slots"] / 65537
        assert f" up {share:.1f}% " in browser.wait_for_text(ROW, "web1")
        assert re.search(r"watching [\d.]+%, .* left", browser.texts(".service h2")[0])
        browser.wait_for_text(".service h2", "spare no backend for new flows")
        browser.wait_for_text("#drops li", "no_backend 1 in all")
        wait_for(lambda: re.match(r"[1-9]", browser.texts(".tile .figure")[0]), "a rate")
        points = 20 if os.environ.get("SCREENSHOTS") else 2
        curve = "document.querySelector('.tile .line')?.getAttribute('d').split('L').length ?? 0"
        with pool.chatting(pool.connections):
            wait_for(lambda: browser.evaluate(curve) >= points, "a history", 40)
        arcs = browser.evaluate("[...document.querySelectorAll('.ring')]"
                                ".map(ring => ring.querySelectorAll('circle:not(.rest)').length)")
        assert arcs == [2 + 120, 2 + 120, 0]
        for name, width in ("desk", 1200), ("tablet", 800), ("phone", 360):
            for scheme in "light", "dark":
                browser.emulate(width, 900 if name == "desk" else 1500, scheme)
                keep(browser, f"{name}-{scheme}")
                assert browser.evaluate("document.documentElement.scrollWidth") <= width
                contrast, ground = browser.evaluate(CONTRAST)
                assert contrast >= 4.5 and (ground < 0.2) == (scheme == "dark")
    fetched = browser.evaluate("performance.getEntriesByType('resource').map(entry => entry.name)")
    assert fetched and all(name.startswith(url) for name in fetched)
    assert browser.console() == []


def test_it_shows_peers_and_both_directions_of_nat(lab, browser):
    peer = lab.add_balancer()
    services = [service("app", ECHO_PORT, [], address=SERVICE[4], forward="fullnat")]
    services[0]["backends"] = [f"{lab.backends[0].address[4]}:{ECHO_PORT}"]
    sync = {"peers": [lab.balancer.address[4], peer.address[4]], "key": "k" * 32}
    browser.open(start(lab, services, sync=sync))
    browser.wait_for_text("#peers li", f"{peer.address[4]} not connected")
    peer.start(services, sync=sync, max_flows=4096)
    assert re.search(r"lag \d+ ms in sync", browser.wait_for_text("#peers li", "in sync"))
    with Pool(lab.client, SERVICE[4]) as pool, pool.chatting(pool.open(5)):
        wait_for(lambda: re.search(r"[1-9][\d.]* \w? ?bits/s back", browser.texts(".rates")[0]), "replies")
        browser.wait_for_text(ROW, "10.0.2.21:7 up 100.0% 1 5 ")
    peer.daemon.stop()


def test_it_says_when_the_daemon_is_gone_and_recovers(lab, browser):
    browser.emulate(1200, 900)
    browser.open(start(lab, ordinary(lab), announce={"table": 100}))
    browser.wait_for_text(ROW, "web1")
    assert browser.texts("#outage") == []
    lab.balancer.daemon.stop(signal.SIGKILL)
    browser.wait_for_text("#outage", "The daemon is not answering")
    assert browser.texts("#identity .badge") == []
    keep(browser, "gone")
    lab.balancer.start()
    wait_for(lambda: browser.texts("#outage") == [], "the page to recover")
    lab.balancer.ringlb("withdraw")
    try:
        browser.wait_for_text(".notice", "Not ready for traffic: withdrawn")
    finally:
        lab.balancer.ringlb("announce")


def test_users_text_stays_text(lab, browser):
    health = {**QUICK, "expect": MARKUP, "timeout": "100ms"}
    odd = {**service(MARKUP, ECHO_PORT, [], health=health),
           "backends": [{"address": "10.0.2.21", "name": MARKUP}]}
    browser.emulate(360, 900)
    browser.open(start(lab, [odd, service("x" * 127, 1, lab.backends, 6)], node=MARKUP))
    browser.wait_for_text(".note", MARKUP[:-1])
    assert browser.evaluate("document.documentElement.scrollWidth") <= 360
    keep(browser, "odd")
    browser.click(".service h2 a")
    wait_for(lambda: browser.texts(".service h2 a") == [MARKUP], "the service alone")
    assert browser.texts(".name") == browser.texts(".node") == [MARKUP]
    assert browser.evaluate("document.querySelectorAll('main img, main script').length") == 0
    assert browser.console() == []


def test_it_is_read_only_and_shows_no_secret_or_client(lab):
    secrets = {"hash_key": "s3cret-hash", "deny": ["203.0.113.77"],
               "sync": {"peers": [lab.balancer.address[4], "10.0.2.12"], "key": "s3cret-sync" * 3}}
    talking = service("talk", 99, lab.backends, tracking="always",
                      health={**QUICK, "port": ECHO_PORT, "send": "AUTH s3cret-word", "expect": "+OK",
                              "timeout": "100ms"})
    start(lab, [*ordinary(lab), talking], **secrets)
    lab.balancer.ringlb("block", "203.0.113.88")
    ask_udp(lab.client, SERVICE[4])
    wait_for(lambda: all(text in get(lab, "/page.json")[1] for text in ("503", "lacks")), "reasons")
    for path in "/", "/page.js", "/page.css", "/page.json", "/page.json?service=talk":
        response, body = get(lab, path)
        policy = response.headers["Content-Security-Policy"]
        assert response.status == 200 and "default-src 'none'" in policy and "unsafe" not in policy
        assert not any(text in body for text in ("s3cret", "203.0.113", lab.client.address[4]))
        assert get(lab, path, "HEAD")[0].status == 200 and get(lab, path, "POST")[0].status == 405
    for query in "page=-1", "page=" + "9" * 30, "search=" + "x" * 200, "search":
        assert get(lab, f"/page.json?{query}")[0].status == 400
    for query in "page=999999999", "search=%ff%22", "service=absent", "service=app&page=7":
        assert json.loads(get(lab, f"/page.json?{query}")[1])["page"] == 0
    lab.balancer.ringlb("unblock", "203.0.113.88")


def test_a_large_site_is_searched_and_paged_and_delays_no_check(lab, browser):
    far = [f"10.0.3.{n}" for n in range(1, 101)]
    lab.balancer.ip("route replace 10.0.3.0/24 via 10.0.2.1")
    many = [{"name": f"site-{n:03}", "address": SERVICE[4], "port": 1000 + n, "table_size": 251,
             "backends": far + ["10.0.3.222"] * (n == 777)} for n in range(1000)]
    watched = service("watched", ECHO_PORT, lab.backends[:1], health={**QUICK, "interval": "50ms"})
    browser.emulate(1200, 900)
    browser.open(start(lab, [*many, watched]))
    browser.wait_for_text("nav", "1 to 10 of 1,001 services")
    assert len(browser.texts(ROW)) == 120 and len(get(lab, "/page.json")[1]) < 50000
    keep(browser, "large")
    browser.click("a[rel=next]")
    browser.wait_for_text(".service h2", "site-010")
    browser.type("#search", "3.222")
    wait_for(lambda: browser.texts(".service h2 a, .backend") == ["site-777", "10.0.3.222"], "a match")
    browser.click(".service h2 a")
    browser.wait_for_text("nav", "1 to 100 of 101 backends")
    browser.click("a[rel=next]")
    wait_for(lambda: browser.texts(".backend") == ["10.0.3.222"], "the second page")
    browser.click("nav a")
    lab.balancer.ringlb("backend", "drain", "site-500", "10.0.3.50")
    browser.click("#trouble")
    wait_for(lambda: browser.texts(".service h2 a, .backend") == ["site-500", "10.0.3.50"], "the drain")

    def probes():
        found = re.search(r'probes_total\{result="passed"\} (\d+)', get(lab, "/metrics")[1])
        return int(found[1]), time.monotonic()

    def search_on(number):
        """Each search is new, and so goes through every backend."""
        end = time.monotonic() + 2
        return {get(lab, f"/page.json?search=9.{number}{n}")[0].status
                for n in range(400) if time.monotonic() < end and not time.sleep(0.02)}

    (before, began) = probes()
    with concurrent.futures.ThreadPoolExecutor(4) as pages:
        statuses = set().union(*pages.map(search_on, range(4)))
    (after, ended) = probes()
    assert statuses == {200, 429}
    assert after - before >= 0.5 * (ended - began) / 0.05
    assert "is down" not in lab.balancer.daemon.log()
