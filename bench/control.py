"""`make bench-control`: the real daemon's times and memory, each beside its target.

Times are taken at the control socket, from before a request until its reply. Every service has 100
backends, default settings and, unless no backend is shared, a TCP check that real servers answer.
Exits with 1 if a target is missed.
"""

import datetime
import ipaddress
import random
import re
import statistics
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab import HTTP_PORT, RINGLB, Balancer, Daemon, Lab, unavailable, wait_for

BACKENDS, ROUNDS = 100, 5
FARM = ipaddress.ip_network("10.128.0.0/9")  # one host answers for all of it
SERVICES = ipaddress.ip_network("198.18.0.0/16")
POOL = 1000
LONGEST_WAIT_MS = 250


@dataclass
class Shape:
    title: str
    members: Callable[[int], list[int]]  # of the service with this number, as places in FARM
    checked: bool = True  # the last member is then one real backend, in every service


EQUAL = Shape("the same backends in each", lambda _: list(range(BACKENDS)))
DIFFERENT = Shape(f"each with its own draw from {POOL:,} backends",
                  lambda number: random.Random(number).sample(range(POOL), BACKENDS))
DISJOINT = Shape("no backend in two of them, and no health checks",
                 lambda number: list(range(number * BACKENDS, (number + 1) * BACKENDS)), False)


class Report:
    def __init__(self) -> None:
        self.missed = 0

    def heading(self, title: str) -> None:
        print(f"\n{title:<62}{'measured':>11}{'target':>11}")

    def row(self, title: str, value: float, unit: str, target: float | None = None) -> None:
        line = f"  {title:<60}{value:>8,.{int(value < 100)}f} {unit:<2}"
        if target is not None:
            line += f"{target:>8,g} {unit:<2}" + ("  MISSED" if value > target else "")
            self.missed += value > target
        print(line.rstrip(), flush=True)


def milliseconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return (time.perf_counter() - start) * 1000


def megabytes(daemon: Daemon) -> float:
    """The process's resident pages, and its BPF maps as the kernel accounts for them."""
    process, size, maps = Path(f"/proc/{daemon.process.pid}"), 0, {}
    for mapping in re.split(r"\n(?=[0-9a-f]+-)", (process / "smaps").read_text()):
        if "bpf-map" not in mapping:
            size += int(mapping.split("\nRss:")[1].split()[0]) * 1024
    for path in (process / "fdinfo").iterdir():
        try:
            fields = dict(re.findall(r"(\w+):\s+(\S+)", path.read_text()))
        except FileNotFoundError:  # a probe's socket
            continue
        if "map_type" in fields:
            maps[fields["map_id"]] = int(fields["memlock"])
    return (size + sum(maps.values())) / 1e6


class Questioner:
    """Asks for one service's status again and again, for as long as a `with` block runs."""

    def __init__(self, balancer: Balancer) -> None:
        self.waits: list[float] = []
        self._balancer = balancer
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self) -> "Questioner":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        stopped_early = not self._thread.is_alive()
        self._stopping.set()
        self._thread.join()
        if stopped_early:
            raise ConnectionError("the daemon stopped answering")

    def _run(self) -> None:
        while not self._stopping.wait(0.03):
            self.waits.append(milliseconds(lambda: self._balancer.ask("status", service="s0")))


class Site:
    """A balancer with `count` services of one shape."""

    def __init__(self, lab: Lab, shape: Shape, count: int) -> None:
        self.balancer, self.shape, self.count = lab.balancer, shape, count
        farm, self.shared = lab.backends
        farm.ip(f"route add local {FARM} dev lo")
        lab.router.ip(f"route add {FARM} via {farm.address[4]}")
        farm.start_http()
        self.server = self.shared.start_http()
        self.members = [[str(FARM[1 + place]) for place in shape.members(number)]
                        for number in range(count)]
        if shape.checked:
            for members in self.members:
                members[-1] = self.shared.address[4]

    def write_file(self) -> None:
        lines = ["interfaces: [eth0]", "services:"]
        for number, members in enumerate(self.members):
            lines += [f"  - name: s{number}", f"    address: {SERVICES[1 + number]}",
                      f"    port: {HTTP_PORT}"]
            lines += ["    health: {type: tcp, fall: 1, rise: 1}"] * self.shape.checked
            lines += ["    backends:", *(f"      - {member}" for member in members)]
        self.balancer.config_path.write_text("\n".join(lines))

    def slots(self, number: int) -> dict[str, int]:
        (service,) = self.balancer.ask("status", service=f"s{number}")["services"]
        return {backend["address"]: backend["slots"] for backend in service["backends"]}

    def wait_until_all_serve(self, number: int) -> None:
        def all_serve() -> bool:
            self.balancer.daemon.expect_running()
            try:
                return all(self.slots(number).values())
            except (FileNotFoundError, ConnectionRefusedError):
                return False

        wait_for(all_serve, "every backend to have slots", timeout=120)

    def start(self) -> float:
        """From nothing pinned until every backend of the last service has its slots."""
        def run() -> None:
            self.balancer.daemon = self.balancer.spawn(RINGLB, "run", "-c",
                                                       self.balancer.config_path)
            self.wait_until_all_serve(self.count - 1)

        self.write_file()
        return milliseconds(run)

    def reload(self, number: int) -> float:
        """The file drops a backend of one service."""
        dropped = self.members[number].pop(0)
        self.write_file()
        taken = milliseconds(lambda: self.balancer.ask("reload"))
        if dropped in self.slots(number):
            raise AssertionError("the reload is not in force")
        return taken

    def fail_over(self) -> float:
        """From the verdict's line in the log until the backend has no slots."""
        address = self.shared.address[4]
        self.server.stop()
        wait_for(lambda: not self.slots(self.count - 1)[address], "the fail-over", timeout=120)
        seen = time.time()
        stamp = re.findall(rf"(\S+) warning: backend {address} .* is down",
                           self.balancer.daemon.log())[-1]
        self.server = self.shared.start_http()
        self.wait_until_all_serve(self.count - 1)
        return (seen - datetime.datetime.fromisoformat(stamp).timestamp()) * 1000

    def change(self, verb: str, **fields: Any) -> float:
        return milliseconds(lambda: self.balancer.ask(f"backend {verb}", service="s0", **fields))


def changes(report: Report) -> None:
    report.heading(f"One service of {BACKENDS} backends: a change in force, median of 20")
    with Lab(backends=2) as lab:
        site = Site(lab, DISJOINT, 1)
        site.start()
        times: dict[str, list[float]] = {}
        for address in site.members[0][:20]:
            for verb in ("remove", "add", "drain", "enable", "weight"):
                more = {"weight": 2} if verb == "weight" else {}
                times.setdefault(verb, []).append(site.change(verb, address=address, **more))
            site.balancer.ask("backend reset")
    for verb, taken in times.items():
        report.row(f"backend {verb}", statistics.median(taken), "ms", 20)
    report.row("the slowest of them all", max(max(taken) for taken in times.values()), "ms")


def measure(shape: Shape, count: int) -> dict[str, float]:
    with Lab(backends=2) as lab:
        site = Site(lab, shape, count)
        figures = {"start": site.start()}
        sizes = [megabytes(site.balancer.daemon)]
        with Questioner(site.balancer) as questioner:
            figures["reload"] = statistics.median(site.reload(n % count) for n in range(ROUNDS))
            if shape.checked:
                figures["fail-over"] = statistics.median(site.fail_over() for _ in range(ROUNDS))
        figures["wait"] = max(questioner.waits, default=0)
        figures["status"] = milliseconds(lambda: site.balancer.ringlb("status"))
        figures["memory"] = max(*sizes, megabytes(site.balancer.daemon))
    return figures


def scale(report: Report, shape: Shape) -> None:
    report.heading(f"1,000 services, {shape.title}")
    tenth, full = measure(shape, 100), measure(shape, 1000)
    report.row("start", full["start"], "ms", 5000)
    report.row(f"reload that changes one, median of {ROUNDS}", full["reload"], "ms", 500)
    if shape.checked:
        report.row(f"fail-over of a backend that all share, median of {ROUNDS}", full["fail-over"],
                   "ms", 1000)
    report.row("longest wait for `status SERVICE` meanwhile", full["wait"], "ms", LONGEST_WAIT_MS)
    report.row("`ringlb status`, printing all 100,000 backends", full["status"], "ms")
    report.row("memory, with maps", full["memory"], "MB", 1000)
    report.row("memory, with maps, for 100 services", tenth["memory"], "MB")
    for name in ("start", "reload", "fail-over", "memory"):
        if name in full:
            report.row(f"{name}, 1,000 services over 100", full[name] / tenth[name], "x", 10)


def main() -> int | str:
    if reason := unavailable():
        return reason
    report = Report()
    changes(report)
    report.row("memory, with maps", measure(EQUAL, 1)["memory"], "MB", 128)
    for shape in (EQUAL, DIFFERENT, DISJOINT):
        scale(report, shape)
    return f"\n{report.missed} targets missed" if report.missed else 0


if __name__ == "__main__":
    sys.exit(main())
