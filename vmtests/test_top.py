"""`top` on live traffic, in a pipe and in a real terminal."""

import json
import re
import shutil
import socket

import pytest

from lab import RINGLB, SERVICE, service, wait_for


@pytest.fixture(scope="module")
def site(make_module_lab):
    lab = make_module_lab(backends=2)
    lab.serve_echo()
    weighted = [{"address": lab.backends[0].address[4], "weight": 3}, lab.backends[1].address[4]]
    idle = [{"address": f"10.0.2.{n}", "mac": "02:00:00:00:00:01"} for n in range(100, 140)]
    lab.balancer.start([{**service("idle", 8, [], forward="l2"), "backends": idle},
                        {**service("sink", 9, [], protocol="udp"), "backends": weighted},
                        service("empty", 11, [], protocol="udp")])
    return lab


def send(site, port, count):
    for _ in range(count):
        with site.client.socket(4, socket.SOCK_DGRAM) as sender:
            sender.sendto(bytes(72), (SERVICE[4], port))


def test_rates_add_up_to_what_was_sent(site):
    send(site, 9, 30)
    before = site.balancer.backends("sink")
    top = site.balancer.spawn(RINGLB, "top", "--json", "-i", 0.1)
    top.wait_for_log("\n")
    send(site, 9, 200)
    send(site, 11, 7)
    after = site.balancer.backends("sink")
    printed = top.log().count("\n")
    wait_for(lambda: top.log().count("\n") > printed + 2, "later reports")
    top.stop()
    reports = [json.loads(line) for line in top.log().split("\n")[:-1]]

    def total(rate):
        return round(sum(rate(report) * report["seconds"] for report in reports))

    assert total(lambda r: r["packets_per_second"]) == 200
    assert total(lambda r: r["services"][1]["bits_per_second"]) == 200 * 100 * 8
    assert total(lambda r: r["drops"]["no_backend"]) == 7
    assert total(lambda r: r["services"][2]["drops_per_second"]) == 7
    assert total(lambda r: r["services"][1]["backends"][0]["packets_per_second"]) == (
        after["10.0.2.21"]["packets"] - before["10.0.2.21"]["packets"])
    busiest = max(reports, key=lambda r: r["packets_per_second"])["services"][1]["backends"]
    assert [round(backend["slot_share"], 3) for backend in busiest] == [0.75, 0.25]
    assert sum(backend["packet_share"] for backend in busiest) == pytest.approx(1)


def test_a_pipe_gets_plain_text(site):
    text = site.balancer.ringlb("top", "sink", "-n", 2, "-i", 0.1).stdout
    assert len(re.findall(r"^  10\.0\.2\.21 +up +3 +75\.0% ", text, re.MULTILINE)) == 2
    assert "\033" not in text and "idle" not in text
    unknown = site.balancer.ringlb("top", "nope", check=False)
    assert unknown.returncode == 1 and 'no service "nope"' in unknown.stderr


@pytest.mark.skipif(not shutil.which("tmux"), reason="needs tmux")
def test_a_terminal_scrolls_sorts_outlasts_the_daemon_and_is_restored(site):
    def tmux(*words):
        return site.balancer.run("tmux", "-S", site.balancer.folder / "tmux", *words).stdout

    def shows(pattern, meanwhile=lambda: None):
        wait_for(lambda: meanwhile() or re.search(pattern, tmux("capture-pane", "-p")), pattern)

    tmux("-f", "/dev/null", "new-session", "-d", "-x", 80, "-y", 24, "sh", "-c",
         'was=$(stty -g); "$0" top -i 0.1 && test "$was" = "$(stty -g)" && echo restored; cat', RINGLB)
    shows(r"DROP/S\nidle +40/40 up")
    tmux("send-keys", "Down")
    shows(r"DROP/S\n  10\.0\.2\.100 ")
    tmux("send-keys", "PageDown", "PageDown")
    shows(r"\nempty +0/0 up.*\nq quit")
    tmux("send-keys", "b", "b", "s")
    shows(r"DROP/S\nsink ", lambda: send(site, 9, 5))
    shows(r"Dropped: .* no_backend \d", lambda: send(site, 11, 5))
    site.balancer.daemon.stop()
    shows("daemon")
    site.balancer.start()
    shows("Forwarded")
    tmux("send-keys", "q")
    shows(r"^restored\n\n")
