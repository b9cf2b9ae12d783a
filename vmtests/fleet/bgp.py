"""BIRD on the router, and on each balancer with the configuration that the project ships."""

import json
import re
from pathlib import Path

from lab import FAMILIES, SERVICE, Balancer, Host, Lab, wait_for

SHIPPED = Path(__file__).parents[2] / "docs/bird.conf"
TABLE = 100

ROUTER = """router id 10.0.2.1;
log stderr { warning, error, fatal };
protocol device {}
protocol bfd { interface "*" { interval 300 ms; idle tx interval 300 ms; }; }
protocol kernel { merge paths on; ipv4 { export all; }; }
protocol kernel { merge paths on; ipv6 { export all; }; }
template bgp balancers { local as 65000; bfd on; }
protocol bgp from balancers {
    neighbor range 10.0.2.0/24 as 65001; dynamic name "four";
    ipv4 { import all; export none; };
}
protocol bgp from balancers {
    neighbor range 2001:db8:2::/64 as 65001; dynamic name "six";
    ipv6 { import all; export none; };
}
"""


def _start_bird(host: Host, text: str) -> None:
    daemon = host.spawn("bird", "-f", "-c", host.write("bird.conf", text),
                        "-s", host.folder / "bird.ctl")
    host.wait_for_port(daemon, 179)


class Bgp:
    """Replaces the lab's static routes to the balancers."""

    def __init__(self, lab: Lab) -> None:
        self._router = lab.router
        lab.route_services([])
        _start_bird(lab.router, ROUTER)

    def join(self, balancer: Balancer) -> None:
        """The shipped file names the lab's router, so only its router id changes."""
        text, count = re.subn(r"(?m)^router id .*;", f"router id {balancer.address[4]};",
                              SHIPPED.read_text())
        assert count == 1
        _start_bird(balancer, text)

    def join_with_frr(self, balancer: Balancer) -> None:
        """The shipped file as it is. FRR's folders are replaced in this host's view alone."""
        balancer.run("sh", "-ec", "mount -t tmpfs tmpfs /etc/frr; touch /etc/frr/vtysh.conf; "
                     "mount -t tmpfs tmpfs /var/tmp; mount -t tmpfs tmpfs /var/run; "
                     "mkdir -m 777 /var/run/frr")
        for name, port in ("zebra", 2601), ("bfdd", 2617), ("bgpd", 2605):
            daemon = balancer.spawn(f"/usr/lib/frr/{name}", "-A", "127.0.0.1", "--log", "stdout")
            balancer.wait_for_port(daemon, port)
        balancer.run("vtysh", "-f", SHIPPED.with_name("frr.conf"))

    def next_hops(self, family: int) -> set[str]:
        listing = self._router.run("ip", f"-{family}", "-json", "route", "show", SERVICE[family])
        return {hop["gateway"] for route in json.loads(listing.stdout)
                for hop in route.get("nexthops", [route])}

    def wait_for_routes(self, balancers: list[Balancer]) -> None:
        """Until the router spreads both service addresses over exactly these."""
        wait_for(lambda: all(self.next_hops(family) == {b.address[family] for b in balancers}
                             for family in FAMILIES),
                 f"routes to {[balancer.name for balancer in balancers]}", 60)
