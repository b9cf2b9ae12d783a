"""Who is connected: `flows`, `lookup --running`, and the counts beside them."""

import collections
import json
import socket
from pathlib import Path

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, Pool, ask_tcp, http_get, service, wait_for

WEB1, WEB2 = "10.0.2.21", "10.0.2.22"
ADDRESS_OF = {"web1": WEB1, "web2": WEB2}
COMPLETION = Path(__file__).parents[1] / "debian/completion.bash"
LIBRARY = Path("/usr/share/bash-completion/bash_completion")


@pytest.fixture(scope="module")
def site(make_module_lab):
    lab = make_module_lab(backends=2)
    lab.serve_echo()
    return lab


@pytest.fixture
def start(site):
    """Starts the daemon afresh, with these keys on the service."""
    def start_with(**keys):
        site.balancer.start([{**service("echo", ECHO_PORT, site.backends), **keys}],
                            max_flows=10000, metrics="127.0.0.1:9465")
        return site.balancer

    yield start_with
    site.balancer.ringlb("backend", "reset")
    site.balancer.daemon.stop()
    site.balancer.ringlb("detach", "eth0")


def flows(balancer, *words):
    return [json.loads(line) for line in balancer.ringlb("flows", "--json", *words).stdout.splitlines()]


def client_of(connection):
    host, port = connection.socket.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def by_client(pool):
    return {client_of(connection): ADDRESS_OF[connection.backend] for connection in pool.connections}


@pytest.mark.parametrize("keys", [{"tracking": "always"}, {"forward": "fullnat", "address": SERVICE[4]}])
def test_the_list_and_every_count_agree_with_the_open_connections(site, start, keys):
    balancer = start(**keys)
    assert balancer.ringlb("flows").stdout == ""
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(10)
        answers = collections.Counter(ask_tcp(site.client, SERVICE[4]) for _ in range(60))
        wait_for(lambda: len(flows(balancer)) == 10, "the short connections to close")
        listed = flows(balancer)
        assert {flow["client"]: flow["backend"] for flow in listed} == by_client(pool)
        assert {(f["service"], f["protocol"], f["address"], f["state"]) for f in listed} == {
            ("echo", "tcp", f"{SERVICE[4]}:{ECHO_PORT}", "open")}
        assert len(flows(balancer, "echo", "--backend", WEB1)) == pool.spread()["web1"]
        assert flows(balancer, "--client", "10.0.1.0/24") and not flows(balancer, "--client", "10.9.0.1")
        assert len(balancer.ringlb("flows").stdout.splitlines()) == 11
        wait_for(lambda: balancer.status()["open_flows"] == 10, "the count")
        top = balancer.ringlb_json("top", "-n1", "-i0.1")
        assert top["flows"] == sum(row["flows"] for row in top["services"][0]["backends"]) == 10
        opened = answers["web1"] + pool.spread()["web1"]
        assert f'ringlb_backend_connections_total{{service="echo",backend="{WEB1}"}} {opened}\n' in (
            http_get(balancer, "127.0.0.1", 9465, "/metrics"))
    for words in (["ecko"], ["--backend", "10.0.2.99"]):
        done = balancer.ringlb("flows", *words, check=False)
        assert done.returncode == 1 and words[-1] in done.stderr


def test_watching_finds_the_connections_that_are_on_no_record(site, start):
    balancer = start()
    with Pool(site.client, SERVICE[6]) as pool:
        pool.open(20)
        assert flows(balancer) == []
        watcher = balancer.spawn(RINGLB, "flows", "--json", "--watch", "1s")
        wait_for(lambda: pool.check() or not watcher.running(), "the end of the watch")
        assert watcher.wait() == 0 and pool.check() == []
        listed = map(json.loads, watcher.log().splitlines())
        assert {flow["client"]: flow["backend"] for flow in listed} == by_client(pool)


@pytest.mark.parametrize("keys", [{}, {"forward": "fullnat", "address": SERVICE[4]}])
def test_lookup_follows_open_connections_and_drains(site, start, keys):
    balancer = start(**keys)
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(20)
        balancer.ringlb("backend", "drain", "echo", WEB1)
        assert pool.check() == []
        for client, backend in by_client(pool).items():
            answer = balancer.ask("lookup", service="echo", client=client)
            assert (answer["backend"], answer["new_backend"]) == (backend, WEB2)


def test_a_drain_under_nat_ends_when_the_last_idle_connection_closes(site, start):
    balancer = start(forward="fullnat", address=SERVICE[4])
    words = ["backend", "drain", "echo", WEB1, "--until-closed", "--quiet", "0s", "--timeout"]
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(30)
        done = balancer.ringlb(*words, "3s", check=False)
        assert done.returncode == 1 and f"{pool.spread()['web1']} open connections" in done.stderr
    assert "is empty" in balancer.ringlb(*words, "20s").stderr


def test_backends_on_one_address_are_told_apart_by_port(site, start):
    site.backends[0].start_echo(7001)
    balancer = start(forward="fullnat", address=SERVICE[4], backends=[f"{WEB1}:{ECHO_PORT}"])
    balancer.ringlb("backend", "add", "echo", f"{WEB1}:7001")
    unclear = balancer.ringlb("backend", "drain", "echo", WEB1, check=False)
    assert unclear.returncode == 1 and f"{WEB1}:7001" in unclear.stderr
    balancer.ringlb("backend", "drain", "echo", f"{WEB1}:{ECHO_PORT}")
    balancer.daemon.stop()
    balancer.start()
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(5)
        assert [flow["backend"] for flow in flows(balancer)] == [f"{WEB1}:7001"] * 5
        rows = balancer.status()["services"][0]["backends"]
        assert [(row["address"], row["port"], row["state"], row["reply_packets"] > 0) for row in rows] == [
            (WEB1, ECHO_PORT, "draining", False), (WEB1, 7001, "up", True)]
        assert f'backend_reply_bytes_total{{service="echo",backend="{WEB1}:7001"}}' in (
            http_get(balancer, "127.0.0.1", 9465, "/metrics"))
        top = balancer.ringlb("top", "-n1", "-i0.1").stdout
        assert f"{WEB1}:7001" in top and "REPLY/S" in top


def test_overload_is_named(site, start):
    balancer = start(protocol="udp", port=9)
    assert not balancer.status()["overload"]["now"]
    with site.client.socket(4, socket.SOCK_RAW, socket.IPPROTO_UDP) as sender:
        for port in range(1, 40000):
            sender.sendto(port.to_bytes(2, "big") + bytes([0, 9, 0, 8, 0, 0]), (SERVICE[4], 0))
    wait_for(lambda: balancer.status()["overload"]["now"], "the overload to show")
    assert "raise max_flows" in balancer.ringlb("status").stdout
    assert "\nringlb_flow_table_overloaded 1\n" in http_get(balancer, "127.0.0.1", 9465, "/metrics")


@pytest.mark.skipif(not LIBRARY.exists(), reason="needs bash-completion")
def test_the_shell_completes_backends(start):
    balancer = start()
    script = f"""source {LIBRARY}; source "$0"
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)) COMP_LINE="$*"; COMP_POINT=${{#COMP_LINE}}
        _ringlb; echo "${{COMPREPLY[@]}}" """
    for line, expected in [("backend drain echo 10.", [WEB1, WEB2]), ("backend add echo 10.", []),
                           ("backend reset echo 10.0.2.22", [WEB2]), ("flows --backend 1", [WEB1, WEB2])]:
        done = balancer.run("bash", "-c", script, COMPLETION, RINGLB, *line.split())
        assert (done.stdout.split(), done.stderr) == (expected, "")
