"""The lab, laid out for NAT. Its backends are plain hosts, with nothing of ringlb on them.

    client --- br1  router  br2 --- eth0  lb1  eth1 --- br3 --- app1, app2 ...   10.0.3.21 ...

With one arm the balancer has no eth1, and the backends are on br2 beside it.
"""

import sys
from pathlib import Path
from typing import Any

import lab as lab_package
from lab import FAMILIES, SERVICE, Daemon, Host, Lab
from lab.addresses import FAR_SUBNET, NEAR_SUBNET, addresses
from lab.roles import NGINX

ECHO = Path(lab_package.__file__).with_name("echo.py")
APP_PORT = 8007


def endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


class NatSite:
    """Takes a lab that has no backends. `inner` is the balancer's address on the backends' side."""

    def __init__(self, lab: Lab, arms: int = 2, backends: int = 3, mtu: int = 1500) -> None:
        self.lab, self.client, self.balancer = lab, lab.client, lab.balancer
        self._subnet = FAR_SUBNET if arms == 2 else NEAR_SUBNET
        self.inner = addresses(self._subnet, 11)
        self.interfaces = ["eth0", "eth1"][:arms]
        if arms == 2:
            self._add_second_arm(mtu)
        self.apps = [lab.add_host(f"app{n}", 20 + n, self._subnet) for n in range(1, backends + 1)]

    def _add_second_arm(self, mtu: int) -> None:
        router = self.lab.router
        router.ip(f"link add inner mtu {mtu} master br{FAR_SUBNET} up type veth "
                  f"peer name eth1 mtu {mtu} netns {self.balancer.namespace}")
        self.balancer.ip("link set eth1 up", f"address add {self.inner[4]}/24 dev eth1",
                         f"address add {self.inner[6]}/64 dev eth1 nodad")
        router.run("ethtool", "-K", "inner", "tx", "off", "gro", "on")
        self.balancer.run("ethtool", "-K", "eth1", "tx", "off")
        self.balancer.ip("link show eth1")
        router.ip("link show inner")

    def route_replies_through_balancer(self) -> None:
        """What `forward: nat` needs of a backend."""
        for app in self.apps:
            app.ip(*(f"route replace default via {self.inner[family]}" for family in FAMILIES))

    def start_echo(self, *ports: int) -> None:
        ports = ports or (APP_PORT,)
        daemons = [app.spawn(sys.executable, "-IS", ECHO, app.name, *ports) for app in self.apps]
        for app, daemon in zip(self.apps, daemons):
            app.wait_for_port(daemon, ports[-1])

    def services(self, name: str, port: int, forward: str = "fullnat",
                 apps: list[Host] | None = None, **keys: object) -> list[dict[str, Any]]:
        """NAME4 and NAME6, since one service cannot have both families."""
        return [{"name": f"{name}{family}", "address": SERVICE[family], "port": port,
                 "protocol": ["tcp", "udp"], "forward": forward, "backend_port": APP_PORT,
                 "backends": [app.address[family] for app in apps or self.apps], **keys}
                for family in FAMILIES]

    def configure(self, services: list[dict[str, Any]], **keys: object) -> None:
        self.balancer.configure(services, **{"interfaces": self.interfaces, "max_flows": 10000,
                                             **keys})

    def start(self, services: list[dict[str, Any]], **keys: object) -> Daemon:
        """Returns once every backend has a next hop."""
        self.configure(services, **keys)
        daemon = self.balancer.start()
        self.wait_for_backends()
        return daemon

    def reload(self, services: list[dict[str, Any]], **keys: object) -> None:
        self.configure(services, **keys)
        self.balancer.ringlb("reload")
        self.wait_for_backends()

    def wait_for_backends(self) -> None:
        def ready() -> bool:
            return all(backend["state"] != "down" and not backend.get("next_hop_problem")
                       for service in self.balancer.ask("status")["services"]
                       for backend in service["backends"])

        lab_package.wait_for(ready, "the backends")


def start_nginx(host: Host, port: int, extra: str = "") -> Daemon:
    """It answers with the host's name; `extra` goes into its server block."""
    text = NGINX.format(folder=host.folder, port=port, name=host.name, extra=extra)
    daemon = host.spawn("nginx", "-e", "stderr", "-c", host.write(f"nginx-{port}.conf", text))
    host.wait_for_port(daemon, port)
    return daemon
