"""`make bench-sync`: two real daemons that share their flows, each figure beside its target.

The service has `tracking: always`, so that every flow is shared. Exits with 1 if a target is missed.
"""

import random
import statistics
import sys
import time
from pathlib import Path
from typing import Any

from control import Report
from lab import SERVICE, Balancer, Lab, unavailable, wait_for
from lab.flood import SINK_MAC, Flood
from lab.peers import KEY

PORT, SAMPLES = 80, 300
RATE, RECORDS = 200_000, 1_000_000


def configure(lab: Lab) -> None:
    backends = [{"address": f"10.0.2.{21 + number}", "mac": SINK_MAC} for number in range(10)]
    for balancer in lab.balancers:
        balancer.configure([{"name": "web", "address": SERVICE[4], "port": PORT, "forward": "l2",
                             "tracking": "always", "backends": backends}], max_flows=RECORDS + RATE,
                           sync={"peers": [b.address[4] for b in lab.balancers], "key": KEY})


def peer(balancer: Balancer) -> Any:
    return balancer.ask("status")["sync"]["peers"][0]


def cpu_seconds(balancer: Balancer) -> float:
    tasks = Path(f"/proc/{balancer.daemon.process.pid}/task")
    return sum(int(stat.read_text().split()[0]) for stat in tasks.glob("*/schedstat")) / 1e9


def time_at_rest(report: Report, lab: Lab) -> None:
    report.heading("At rest")
    before, cpu = peer(lab.balancer)["bytes_sent"], cpu_seconds(lab.balancer)
    time.sleep(2)
    report.row("CPU of a daemon", (cpu_seconds(lab.balancer) - cpu) / 2 * 100, "%")
    report.row("Messages sent in a second", (peer(lab.balancer)["bytes_sent"] - before) / 2, "B")


def time_single_records(report: Report, standby: Balancer, flood: Flood) -> None:
    """Each time includes a `status` request."""
    report.heading("From a handshake until the peer has its record")
    times = []
    for _ in range(SAMPLES):
        time.sleep(random.uniform(0, 0.005))
        goal, start = peer(standby)["records_received"] + 1, time.perf_counter()
        flood.send(1)
        while peer(standby)["records_received"] < goal and time.perf_counter() < start + 1:
            time.sleep(0.0002)
        times.append((time.perf_counter() - start) * 1000)
    report.row("Median", statistics.median(times), "ms")
    report.row("99th percentile", statistics.quantiles(times, n=100)[98], "ms", 20)


def time_new_flows(report: Report, lab: Lab, flood: Flood) -> None:
    report.heading(f"{RATE:,} new flows a second")
    step, flows = RATE // 200, RECORDS
    before = [cpu_seconds(balancer) for balancer in lab.balancers]
    received, start = peer(lab.balancers[1])["records_received"], time.perf_counter()
    for sent in range(0, flows, step):
        time.sleep(max(0, start + sent / RATE - time.perf_counter()))
        flood.send(step)
    seconds = time.perf_counter() - start
    time.sleep(0.02)
    received = peer(lab.balancers[1])["records_received"] - received
    report.row("Flows sent in a second", flows / seconds, "")
    report.row("Flows that the peer lacks 20 ms after the last", flows - received, "", 0)
    for title, balancer, cpu in zip(("master", "standby"), lab.balancers, before):
        report.row(f"CPU of the {title}'s daemon, at that rate",
                   (cpu_seconds(balancer) - cpu) / received * RATE * 100, "%", 50)


def time_catching_up(report: Report, standby: Balancer) -> None:
    report.heading("A cold standby")
    standby.forget_everything()
    start = time.perf_counter()
    standby.start()
    wait_for(standby.is_in_sync, "the standby to catch up")
    seconds = time.perf_counter() - start
    state = peer(standby)
    report.row("Records taken in", state["records_received"] - state["records_refused"], "")
    report.row("From its start until it is in sync", seconds, "s", 3)
    report.row("Bytes for a record", state["bytes_received"] / state["records_received"], "B")


def main() -> int:
    if reason := unavailable():
        sys.exit(f"bench: {reason}")
    report = Report()
    with Lab(balancers=2, backends=0) as lab:
        master, standby = lab.balancers
        configure(lab)
        master.start()
        standby.start()
        wait_for(master.is_in_sync, "the peers to be in sync")
        flood = Flood(lab, master, PORT)
        # Forwarded frames then end at the veth, and leave the CPUs to the daemons.
        lab.router.run("ethtool", "-K", master.name, "gro", "off")
        time_at_rest(report, lab)
        time_single_records(report, standby, flood)
        time_new_flows(report, lab, flood)
        time_catching_up(report, standby)
    return int(report.missed > 0)


if __name__ == "__main__":
    sys.exit(main())
