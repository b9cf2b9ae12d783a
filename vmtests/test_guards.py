"""Lists, blocks and the rate limit on live traffic."""

import json
import shutil
import signal
import socket
import threading
import time
from pathlib import Path

import pytest

from lab import ECHO_PORT, FAMILIES, RINGLB, SERVICE, DatagramLoad, DatagramPool, Pool, ask_tcp, service, wait_for

ACTION = Path(__file__).parents[1] / "docs/fail2ban.conf"


def echo(lab, **keys):
    return [service("echo", ECHO_PORT, lab.backends, protocol=["tcp", "udp"], **keys)]


def is_served(lab, family=4):
    """A refusal must show in the counters, so that no slow answer passes for one."""
    def denied():
        return lab.balancer.ask("status")["drops"].get("denied", 0)

    before = denied()
    with lab.client.socket(family, socket.SOCK_DGRAM) as client:
        client.settimeout(0.02)
        client.sendto(b"?", (SERVICE[family], ECHO_PORT))

        def fate():
            try:
                return client.recv(100) and "served"
            except TimeoutError:
                return denied() > before and "denied"

        return wait_for(fate, "an answer or a drop") == "served"


def test_a_list_file_is_read_at_each_reload_and_a_bad_one_changes_nothing(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    file = balancer.write("deny", "\ufeff# abuse\r\n\r\n10.0.1.77/24 ; a network\r\n")
    balancer.start(echo(lab), deny_file=str(file))
    assert [is_served(lab, family) for family in FAMILIES] == [False, True]
    assert balancer.status()["guards"] == {"deny": 1, "services": {}}
    lab.client.run("busybox", "ping", "-c", 1, balancer.address[4])

    file.write_text("2001:db8:1::/64\n10.0.1.300\n")
    assert "deny:2" in balancer.ringlb("reload", check=False).stderr
    assert [is_served(lab, family) for family in FAMILIES] == [False, True]

    file.write_text("2001:db8:1::/64\n")
    balancer.ringlb("reload")
    balancer.daemon.stop(signal.SIGKILL)
    balancer.start()
    assert [is_served(lab, family) for family in FAMILIES] == [True, False]


def test_no_reload_leaves_a_list_half_in_force(echo_lab):
    """The IPv4 client is on every allow list and the IPv6 one on none, while the lists grow, shrink
    and move between the top level and the service."""
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab, allow=["10.0.1.0/24"]))
    done = threading.Event()

    def knock(stranger):
        while not done.wait(0.0005):
            stranger.sendto(b"?", (SERVICE[6], ECHO_PORT))

    with DatagramLoad(lab.client, SERVICE[4]) as load, lab.client.socket(6, socket.SOCK_DGRAM) as stranger:
        thread = threading.Thread(target=knock, args=(stranger,))
        thread.start()
        try:
            for turn, count in enumerate([10, 3000, 5, 150000, 20, 40000, 1]):
                others = (f"{9 + n % 2 * 2}.{n >> 15}.{n >> 7 & 255}.{n * 2 & 255}" for n in range(count))
                file = str(balancer.write("allow", "\n".join([*others, "10.0.1.2"])))
                lists = {"allow_file": file}
                balancer.configure(echo(lab, **(lists if turn % 2 else {})), **({} if turn % 2 else lists))
                balancer.ringlb("reload")
                load.wait_for_round()
        finally:
            done.set()
            thread.join()
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.recv(100)
    assert not load.failures
    assert balancer.status()["drops"]["denied"] > 20


@pytest.mark.parametrize("forward", ["ipip", "fullnat"])
def test_the_rate_limit_spares_open_connections(echo_lab, forward):
    lab, balancer = echo_lab, echo_lab.balancer
    keys = {"address": SERVICE[4], "forward": forward, "rate_limit": {"new_flows": 1, "burst": 20}}
    balancer.start(echo(lab, **keys))
    start = time.monotonic()
    with Pool(lab.client, SERVICE[4]) as pool, DatagramPool(lab.client, SERVICE[4]) as datagrams:
        pool.open(5)
        datagrams.open(5)
        for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM) * 50:
            with lab.client.socket(4, kind) as client:
                client.setblocking(False)
                client.connect_ex((SERVICE[4], ECHO_PORT))
                if kind == socket.SOCK_DGRAM:
                    client.send(b"?")
        for _ in range(10):
            assert pool.check() == [] and datagrams.check() == []
    assert 89 - (time.monotonic() - start) <= balancer.status()["drops"]["rate_limit"] <= 90


def test_trace_names_the_rule(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab, allow=["10.0.0.0/8"]), deny=["10.0.1.0/25"])

    def traced(family, *words):
        tracer = balancer.spawn(RINGLB, "trace", "--drops", "-n", 1, *words)
        tracer.wait_for_log("Tracing")
        assert not is_served(lab, family)
        assert tracer.wait() == 0
        return tracer.log().splitlines()[1]

    assert traced(4).endswith("dropped: denied  service echo, 10.0.1.0/25 is in the top level's deny list")
    assert traced(6).endswith("not in the service's allow list")
    balancer.ringlb("block", "10.0.1.2", "--service", "echo")
    event = json.loads(traced(4, "--json"))
    assert (event["reason"], event["rule"], event["rule_prefix"]) == ("denied", "service_block", "10.0.1.2/32")


def test_top_finds_the_heaviest_sender_also_once_it_is_blocked(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab))
    balancer.ringlb("block", "2001:db8:1::/64")
    top = balancer.spawn(RINGLB, "top", "--clients", "--json", "-n", 2, "-i", 0.5)
    with lab.client.socket(6, socket.SOCK_DGRAM) as heavy, lab.client.socket(4, socket.SOCK_DGRAM) as light:
        while top.running():
            for sender, family in [(light, 4), *[(heavy, 6)] * 4]:
                sender.sendto(b"?", (SERVICE[family], ECHO_PORT))
            time.sleep(0.01)
    first, second = json.loads(top.log().splitlines()[-1])["clients"]
    assert (first["client"], second["client"]) == ("2001:db8:1::/64", "10.0.1.2")
    assert first["share"] == pytest.approx(0.8, abs=0.1)
    assert first["drops_per_second"] == first["packets_per_second"] > 0 == second["drops_per_second"]


def test_fail2ban_bans_and_unbans_with_the_shipped_action(echo_lab):
    if not shutil.which("fail2ban-server"):
        pytest.skip("needs fail2ban")
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab))
    folder, log = balancer.folder / "fail2ban", balancer.write("error.log", "")
    shutil.copytree("/etc/fail2ban", folder, ignore=shutil.ignore_patterns("jail.d"))
    shutil.copy(ACTION, folder / "action.d/ringlb.conf")
    (folder / "ringlb").symlink_to(RINGLB)
    (folder / "fail2ban.local").write_text(
        f"[Definition]\nlogtarget = STDERR\nallowipv6 = yes\ndbfile = None\n"
        f"socket = {folder}/socket\npidfile = {folder}/pid\n")
    (folder / "jail.local").write_text(
        f"[nginx-http-auth]\nenabled = true\nbanaction = ringlb\nbackend = polling\nlogpath = {log}\n"
        "ignoreself = false\nusedns = no\n")
    server = balancer.spawn("sh", "-c", 'PATH="$0:$PATH" exec fail2ban-server -f -c "$0"', folder)
    server.wait_for_log("Jail 'nginx-http-auth' started")
    assert ask_tcp(lab.client, SERVICE[4])
    log.write_text(time.strftime(
        '%Y/%m/%d %H:%M:%S [error] 1#1: *1 user "a": password mismatch, client: 10.0.1.2, server: , '
        'request: "GET / HTTP/1.1", host: "example.org"\n') * 5)
    wait_for(lambda: not is_served(lab), "the ban")
    balancer.run("fail2ban-client", "-c", folder, "unban", "10.0.1.2")
    wait_for(lambda: is_served(lab), "its end")
