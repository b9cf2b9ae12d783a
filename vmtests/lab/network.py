"""The lab's topology. Every host has one interface, eth0; its peer in the router has its name.

    client ------- br1   router   br2 ---+--- lb1, lb2 ...     10.0.2.11 ...
    10.0.1.2               br3           +--- web1, web2 ...   10.0.2.21 ...
                            |
                  hosts added with subnet=FAR_SUBNET           10.0.3.x

IPv6 mirrors it: 10.0.2.21 is also 2001:db8:2::21. The router sends 192.0.2.0/24 and
2001:db8:ffff::/64 to the balancers. There is no way out. Links behave like wires: frames on them
are whole, have checksums, and are no larger than the MTU.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from .addresses import (CLIENT_SUBNET, FAMILIES, FAR_SUBNET, NEAR_SUBNET, PREFIX_LENGTH, SERVICE,
                        SERVICE_PREFIX, addresses)
from .host import Host
from .roles import Backend, Balancer
from .sandbox import Sandbox

H = TypeVar("H", bound=Host)

ROUTER_SETTINGS = {
    "net.ipv4.ip_forward": 1,
    "net.ipv6.conf.all.forwarding": 1,
    "net.ipv4.conf.all.send_redirects": 0,
    "net.ipv4.conf.default.send_redirects": 0,
    # By the five-tuple alone; the other policies can split one flow between balancers.
    "net.ipv4.fib_multipath_hash_fields": 0x37,
    "net.ipv4.fib_multipath_hash_policy": 3,
    "net.ipv6.fib_multipath_hash_fields": 0x37,
    "net.ipv6.fib_multipath_hash_policy": 3,
}
# With these on, a bridge drops malformed IP.
BRIDGE_FILTERS = {"net.bridge.bridge-nf-call-iptables": 0, "net.bridge.bridge-nf-call-ip6tables": 0}
QUIET_ARP = {"net.ipv4.conf.all.arp_ignore": 1, "net.ipv4.conf.all.arp_announce": 2}


def _address_commands(device: str, subnet: int, number: int) -> list[str]:
    return [f"address add {address}/{PREFIX_LENGTH[family]} dev {device}"
            + (" nodad" if family == 6 else "")
            for family, address in addresses(subnet, number).items()]


class Lab:
    """`mtu` is that of the balancers' and backends' subnets, `client_mtu` of the client's."""

    def __init__(self, balancers: int = 1, backends: int = 3, mtu: int = 1500,
                 client_mtu: int = 1500) -> None:
        self.hosts: list[Host] = []
        self.balancers: list[Balancer] = []
        self.backends: list[Backend] = []
        self._mtu = {CLIENT_SUBNET: client_mtu, NEAR_SUBNET: mtu, FAR_SUBNET: mtu}
        self._sandbox = Sandbox()
        self.folder = self._sandbox.folder
        try:
            self.router = self._add_router()
            self.client = self.add_host("client", 2, CLIENT_SUBNET)
            for _ in range(backends):
                self.add_backend()
            self.route_services([self.add_balancer() for _ in range(balancers)])
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "Lab":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._sandbox.close()

    @property
    def balancer(self) -> Balancer:
        return self.balancers[0]

    def add_host(self, name: str, number: int, subnet: int = NEAR_SUBNET) -> Host:
        """A plain host, 10.0.SUBNET.NUMBER. Numbers from 200 are free."""
        return self._plug_in(Host(self._sandbox, name), subnet, number)

    def add_balancer(self, subnet: int = NEAR_SUBNET) -> Balancer:
        """Gets no traffic before route_services() names it."""
        count = len(self.balancers) + 1
        balancer = self._plug_in(Balancer(self._sandbox, f"lb{count}"), subnet, 10 + count)
        self.balancers.append(balancer)
        return balancer

    def add_backend(self, subnet: int = NEAR_SUBNET) -> Backend:
        count = len(self.backends) + 1
        backend = self._plug_in(Backend(self._sandbox, f"web{count}"), subnet, 20 + count)
        backend.sysctl(QUIET_ARP)
        backend.ip(f"address add {SERVICE[4]} dev lo",
                   f"address add {SERVICE[6]} dev lo nodad preferred_lft 0")
        self.backends.append(backend)
        return backend

    def plug_in_again(self, host: Host) -> None:
        """Gives a host whose eth0 has been deleted a new one, with another index and MAC."""
        _, _, subnet, number = map(int, host.address[4].split("."))
        self._wire(host, subnet, number)
        self.router.ip(f"neighbour flush dev br{subnet}")

    def route_services(self, balancers: Iterable[Host]) -> None:
        """Has the router spread the service prefixes over these hosts, or drop their routes."""
        hosts = list(balancers)
        for family, prefix in SERVICE_PREFIX.items():
            hops = " ".join(f"nexthop via {host.address[family]}" for host in hosts)
            self.router.ip(f"route replace {prefix} {hops}" if hosts else f"route flush {prefix}")

    def serve_echo(self) -> None:
        """Attaches the agent and starts the echo server on every backend."""
        for backend in self.backends:
            backend.attach_agent()
            backend.start_echo()

    def logs(self) -> dict[str, str]:
        """What each background process has printed, by a title."""
        return {f"{host.name}: {daemon.log_path.name}": log
                for host in self.hosts for daemon in host.daemons if (log := daemon.log())}

    def _add_router(self) -> Host:
        router = Host(self._sandbox, "router")
        router.address = addresses(NEAR_SUBNET, 1)
        router.sysctl(ROUTER_SETTINGS)
        for subnet, mtu in self._mtu.items():
            # A bridge with no address of its own changes it as ports come and go.
            router.ip(f"link add br{subnet} address 02:00:00:00:{subnet:02x}:01 mtu {mtu} up "
                      "type bridge mcast_snooping 0", *_address_commands(f"br{subnet}", subnet, 1))
        with router.network():
            if Path("/proc/sys/net/bridge").exists():
                router.sysctl(BRIDGE_FILTERS)
        self.hosts.append(router)
        return router

    def _plug_in(self, host: H, subnet: int, number: int) -> H:
        host.address = addresses(subnet, number)
        self._wire(host, subnet, number)
        self.hosts.append(host)
        return host

    def _wire(self, host: Host, subnet: int, number: int) -> None:
        mtu, gateway = self._mtu[subnet], addresses(subnet, 1)
        self.router.ip(f"link add {host.name} mtu {mtu} master br{subnet} up type veth "
                       f"peer name eth0 mtu {mtu} netns {host.namespace}")
        host.ip("link set eth0 up", *_address_commands("eth0", subnet, number),
                *(f"route add default via {gateway[family]}" for family in FAMILIES))
        # Without GRO, a veth drops what its peer sends with native XDP_TX.
        gro = ("gro", "on") if isinstance(host, Balancer) else ()
        self.router.run("ethtool", "-K", host.name, "tx", "off", *gro)
        host.run("ethtool", "-K", "eth0", "tx", "off")
        # The kernel may put off a new link's first frames for a second, unless asked for its state.
        host.ip("link show eth0")
        self.router.ip(f"link show {host.name}", f"link show br{subnet}")
