"""The daemon is killed at a chosen system call of a reload. The operator then keeps the change, or
takes it back."""

import contextlib
import itertools
import signal
import socket
import struct
import subprocess

import pytest

from lab import ECHO_PORT, FAMILIES, SERVICE, Pool, ask_tcp, service
from nat_site import NatSite

BEFORE, AFTER = 1000, 50000


def pinning(number):
    """Each pin is made under one name and renamed: first the earlier maps, then the new ones."""
    return "rename", "pinning", number


def unpinning(name):
    return "unlink", name, 1


def killed_in_a_reload(balancer, call, pin, number):
    """False if the reload makes fewer such calls."""
    with balancer.connect() as control:
        (daemon,) = struct.unpack("i", control.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 4))
    words = ["strace", "-p", str(daemon), *(("-P", balancer.pin_dir / pin) if pin else ()),
             f"--trace=/^{call}", f"--inject=/^{call}:signal=KILL:when={number}"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as killer:
        try:
            assert "attached" in killer.stderr.readline()
            if not balancer.ringlb("reload", check=False).returncode:
                return False
            assert "killed by SIGKILL" in killer.communicate(timeout=20)[1]
        finally:
            killer.kill()
    balancer.daemon.wait()
    return True


@pytest.mark.parametrize("step, afterwards", [
    *((pinning(number), BEFORE) for number in (2, 5, 6, 7, 8, 15)),
    (pinning(7), AFTER), (pinning(15), AFTER), (unpinning("nat_records_old"), AFTER)], ids=str)
def test_nat_connections_outlast_a_resize(make_lab, step, afterwards):
    site = NatSite(make_lab(backends=0), backends=1)
    site.start_echo()
    services = site.services("echo", ECHO_PORT)
    site.start(services, max_flows=BEFORE)
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(Pool(site.client, SERVICE[family])) for family in FAMILIES]
        for pool in pools:
            pool.open(10)
        site.configure(services, max_flows=AFTER)
        assert killed_in_a_reload(site.balancer, *step)
        for pool in pools:
            pool.open(10)
        site.start(services, max_flows=afterwards)
        assert [pool.check() for pool in pools] == [[], []]


@pytest.mark.parametrize("step, afterwards", [
    (pinning(2), BEFORE), (pinning(5), BEFORE), (pinning(5), AFTER),
    (unpinning("flows_old"), BEFORE)], ids=str)
def test_tracked_flows_outlast_a_resize(make_lab, step, afterwards):
    lab = make_lab(backends=2)
    lab.serve_echo()
    balancer, services = lab.balancer, [service("echo", ECHO_PORT, lab.backends, tracking="always")]
    balancer.start(services, max_flows=BEFORE)
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(30)
        assert len(pool.spread()) == 2
        balancer.ringlb("backend", "drain", "echo", lab.backends[0].address[4])
        balancer.configure(services, max_flows=AFTER)
        assert killed_in_a_reload(balancer, *step)
        balancer.start(services, max_flows=afterwards)
        assert pool.check() == []


def test_the_next_daemon_starts_after_any_step_of_a_change_of_mode(make_lab):
    lab = make_lab(backends=1)
    lab.serve_echo()
    balancer, services = lab.balancer, [service("echo", ECHO_PORT, lab.backends)]
    keys, kills = {"max_flows": BEFORE, "xdp_mode": "native"}, 0
    balancer.start(services, **keys)
    for call in ("rename", "bpf"):
        for number in itertools.count(1):
            balancer.configure(services, **{**keys, "xdp_mode": "generic"})
            killed = killed_in_a_reload(balancer, call, None, number)
            kills += killed
            assert not (balancer.pin_dir / "pinning").exists(), "a link that nobody will know"
            balancer.daemon.stop(signal.SIGKILL)
            balancer.start(services, **keys)
            assert [i["mode"] for i in balancer.ask("status")["interfaces"]] == ["native"]
            assert ask_tcp(lab.client, SERVICE[4]) == "web1"
            if not killed:
                break
    assert kills > 3
