"""`backend drain` as a deploy script uses it: when the wait ends, and with which status."""

import re
import time

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, Pool, service, wait_for

WEB1 = "10.0.2.21"


@pytest.fixture(scope="module")
def shared_lab(make_module_lab):
    lab = make_module_lab(backends=2)
    lab.serve_echo()
    return lab


@pytest.fixture
def balancer(shared_lab, request):
    """Started afresh; the parameter, if any, is the service's `tracking`."""
    balancer, tracking = shared_lab.balancer, getattr(request, "param", "on_change")
    balancer.start([service("echo", ECHO_PORT, shared_lab.backends, tracking=tracking,
                            idle_timeout="8s")],
                   max_flows=10000)
    yield balancer
    balancer.ringlb("backend", "reset")
    balancer.daemon.stop()
    balancer.ringlb("detach", "eth0")


@pytest.fixture
def pool(shared_lab, balancer):
    with Pool(shared_lab.client, SERVICE[4]) as pool:
        pool.open(40)
        yield pool


def drain(balancer, *options):
    return balancer.ringlb("backend", "drain", "echo", WEB1, *options, check=False)


def start_waiting(balancer, *options):
    waiter = balancer.spawn(RINGLB, "backend", "drain", "echo", WEB1, *options)
    wait_for(lambda: balancer.backends("echo")[WEB1]["state"] == "draining", "the drain")
    return waiter


def keep_busy(pool, done):
    wait_for(lambda: pool.check() or done(), "the end of the traffic")
    assert pool.check() == []


def test_the_wait_lasts_while_packets_come_and_ends_when_they_stop(balancer, pool):
    waiter = start_waiting(balancer, "--wait", "--quiet", "2s")
    assert {connection.backend for connection in pool.open(40)} == {"web2"}
    end = time.monotonic() + 2.5
    keep_busy(pool, lambda: time.monotonic() > end)
    last_packet = time.monotonic()
    assert pool.check() == [] and waiter.running()
    assert waiter.wait() == 0
    assert "waiting for 2 s without a packet" in waiter.log()
    assert "idle connections may still be open" in waiter.log()
    assert time.monotonic() - last_packet >= 2
    assert pool.check() == []


@pytest.mark.parametrize("balancer", ["on_change", "always"], indirect=True)
def test_until_closed_waits_for_silent_connections_however_new_their_records(balancer, pool):
    assert drain(balancer).returncode == 0
    assert pool.check() == []
    done = drain(balancer, "--until-closed", "--quiet", "0s", "--timeout", "1500ms")
    assert done.returncode == 1 and "still in use after 1500ms" in done.stderr
    open_flows = pool.spread()["web1"]
    wait_for(lambda: balancer.backends("echo")[WEB1]["flows"] == open_flows, "the flows' count")
    waiter = start_waiting(balancer, "--until-closed", "--quiet", "0s")
    pool.close([connection for connection in pool.connections if connection.backend == "web1"])
    assert waiter.wait() == 0 and "is empty" in waiter.log()


def test_until_closed_waits_for_connections_that_are_idle_since_before_the_drain(balancer, pool):
    done = drain(balancer, "--until-closed", "--quiet", "0s", "--timeout", "3s")
    assert done.returncode == 1 and "idle connections from before the drain" in done.stderr
    assert re.search(r"until \d\d:\d\d:\d\d, in \d+ s", done.stderr)
    assert balancer.backends("echo")[WEB1]["drain"]["waits_for"] == "watch"
    assert pool.check() == []


@pytest.mark.parametrize("balancer", ["never"], indirect=True)
def test_until_closed_ends_where_no_flow_is_recorded(balancer, pool):
    assert drain(balancer, "--until-closed", "--quiet", "100ms", "--timeout", "20s").returncode == 0


def test_a_timeout_fails_and_the_backend_keeps_draining(balancer, pool):
    waiter = start_waiting(balancer, "--quiet", "2s", "--timeout", "2100ms")
    keep_busy(pool, lambda: not waiter.running())
    assert waiter.wait() == 1 and "keeps draining" in waiter.log()
    assert balancer.backends("echo")[WEB1]["state"] == "draining"


@pytest.mark.parametrize("verb, status, message", [("enable", 1, "enabled again"), ("remove", 0, "")])
def test_the_wait_ends_when_someone_else_changes_the_backend(balancer, verb, status, message):
    waiter = start_waiting(balancer, "--quiet", "1h")
    balancer.ringlb("backend", verb, "echo", WEB1)
    assert waiter.wait() == status and message in waiter.log()


def test_times_that_make_no_sense_drain_nothing(balancer):
    for options, message in [(["--quiet", "soon"], '"soon"'), (["--timeout", "-1s"], '"-1s"'),
                             (["--timeout", "3s"], "lower --quiet")]:
        done = drain(balancer, *options)
        assert done.returncode == 2 and message in done.stderr
    assert balancer.backends("echo")[WEB1]["state"] == "up"
