"""A small site inside a guest. Each host has one virtio card, and a hub joins the cards.

    client 10.0.2.2      balancer 10.0.2.11      web1 10.0.2.21      web2 10.0.2.22
         lan1                  lan0                  lan2                lan3

The balancer is the guest itself. The others are network namespaces, which call their card eth0.
IPv6 mirrors it, in 2001:db8:2::/64. The client routes the service addresses to the balancer.
"""

import contextlib
import itertools
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from lab.addresses import FAMILIES, NEAR_SUBNET, PREFIX_LENGTH, SERVICE, addresses

from .guest import Guest

DOCUMENT = Path(__file__).parents[2] / "docs/backends.md"
CARDS = {"client": "lan1", "web1": "lan2", "web2": "lan3"}
ADDRESS = {name: addresses(NEAR_SUBNET, number)
           for name, number in {"client": 2, "balancer": 11, "web1": 21, "web2": 22}.items()}
BACKENDS = ("web1", "web2")
REQUESTS = 8
UPLOAD_SIZE = 100000

# Strict filtering is the hardest start for the documented steps. Detection of duplicate addresses
# would only make them wait.
SETTINGS = ("sysctl -q -w net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.default.rp_filter=1 "
            "net.ipv6.conf.default.accept_dad=0")
DIGEST_SCRIPT = r"""#!/sbin/bash
printf 'Content-Type: text/plain\r\n\r\n'
head -c "$CONTENT_LENGTH" | md5sum"""


def documented(step: str, backend: str) -> str:
    """The commands that docs/backends.md gives for a step; its examples are about web1."""
    (commands,) = re.findall(rf"<!-- setup: {step} -->\n```sh\n(.*?)```", DOCUMENT.read_text(),
                             re.DOTALL)
    for family in FAMILIES:
        commands = commands.replace(ADDRESS["web1"][family], ADDRESS[backend][family])
    return str(commands)


def _addressed(name: str, device: str) -> str:
    return "".join(f"ip address add {ADDRESS[name][family]}/{PREFIX_LENGTH[family]} dev {device}\n"
                   for family in FAMILIES)


def _url(family: int, port: int) -> str:
    return f"http://[{SERVICE[6]}]:{port}" if family == 6 else f"http://{SERVICE[4]}:{port}"


class Site:
    def __init__(self, guest: Guest, vlan: bool) -> None:
        self.guest = guest
        self._suffix = ".100" if vlan else ""
        self._ports = itertools.count(20000)

    def on(self, name: str, script: str) -> str:
        return self.guest.run(f"ip netns exec {name} bash -e -c {shlex.quote(script)}")

    def _own_addresses(self, name: str, card: str) -> str:
        vlan = f"ip link add link {card} name {card}.100 up type vlan id 100\n"
        return (vlan if self._suffix else "") + _addressed(name, card + self._suffix)

    def _plug_in(self, name: str, script: str) -> None:
        self.guest.run(f"ip netns add {name}; ip netns exec {name} {SETTINGS}\n"
                       f"ip link set {CARDS[name]} netns {name} name eth0")
        self.on(name, f"ip link set lo up; ip link set eth0 up\n{script}")

    def build(self, steps: Sequence[str], ports: Sequence[int]) -> None:
        self.guest.run("sysctl -q -w net.ipv6.conf.lan0.accept_dad=0 "
                       "net.ipv6.conf.default.accept_dad=0; ip link set lan0 up\n"
                       + self._own_addresses("balancer", "lan0"))
        self._plug_in("client", self._own_addresses("client", "eth0") + "\n".join(
            f"ip route add {SERVICE[f]} via {ADDRESS['balancer'][f]}" for f in FAMILIES))
        for name in BACKENDS:
            root = f"/tmp/{name}"
            self.guest.run(f"mkdir -p {root}/cgi-bin; echo {name} > {root}/index.html")
            self.guest.write(f"{root}/cgi-bin/digest", DIGEST_SCRIPT)
            self._plug_in(name, "\n".join([
                "" if self._suffix else _addressed(name, "eth0"),
                *(documented(step, name) for step in steps), f"chmod +x {root}/cgi-bin/digest",
                *(f"httpd -f -p {port} -h {root} > /dev/null 2>&1 & echo $! >> /tmp/servers\n"
                  f"until grep -q ':{port:04X} ' /proc/net/tcp6; do sleep 0.05; done"
                  for port in ports)]))

    def remove(self) -> None:
        """Leaves the cards as they were at boot."""
        self.guest.attempt("kill $(< /tmp/servers); rm /tmp/servers")
        for name, card in CARDS.items():
            self.guest.attempt(f"ip -n {name} link set eth0 netns 1 name {card}\n"
                               f"ip netns delete {name}")
        self.guest.attempt("ip link delete lan0.100 || ip address flush dev lan0 scope global")

    def _curl(self, requests: Iterable[str]) -> list[str]:
        """Makes each request on a new connection. The client's ports are the same in every run."""
        common = "--silent --show-error --max-time 120 --local-port"
        words = " --next ".join(f"{common} {next(self._ports)} {request}" for request in requests)
        return self.guest.run(f"ip netns exec client curl --fail-early {words}").splitlines()

    def answers(self, *targets: tuple[int, int]) -> list[set[str]]:
        """For each family and port, the backends that answer REQUESTS requests."""
        names = self._curl(f"'{_url(*target)}'" for target in targets for _ in range(REQUESTS))
        assert len(names) == REQUESTS * len(targets)
        return [set(names[at:at + REQUESTS]) for at in range(0, len(names), REQUESTS)]

    def upload(self) -> tuple[str, list[str]]:
        """The digest of a file, and that of what a backend gets of it in each family."""
        sent = self.guest.run(f"head -c {UPLOAD_SIZE} /dev/urandom | tee /tmp/upload | md5sum")
        return sent, self._curl(f"--data-binary @/tmp/upload '{_url(family, 80)}/cgi-bin/digest'"
                                for family in FAMILIES)


@contextlib.contextmanager
def site(guest: Guest, steps: Sequence[str], ports: Sequence[int] = (80,)) -> Iterator[Site]:
    """The backends follow the named steps of docs/backends.md, and serve HTTP on the ports. With
    the step "vlan", every host is on that VLAN."""
    made = Site(guest, "vlan" in steps)
    try:
        made.build(steps, ports)
        yield made
    finally:
        made.remove()
