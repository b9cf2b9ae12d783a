"""`make demo-fleet`: a fleet changes under open connections, with and without second chance.

    client --- router (BIRD, ECMP) ---+--- lb1 lb2 lb3, later lb4    ringlb and BIRD
                                      +--- web1 ... web6             the agent and echo servers
                                      +--- etcd1 etcd2 etcd3

Two services have the same backends and go through the same changes. Each has 1,000 connections,
half of them over IPv6, which talk all the time. After each step a tenth of them are replaced, so
that there are connections of every age.
"""

import concurrent.futures
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any

from fleet import Bgp, Cluster, Site
from fleet.bgp import TABLE
from lab import SERVICE, Balancer, Lab, Pool, service, unavailable

CONNECTIONS, REPLACED, PORT_BLOCK = 1000, 100, 5000
PORTS = {"with": 7, "without": 8}


class Clients:
    """One service's connections."""

    def __init__(self, lab: Lab, port: int) -> None:
        self.pool = Pool(lab.client, SERVICE[4], port)
        self.broken = 0
        self.host, self.first_ports = lab.client, itertools.count(10000, PORT_BLOCK)

    def top_up(self) -> None:
        # A broken connection lingers on its backend, and would stall a later one from its port.
        first = next(self.first_ports)
        self.host.sysctl({"net.ipv4.ip_local_port_range": f"{first} {first + PORT_BLOCK - 1}"})
        addresses = itertools.cycle(SERVICE.values())
        while len(self.pool.connections) < CONNECTIONS:
            self.pool.open(1, next(addresses))

    def talk(self) -> None:
        broken = self.pool.check()
        self.broken += len(broken)
        self.pool.close(broken)

    def renew(self) -> None:
        self.pool.close(self.pool.connections[-CONNECTIONS // 2::CONNECTIONS // 2 // REPLACED])
        self.top_up()


class Demo:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.bgp = Bgp(lab)
        self.site = Site(lab, Cluster(lab, 3).start())
        self.serving = list(lab.balancers[:3])
        self.clients = {name: Clients(lab, port) for name, port in PORTS.items()}
        for backend in lab.backends:
            backend.attach_agent()
            for port in PORTS.values():
                backend.start_echo(port)
        self.publish(4)
        for balancer in self.serving:
            self.start(balancer)
        self.bgp.wait_for_routes(self.serving)

    def publish(self, count: int, draining: tuple[int, ...] = ()) -> None:
        backends: list[dict[str, Any]] = [
            {"address": backend.address[4], "state": "drain" if number in draining else "enabled"}
            for number, backend in enumerate(self.lab.backends[:count], 1)]
        self.site.publish([
            {**service(name, port, [], forward="gue", second_chance=name == "with"),
             "backends": backends} for name, port in PORTS.items()])

    def start(self, balancer: Balancer) -> None:
        self.site.start(balancer, announce={"table": TABLE})
        self.bgp.join(balancer)

    def withdraw(self, balancer: Balancer) -> None:
        balancer.ringlb("withdraw")
        self.serving.remove(balancer)

    def announce(self, balancer: Balancer) -> None:
        balancer.ringlb("announce")
        self.serving.append(balancer)

    def destroy(self, balancer: Balancer) -> None:
        balancer.power_off()
        self.serving.remove(balancer)

    def bring_in(self, balancer: Balancer) -> None:
        self.start(balancer)
        self.serving.append(balancer)

    def step(self, title: str, *actions: Callable[[], None]) -> None:
        def act() -> None:
            for action in actions:
                action()
            self.site.wait_for_agreement(self.serving)
            self.bgp.wait_for_routes(self.serving)

        start = time.monotonic()
        with concurrent.futures.ThreadPoolExecutor(1) as operator:
            acting, over = operator.submit(act), False
            while not over:
                over = acting.done()
                for clients in self.clients.values():
                    clients.talk()
            acting.result()
        for clients in self.clients.values():
            clients.renew()
        counts = "".join(f"{clients.broken:>10}" for clients in self.clients.values())
        print(f"{title:<46}{counts}{time.monotonic() - start:>9.1f} s", flush=True)

    def play(self) -> None:
        lb1, lb2, _, lb4 = self.lab.balancers
        for clients in self.clients.values():
            clients.top_up()
        print(f"{'':<46}{'broken so far':>20}\n{'second chance:':>46}{'with':>10}{'without':>10}")
        self.step(f"{CONNECTIONS:,} connections, 3 balancers, 4 backends")
        self.step("web5 joins", lambda: self.publish(5))
        self.step("web1 drains, lb1 is withdrawn",
                  lambda: self.publish(5, (1,)), lambda: self.withdraw(lb1))
        self.step("lb2 is destroyed, web6 joins",
                  lambda: self.destroy(lb2), lambda: self.publish(6, (1,)))
        self.step("lb4 is brought in, web2 drains",
                  lambda: self.bring_in(lb4), lambda: self.publish(6, (1, 2)))
        self.step("lb1 is put back", lambda: self.announce(lb1))


def run(lab: Lab) -> dict[str, int]:
    """Needs four balancers and six backends. Returns the broken connections, by the keys of PORTS."""
    demo = Demo(lab)
    with demo.clients["with"].pool, demo.clients["without"].pool:
        demo.play()
    broken = {name: clients.broken for name, clients in demo.clients.items()}
    print(f"\nBroken connections: {broken['with']} with second chance, {broken['without']} without.")
    return broken


def main() -> int | str:
    if reason := unavailable():
        return reason
    with Lab(balancers=4, backends=6) as lab:
        return 1 if run(lab)["with"] else 0


if __name__ == "__main__":
    sys.exit(main())
