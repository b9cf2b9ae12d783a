"""The routes that a balancer keeps for a routing daemon. The fleet demo adds BIRD."""

import json
import signal

import pytest

from lab import ECHO_PORT, SERVICE, service, wait_for

BOTH = set(SERVICE.values())


@pytest.fixture
def lab(make_lab):
    return make_lab(backends=1)


def routes(balancer, table=100):
    listing = json.loads(balancer.run("ip", "-json", "route", "show", "table", "all").stdout)
    return {route["dst"] for route in listing if route.get("table") == str(table)}


def wait_for_routes(balancer, wanted, table=100):
    wait_for(lambda: routes(balancer, table) == wanted, f"routes to {wanted} in table {table}")


def test_routes_follow_health_and_attachment(lab):
    balancer, (backend,) = lab.balancer, lab.backends
    health = {"type": "tcp", "interval": "100ms", "fall": 1, "rise": 1}
    idle = {**service("idle", 9, []), "address": [SERVICE[4], "192.0.2.11"]}
    server = backend.start_echo()
    balancer.start([service("echo", ECHO_PORT, [backend], health=health), idle],
                   announce={"table": 100})
    wait_for_routes(balancer, BOTH)
    server.stop()
    wait_for_routes(balancer, set())
    backend.start_echo()
    wait_for_routes(balancer, BOTH)
    balancer.ringlb("detach", "eth0")
    wait_for_routes(balancer, set())
    balancer.ringlb("attach", "eth0")
    wait_for_routes(balancer, BOTH)
    balancer.daemon.stop()
    assert routes(balancer) == BOTH
    balancer.ringlb("detach", "eth0")
    assert routes(balancer) == set()


def test_withdrawal_outlasts_a_restart_and_needs_no_daemon(lab):
    balancer = lab.balancer
    balancer.start([service("echo", ECHO_PORT, lab.backends)], announce={"table": 100})
    assert routes(balancer) == BOTH
    balancer.ringlb("withdraw")
    assert routes(balancer) == set()
    balancer.daemon.stop(signal.SIGKILL)
    balancer.start()
    balancer.ringlb("reload")
    assert routes(balancer) == set() and balancer.status()["withdrawn"]
    balancer.ringlb("announce")
    assert routes(balancer) == BOTH
    balancer.daemon.stop()
    balancer.ringlb("withdraw")
    assert routes(balancer) == set()
    assert balancer.ringlb("announce", check=False).returncode == 1


def test_only_its_own_routes_are_repaired_moved_and_removed(lab):
    balancer, services = lab.balancer, [service("echo", ECHO_PORT, lab.backends)]
    foreign = {"198.51.100.1"}
    balancer.ip("route add blackhole 198.51.100.1 table 100")
    balancer.start(services, announce={"table": 100})
    balancer.ip(f"route del {SERVICE[4]} table 100")
    wait_for_routes(balancer, BOTH | foreign)
    balancer.daemon.stop()
    balancer.start(services, announce={"table": 70000})
    assert (routes(balancer), routes(balancer, 70000)) == (foreign, BOTH)
    balancer.configure(services)
    balancer.ringlb("reload")
    assert routes(balancer, 70000) == set()
    done = balancer.ringlb("withdraw", check=False)
    assert done.returncode == 1 and "no `announce`" in done.stderr
