"""One fleet: a prefix in etcd, and the commands that its operator would type."""

import itertools
import json
import subprocess
from pathlib import Path
from typing import Any

from lab import RINGLB, Balancer, Daemon, Host, Lab, wait_for

from .etcd import Cluster

_numbers = itertools.count(1)


class Site:
    """`settings` is the `etcd` section that all its files get."""

    def __init__(self, lab: Lab, etcd: Cluster) -> None:
        self.lab, self.etcd = lab, etcd
        self.prefix = f"/site{next(_numbers)}"
        self.settings: dict[str, Any] = {"endpoints": etcd.endpoints, "prefix": self.prefix}
        self.operator = lab.router

    def config(self, **etcd: object) -> Path:
        return self.operator.write(f"fleet{next(_numbers)}.yaml",
                                   json.dumps({"etcd": {**self.settings, **etcd}}))

    def services_file(self, services: list[dict[str, Any]]) -> Path:
        return self.operator.write(f"services{next(_numbers)}.yaml",
                                   json.dumps({"services": services}))

    def command(self, name: str, *words: object,
                check: bool = True) -> subprocess.CompletedProcess[str]:
        return self.operator.ringlb("fleet", name, "-c", self.config(), *words, check=check)

    def publish(self, services: list[dict[str, Any]]) -> int:
        """Returns the revision."""
        done = self.command("publish", self.services_file(services), "--json")
        return int(json.loads(done.stdout)["revision"])

    def status(self) -> Any:
        return json.loads(self.command("status", "--json").stdout)

    def register(self, host: Host, service: str, *words: object, family: int = 4) -> Daemon:
        return host.spawn(RINGLB, "fleet", "register", "-c", self.config(), service,
                          host.address[family], *words)

    def backend_key(self, service: str, address: str) -> str:
        return f"{self.prefix}/backends/{service}/{address}"

    def start(self, balancer: Balancer, services: list[dict[str, Any]] | None = None,
              **keys: object) -> None:
        balancer.start(services or [], **{"etcd": self.settings, "node": balancer.name,
                                          "max_flows": 20000, **keys})

    def wait_for_agreement(self, balancers: list[Balancer]) -> None:
        """Until these report the published revision, and the same tables."""
        names = {balancer.name for balancer in balancers}

        def agreed() -> bool:
            status = self.status()
            reports = [r for r in status["balancers"] if r["node"] in names]
            return len(reports) == len(names) and all(
                (r["revision"], r["digests"]) == (status["revision"], reports[0]["digests"])
                for r in reports)

        wait_for(agreed, f"{sorted(names)} to agree")
