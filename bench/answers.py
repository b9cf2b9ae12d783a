"""`make bench-answers`: what listing a million flows costs.

Times are taken at the control socket. Exits with 1 if a target is missed.
"""

import concurrent.futures
import socket
import struct
import sys

from control import Report, milliseconds
from lab import RINGLB, SERVICE, Lab, service, unavailable, wait_for

FLOWS = 1_000_000


def send_flows(lab: Lab) -> None:
    """Slowly enough that none is shed."""
    with lab.client.socket(4, socket.SOCK_RAW, socket.IPPROTO_UDP) as sender:
        for number in range(FLOWS):
            port, source = divmod(number, 50000)
            sender.sendto(struct.pack("!4H", 1 + source, 1000 + port, 8, 0), (SERVICE[4], 0))


def listing(report: Report) -> None:
    report.heading("`flows --json`")
    with Lab(backends=0) as lab, concurrent.futures.ThreadPoolExecutor(1) as lister:
        balancer = lab.balancer
        sink = {"address": "10.0.2.100", "mac": "02:00:00:00:00:01"}
        balancer.start([{**service("sink", "1000-1100", [], protocol="udp", forward="l2",
                                   idle_timeout="10m"), "backends": [sink]}], max_flows=2 * FLOWS)
        send_flows(lab)
        wait_for(lambda: int(balancer.ask("status")["flows"]) > 0.9 * FLOWS, "the count", timeout=60)
        output = balancer.folder / "count"
        words = ("sh", "-c", '"$0" flows --json | wc -l > "$1"', RINGLB, output)
        under_way, waits = lister.submit(milliseconds, lambda: balancer.run(*words)), []
        while concurrent.futures.wait([under_way], 0.005).not_done:
            waits.append(milliseconds(lambda: balancer.ask("status")))
        report.row(f"{int(output.read_text()):,} flows listed", under_way.result(), "ms")
        report.row("longest wait for `status` meanwhile", max(waits), "ms", 50)


def main() -> int | str:
    if reason := unavailable():
        return reason
    report = Report()
    listing(report)
    return f"\n{report.missed} targets missed" if report.missed else 0


if __name__ == "__main__":
    sys.exit(main())
