"""No client of the control socket, however wrong or slow, harms the daemon or holds up another."""

import concurrent.futures
import contextlib
import json
import os
import random
import socket

import pytest

from lab import service, wait_for

# So many that `status` is more than a socket's buffer holds.
MEMBERS = [f"10.128.{n // 250}.{1 + n % 250}" for n in range(1000)]


@pytest.fixture(scope="module")
def running(make_module_lab):
    balancer = make_module_lab(backends=0).balancer
    balancer.start([{**service(f"s{n}", n, []), "backends": MEMBERS} for n in range(1, 6)])
    yield balancer
    assert balancer.daemon.stop() == 0, balancer.daemon.log()


@pytest.fixture
def balancer(running):
    """Each test must leave the daemon as it was."""
    def descriptors():
        """But for BPF objects, some of which the daemon opens only once it is ready."""
        count = 0
        for entry in os.scandir(f"/proc/{running.daemon.process.pid}/fd"):
            with contextlib.suppress(FileNotFoundError):
                count += not os.readlink(entry).startswith(("anon_inode:bpf", "anon_inode:btf"))
        return count

    before, config = descriptors(), running.ask("config")
    yield running
    assert running.ask("config") == config
    wait_for(lambda: descriptors() <= before, "the daemon to close its clients' sockets")


def read_reply(client):
    with client.makefile("rb") as reader:
        return json.loads(reader.readline())


def exchange(balancer, request):
    with balancer.connect() as client:
        with contextlib.suppress(BrokenPipeError):  # refused before its end
            client.sendall(request)
            client.shutdown(socket.SHUT_WR)
        return read_reply(client)


def test_a_wrong_request_is_told_why(balancer):
    drain = b'{"command": "backend drain", "service": "s1", "address": "10.128.0.1"'
    for request, phrase in [
        (b"", "JSON object"),
        (b"GET / HTTP/1.1\r\n\r\n", "JSON object"),
        (random.Random(1).randbytes(5000), "JSON object"),
        (b"[" * 60000 + b"\n", "JSON object"),
        (drain, "JSON object"),
        (drain + b', "service": "s2"}\n', "JSON object"),
        (drain + b', "force": true}\n', "does not know"),
        (b'{"command": "dance"}\n', '"dance"'),
        (b'{"command": "backend drain", "service": "s1"}\n', '"address"'),
        (b'{"command": "attach", "interface": "%s"}\n' % (b"e" * 99), "15 bytes"),
        (drain.replace(b"drain", b"weight") + b', "weight": 65536}\n', "0 to 65535"),
        (b" " * (1 << 20), "at most 65536 bytes"),
    ]:
        assert phrase in exchange(balancer, request)["error"], request[:80]


def test_a_request_may_come_a_byte_at_a_time(balancer):
    with balancer.connect() as slow:
        for byte in b'{"command": "config"}\n':
            slow.send(bytes([byte]))
            answer = balancer.ask("config")
        assert read_reply(slow) == answer


def test_clients_that_never_write_or_never_read_hold_nobody_up(balancer):
    with contextlib.ExitStack() as clients:
        for number in range(300):
            client = clients.enter_context(balancer.connect())
            client.sendall(b'{"command": "status"}\n' if number % 50 == 0 else b"{" * (number % 2))
        late_reader = clients.enter_context(balancer.connect())
        late_reader.sendall(b'{"command": "status"}\n')
        balancer.ringlb("reload")
        assert len(balancer.backends("s1")) == len(MEMBERS)
        reply = read_reply(late_reader)
        assert len(reply["services"]) == 5
        assert len(json.dumps(reply)) > late_reader.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)


def test_a_client_may_leave_before_its_reply(balancer):
    for command in (b"status", b"config", b"reload"):
        with balancer.connect() as client:
            client.sendall(b'{"command": "%s"}\n' % command)
    assert balancer.status()["interfaces"]


def test_changes_from_many_clients_at_once_are_all_kept(balancer):
    def drain(address):
        balancer.ask("backend drain", service="s1", address=address)
        (found,) = balancer.ask("status", service="s1")["services"]
        return found["backends"][MEMBERS.index(address)]["state"]

    with concurrent.futures.ThreadPoolExecutor(20) as clients:
        assert set(clients.map(drain, MEMBERS[:20])) == {"draining"}
    assert balancer.status()["runtime_changes"] == 20
    balancer.ringlb("backend", "reset")
