"""`make bench-health`: what health checks cost the daemon, and how soon it acts on a fault.

On veth the kernel does the other hosts' work on a packet inside the sender's system call, and counts
it as the daemon's. The target is judged with the backends one cable away, which still includes their
side of each handshake; a further line adds the lab's bridge. Times include asking `status`.
"""

import contextlib
import os
import random
import socket
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

from lab import (ECHO_PORT, HTTP_PORT, SERVICE, Backend, Balancer, Lab, ask_udp, service,
                 unavailable, wait_for)

RATE, LOAD_SECONDS, MOST_CORES = 10_000, 10, 0.5
ROUNDS, MOST_SECONDS = 10, 1.2
MAC_ROUNDS, MOST_MAC_SECONDS = 5, 7.0


def report(what: str, figures: str, target: str, met: bool) -> bool:
    print(f"{what:<44}{figures:<42}{target}: {'met' if met else 'MISSED'}", flush=True)
    return met


def sample(balancer: Balancer) -> tuple[float, float, int]:
    """The time, the daemon's CPU seconds, and the connections that its host has begun."""
    process = Path(f"/proc/{balancer.daemon.process.pid}")
    user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
    lines = (process / "net/snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("Tcp:"))
    return (time.monotonic(), (int(user) + int(system)) / os.sysconf("SC_CLK_TCK"),
            int(values[names.index("ActiveOpens")]))


def lay_cable(balancer: Balancer, backend: Backend) -> str:
    """Joins the two past the router. Returns the backend's address on the cable."""
    balancer.ip(f"link add eth1 up type veth peer name eth1 netns {backend.namespace}",
                "address add 10.0.9.1/24 dev eth1")
    backend.ip("link set eth1 up", "address add 10.0.9.2/24 dev eth1")
    return "10.0.9.2"


def measure_load(count: int, bridged: bool = False) -> bool:
    with Lab(backends=1) as lab:
        balancer, backend = lab.balancer, lab.backends[0]
        backend.ip("route add local 10.64.0.0/16 dev lo")
        gateway = backend.address[4] if bridged else lay_cable(balancer, backend)
        balancer.ip(f"route add 10.64.0.0/16 via {gateway}")
        backend.start_http()
        addresses = [f"10.64.{n // 250}.{1 + n % 250}" for n in range(count)]
        web = service("web", HTTP_PORT, [], health={"interval": f"{1000 * count // RATE}ms"})
        daemon = balancer.start([{**web, "backends": addresses}])
        wait_for(lambda: all(b["state"] == "up" for b in balancer.backends("web").values()),
                 "every backend to come up")
        time.sleep(2)
        downs, first = daemon.log().count("is down"), sample(balancer)
        time.sleep(LOAD_SECONDS)
        seconds, cpu, checks = (b - a for a, b in zip(first, sample(balancer)))
        steady = daemon.log().count("is down") == downs
    rate, cores = checks / seconds, cpu / seconds
    return report(f"TCP checks of {count:,} backends" + (", bridged" if bridged else ""),
                  f"{rate:,.0f} a second, {cores:.2f} cores, {1e6 * cpu / checks:.0f} us each",
                  f"{RATE:,} under {MOST_CORES}",
                  steady and rate > 0.99 * RATE and cores < MOST_CORES)


def report_times(what: str, times: list[float], most: float) -> bool:
    figures = f"median {statistics.median(times):.2f} s, worst {max(times):.2f} s of {len(times)}"
    return report(what, figures, f"within {most:g} s", max(times) <= most)


def time_fault(cause: Callable[[], object], handled: Callable[[], object], period: float) -> float:
    """The fault comes at a random point of the daemon's `period`."""
    time.sleep(random.uniform(0, period))
    start = time.monotonic()
    cause()
    wait_for(handled, "the daemon to act")
    return time.monotonic() - start


def listen(backend: Backend) -> socket.socket:
    listener = backend.socket(4)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind(("", HTTP_PORT))
    listener.listen(4096)
    return listener


def measure_failover() -> bool:
    closed, silent = [], []
    with Lab(backends=2) as lab, listen(lab.backends[1]):
        balancer, backend = lab.balancer, lab.backends[0]
        blackhole = f"blackhole {balancer.address[4]}"
        health = {"interval": "200ms", "timeout": "200ms", "fall": 2}
        balancer.start([service("web", HTTP_PORT, lab.backends, health=health)])

        def out() -> bool:
            return not balancer.backends("web")[backend.address[4]]["slots"]

        for _ in range(ROUNDS):
            with listen(backend) as listener:
                wait_for(lambda: not out(), "the backend to come up")
                silent.append(time_fault(lambda: backend.ip(f"route add {blackhole}"), out, 0.2))
                backend.ip(f"route del {blackhole}")
                wait_for(lambda: not out(), "the backend to come up")
                closed.append(time_fault(listener.close, out, 0.2))
    return all([report_times("Closed port to out of the table", closed, MOST_SECONDS),
                report_times("Silent backend to out of the table", silent, MOST_SECONDS)])


def measure_new_mac() -> bool:
    with Lab(backends=1) as lab:
        lab.serve_echo()
        lab.balancer.start([service("echo", ECHO_PORT, lab.backends, protocol="udp")])
        macs = (f"02:00:00:00:99:{number:02x}" for number in range(MAC_ROUNDS))

        def change() -> None:
            lab.backends[0].ip(f"link set eth0 address {next(macs)}")

        def answers() -> str | None:
            with contextlib.suppress(TimeoutError):
                return ask_udp(lab.client, SERVICE[4], timeout=0.05)
            return None

        times = [time_fault(change, answers, 3) for _ in range(MAC_ROUNDS)]
    return report_times("Unannounced new MAC to traffic again", times, MOST_MAC_SECONDS)


def main() -> int:
    if reason := unavailable():
        sys.exit(reason)
    met = [measure_load(1_000), measure_load(10_000)]
    measure_load(10_000, bridged=True)
    met += [measure_failover(), measure_new_mac()]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
