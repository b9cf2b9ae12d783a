"""Balancers that share their state, with a service and live flows in each forwarding mode.

The address FLOATING moves with the traffic, as it does under VRRP. It is the `nat_source`, and the
backends' gateway under `nat`.
"""

import contextlib
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from .addresses import CLIENT_SUBNET, ECHO_PORT, FAMILIES, NEAR_SUBNET, SERVICE, addresses
from .clients import Connection, DatagramPool, Pool
from .network import Lab
from .polling import wait_for
from .roles import Backend, Balancer

FLOATING = addresses(NEAR_SUBNET, 100)
KEY = "correct horse battery staple"
METRICS_PORT = 9465
DIRECT_MODES = ("ipip", "gue", "l2")
MODES = (*DIRECT_MODES, "nat", "fullnat")


@dataclass(frozen=True)
class Offer:
    """A service. One that translates has a single family."""
    name: str
    mode: str
    port: int
    families: tuple[int, ...]

    def service(self, backends: Iterable[Backend], keys: dict[str, Any]) -> dict[str, Any]:
        port = {} if self.mode in DIRECT_MODES else {"backend_port": ECHO_PORT}
        return {"name": self.name, "forward": self.mode, "port": self.port, **port,
                "address": [SERVICE[family] for family in self.families],
                "protocol": ["tcp", "udp"],
                "backends": [backend.address[self.families[0]] for backend in backends], **keys}


def offers(modes: Iterable[str]) -> Iterator[Offer]:
    for mode in modes:
        port = 1000 + MODES.index(mode)
        if mode in DIRECT_MODES:
            yield Offer(mode, mode, port, FAMILIES)
        else:
            yield from (Offer(f"{mode}{family}", mode, port, (family,)) for family in FAMILIES)


class Peers(contextlib.ExitStack):
    """Each file has the first three backends. `keys` go into every service. Nothing is started."""

    def __init__(self, lab: Lab, modes: Iterable[str] = MODES, **keys: object) -> None:
        super().__init__()
        self.lab, self.offers, self._keys = lab, list(offers(modes)), keys
        self.pools = {(offer.name, family, kind):
                      self.enter_context(kind(lab.client, SERVICE[family], offer.port))
                      for offer in self.offers for family in offer.families
                      for kind in (Pool, DatagramPool)}
        for backend in lab.backends:
            self._prepare(backend)
        for balancer in lab.balancers:
            self.configure(balancer)
        self.send_traffic_to(lab.balancer)

    def _prepare(self, backend: Backend) -> None:
        backend.attach_agent()
        backend.start_echo(ECHO_PORT, *(o.port for o in self.offers if o.mode in DIRECT_MODES))
        for family in FAMILIES if any(offer.mode == "nat" for offer in self.offers) else ():
            client = addresses(CLIENT_SUBNET, 2)[family]
            backend.run("ip", f"-{family}", "rule", "add", "from", backend.address[family], "to",
                        client, "table", 100)
            backend.ip(f"route add {client} via {FLOATING[family]} table 100")

    def configure(self, balancer: Balancer, members: int | Iterable[Backend] = 3,
                  keys: dict[str, Any] | None = None, **settings: object) -> None:
        """Writes a balancer's file. A setting that is None is left out."""
        backends = self.lab.backends[:members] if isinstance(members, int) else list(members)
        settings = {"sync": {"peers": [b.address[4] for b in self.lab.balancers], "key": KEY},
                    "nat_source": list(FLOATING.values()), "max_flows": 20000,
                    "metrics": f"127.0.0.1:{METRICS_PORT}", **settings}
        balancer.configure([o.service(backends, self._keys | (keys or {})) for o in self.offers],
                           **{key: value for key, value in settings.items() if value is not None})

    def reload(self, balancer: Balancer, *arguments: Any, **settings: Any) -> None:
        """Takes the arguments of configure()."""
        self.configure(balancer, *arguments, **settings)
        balancer.ask("reload")

    def start(self, *balancers: Balancer) -> None:
        """Those that are given, or all; returns when they are in sync with each other."""
        for balancer in balancers or self.lab.balancers:
            balancer.start()
        self.wait_until_in_sync()

    def running(self) -> list[Balancer]:
        return [b for b in self.lab.balancers if hasattr(b, "daemon") and b.daemon.running()]

    def wait_until_in_sync(self) -> None:
        """And has been for some turns of every daemon's loop, in which the last news arrives."""
        running = {balancer.address[4]: balancer for balancer in self.running()}

        def in_sync() -> bool:
            time.sleep(0.025)
            return all(peer["in_sync"] for balancer in running.values()
                       for peer in balancer.ask("status")["sync"]["peers"]
                       if peer["address"] in running)

        wait_for(lambda: all(b.http_status("/healthz", METRICS_PORT) == 200 for b in running.values()),
                 "every peer to be healthy")
        wait_for(lambda: all(in_sync() for _ in range(8)), "the peers to be in sync")

    def backend(self, balancer: Balancer, verb: str, backend: Backend, *more: object) -> None:
        """A runtime change in every service."""
        for offer in self.offers:
            balancer.ringlb("backend", verb, offer.name, backend.address[offer.families[0]], *more)

    def send_traffic_to(self, *balancers: Balancer) -> None:
        """The first of them also gets the floating address."""
        for balancer in self.lab.balancers:
            balancer.ip(*(f"address replace {address} dev eth0 nodad preferred_lft 0"
                          for address in FLOATING.values()),
                        *(f"address delete {FLOATING[family]}/{length} dev eth0"
                          for family, length in ((4, 32), (6, 128)) if balancer != balancers[0]))
        for backend in self.lab.backends:
            backend.ip(*(f"neighbour flush to {address}" for address in FLOATING.values()))
        self.lab.route_services(balancers)

    def fail_over(self, source: Balancer, target: Balancer) -> None:
        """The source loses all that it knew, without a word to its peers."""
        self.wait_until_in_sync()
        source.forget_everything()
        self.send_traffic_to(target)

    def open(self, count: int = 8) -> set[str]:
        """Adds flows to every pool, each with some packets, and returns the backends reached."""
        reached = set()
        for pool in self.pools.values():
            fresh = pool.open(count)
            pool.check(fresh)
            reached |= {flow.backend for flow in fresh}
        return reached

    def broken(self, timeout: float = 5) -> dict[str, list[Connection]]:
        """Checks every flow, and returns those that have broken so far, by their pool."""
        return {f"{name} IPv{family} {kind.__name__}": broken
                for (name, family, kind), pool in self.pools.items()
                if (broken := pool.check(timeout=timeout))}
