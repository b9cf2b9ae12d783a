"""`make bench-guards`: what a million prefixes cost the daemon, and how soon a block is in force.

Times are taken at the control socket. Exits with 1 if a target is missed.
"""

import ipaddress
import random
import statistics
import sys

from control import EQUAL, Report, Site, megabytes, milliseconds
from lab import HTTP_PORT, Balancer, Lab, service, unavailable

PREFIXES, BLOCKS = 1_000_000, 200


def million(family: int) -> str:
    """Single addresses that are no neighbours, so that none merge."""
    draw = random.Random(family)
    if family == 4:
        return "\n".join(str(ipaddress.IPv4Address(number << 2))
                         for number in draw.sample(range(1 << 22, 55 << 24), PREFIXES))
    return "\n".join(f"2a0{draw.getrandbits(3)}:{draw.getrandbits(16):x}:{draw.getrandbits(16):x}:"
                     f"{draw.getrandbits(16):x}::{draw.getrandbits(16):x}" for _ in range(PREFIXES))


def time_list(report: Report, family: int) -> None:
    with Lab() as lab:
        balancer, services = lab.balancer, [service("web", HTTP_PORT, lab.backends)]
        before = megabytes(balancer.start(services))
        balancer.configure(services, deny_file=str(balancer.write("deny", million(family))))
        report.heading(f"{PREFIXES:,} IPv{family} prefixes")
        report.row("Reload that adds them", milliseconds(lambda: balancer.ask("reload")), "ms", 2000)
        if balancer.status()["guards"]["deny"] != PREFIXES:
            raise AssertionError("the list is not whole")
        report.row("More memory", megabytes(balancer.daemon) - before, "MB", 100)
        time_blocks(report, balancer, 0)


def time_blocks(report: Report, balancer: Balancer, first: int) -> None:
    times = [milliseconds(lambda: balancer.ask("block", prefix=f"100.64.{n // 256}.{n % 256}"))
             for n in range(first, first + BLOCKS)]
    report.row("The first block", times[0], "ms", 20)
    report.row(f"A block in force, median of {BLOCKS}", statistics.median(times), "ms", 20)
    report.row("The slowest", max(times), "ms", 20)


def main() -> int | str:
    if reason := unavailable():
        return reason
    report = Report()
    for family in (4, 6):
        time_list(report, family)
    with Lab() as lab:
        lab.balancer.start([service("web", HTTP_PORT, lab.backends)])
        report.heading("No list")
        time_blocks(report, lab.balancer, 0)
        for number in range(BLOCKS, 2000):
            lab.balancer.ask("block", prefix=f"100.64.{number // 256}.{number % 256}")
        report.heading("With 2,000 blocks")
        time_blocks(report, lab.balancer, 2000)
    with Lab(backends=2) as lab:
        Site(lab, EQUAL, 1000).start()
        report.heading("With 1,000 services of 100 backends")
        time_blocks(report, lab.balancer, 0)
    return int(bool(report.missed))


if __name__ == "__main__":
    sys.exit(main())
