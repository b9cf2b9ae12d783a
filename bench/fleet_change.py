"""`make bench-fleet`: how soon a change in etcd is in force on three balancers.

The clock starts before the write is sent to etcd, and stops when `status` on the last balancer
shows the change. It therefore includes etcd's commit, and the time of asking.
"""

import statistics
import sys
import time
from collections.abc import Callable

from fleet import Cluster, Site
from lab import ECHO_PORT, Balancer, Lab, service, unavailable

ROUNDS, TARGET_SECONDS = 20, 1.0


def backend_count(balancer: Balancer) -> int:
    return len(balancer.ask("status")["services"][0]["backends"])


def seconds_until(lab: Lab, count: int, change: Callable[[], object]) -> float:
    start = time.monotonic()
    change()
    for balancer in lab.balancers:
        while backend_count(balancer) != count:
            if time.monotonic() - start > 30:
                raise TimeoutError(f"the change has not reached {balancer.name}")
            time.sleep(0.002)
    return time.monotonic() - start


def publish(site: Site, count: int) -> None:
    backends = [f"10.0.{3 + n // 250}.{2 + n % 250}" for n in range(count)]
    web = service("web", ECHO_PORT, [], forward="gue", second_chance=True)
    text = site.services_file([{**web, "backends": backends}]).read_text()
    site.etcd.put(f"{site.prefix}/services", text)


def show(title: str, seconds: list[float]) -> float:
    print(f"{title:<50}{statistics.median(seconds) * 1000:>7.0f} ms{max(seconds) * 1000:>7.0f} ms")
    return max(seconds)


def publications(site: Site, count: int) -> float:
    return show(f"services published, {count} backends", [
        seconds_until(site.lab, count + n % 2, lambda: publish(site, count + n % 2))
        for n in range(ROUNDS)])


def registrations(site: Site) -> float:
    key, count = site.backend_key("web", "10.0.2.99"), backend_count(site.lab.balancer)
    joins, leaves = [], []
    for _ in range(ROUNDS):
        lease = site.etcd.grant(60)
        joins.append(seconds_until(site.lab, count + 1, lambda: site.etcd.put(key, "1", lease)))
        leaves.append(seconds_until(site.lab, count, lambda: site.etcd.revoke(lease)))
    return max(show("a backend registers", joins), show("its lease ends", leaves))


def failovers(site: Site) -> float:
    seconds = []
    for count in range(2, 7):
        watched = site.etcd.member_at(site.lab.balancer.ask("status")["fleet"]["endpoint"])
        with site.etcd.unplugged(watched):
            seconds.append(seconds_until(site.lab, count, lambda: publish(site, count)))
    return show("published as the watched member falls silent", seconds)


def main() -> int | str:
    if reason := unavailable():
        return reason
    with Lab(balancers=3, backends=0) as lab:
        site = Site(lab, Cluster(lab, 3).start())
        publish(site, 1)
        for balancer in lab.balancers:
            site.start(balancer)
        print(f"{'':<50}{'median':>10}{'worst':>10}")
        worst = max(publications(site, 1000), publications(site, 10), registrations(site),
                    failovers(site))
    return 0 if worst <= TARGET_SECONDS else f"missed the target of {TARGET_SECONDS:g} s"


if __name__ == "__main__":
    sys.exit(main())
