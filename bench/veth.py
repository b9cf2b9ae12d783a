"""`make bench-veth`: packets a second through a balancer and back, over one veth pair.

    wire: source, sink ---- eth1  balancer: ringlb or nftables

One CPU makes the frames, balances them and counts them, so every rate includes the cost of the
wire. A rate counts only the frames that came back addressed to a backend. The source is a packet
socket, so each frame starts as an skb. That suits nftables; for XDP, veth must first copy it, and a
NIC's driver would neither make nor copy one.
"""

import json
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from lab import HTTP_PORT, SERVICE, Balancer, Host, Lab, unavailable

FLOWS, ROUNDS, SECONDS = 10000, 5, 1
CLIENT = "198.51.100.1"
BALANCER_MAC = "02:00:00:00:00:02"  # where the test frames go
BACKENDS = {f"10.0.9.{number}": f"02:00:00:00:09:{number:02x}" for number in range(100, 200)}

# The fastest way that nftables has: before routing, and with no connection tracking.
NFT_L2 = """table netdev balancer {{
    chain ingress {{
        type filter hook ingress device eth1 priority 0
        ip daddr {service} {protocol} dport {port} counter ether saddr set {mac} \\
            ether daddr set {hash} map {{ {macs} }} fwd to eth1
    }}
}}"""
NFT_DNAT = """table ip balancer {{
    chain prerouting {{
        type nat hook prerouting priority dstnat
        ip daddr {service} {protocol} dport {port} dnat to {hash} map {{ {addresses} }}
    }}
}}"""

SetUp = Callable[[Balancer, str], None]


@dataclass
class Case:
    title: str
    protocol: str
    set_up: SetUp


def ringlb(forward: str, xdp_mode: str = "native") -> SetUp:
    def set_up(balancer: Balancer, protocol: str) -> None:
        balancer.start([{"name": "web", "address": SERVICE[4], "port": HTTP_PORT,
                         "protocol": protocol, "forward": forward, "backends": list(BACKENDS)}],
                       interfaces=["eth1"], xdp_mode=xdp_mode)

    return set_up


def nftables(rules: str) -> SetUp:
    def set_up(balancer: Balancer, protocol: str) -> None:
        balancer.sysctl({"net.ipv4.ip_forward": 1, "net.ipv4.conf.all.send_redirects": 0,
                         "net.ipv4.conf.eth1.send_redirects": 0})
        balancer.run("nft", "-f", balancer.write("rules.nft", rules.format(
            service=SERVICE[4], protocol=protocol, port=HTTP_PORT, mac=BALANCER_MAC,
            hash=f"jhash ip saddr . {protocol} sport mod {len(BACKENDS)}",
            macs=", ".join(f"{n} : {mac}" for n, mac in enumerate(BACKENDS.values())),
            addresses=", ".join(f"{n} : {address}" for n, address in enumerate(BACKENDS)))))

    return set_up


# The first of each group is what the others are compared with.
GROUPS = {
    "TCP, with no record of a flow": [
        Case("nftables, hash and rewrite the MAC", "tcp", nftables(NFT_L2)),
        Case("ringlb, l2", "tcp", ringlb("l2")),
        Case("ringlb, ipip", "tcp", ringlb("ipip")),
        Case("ringlb, l2, generic XDP", "tcp", ringlb("l2", "generic")),
    ],
    "UDP, with a record of every flow": [
        Case("nftables, hash and DNAT, with conntrack", "udp", nftables(NFT_DNAT)),
        Case("ringlb, l2", "udp", ringlb("l2")),
        Case("ringlb, ipip", "udp", ringlb("ipip")),
    ],
}


def lay_wire(lab: Lab) -> Host:
    wire = lab.add_host("wire", 200)
    lab.balancer.ip(f"link add eth1 address {BALANCER_MAC} up type veth "
                    f"peer name eth1 netns {wire.namespace}", "address add 10.0.9.1/24 dev eth1",
                    *(f"neighbour add {a} lladdr {mac} dev eth1" for a, mac in BACKENDS.items()))
    wire.ip("link set eth1 up", "link show eth1")
    lab.balancer.ip("link show eth1")
    return wire


def run_once(wire: Host, tools: Path, protocol: str) -> tuple[float, float]:
    """Returns the frames a second that came back, and the share of those sent that did not."""
    result = json.loads(wire.run(tools / "wire", tools / "wire.bpf.o", "eth1", protocol, CLIENT,
                                 SERVICE[4], FLOWS, SECONDS).stdout)
    counts = [result["received"][int(mac[-2:], 16)] for mac in BACKENDS.values()]
    if min(counts) <= max(counts) / 4:
        raise AssertionError(f"the frames were not spread over the backends: {counts}")
    return sum(counts) / result["seconds"], 1 - sum(counts) / result["sent"]


def measure(case: Case, tools: Path) -> tuple[float, float]:
    with Lab(backends=0) as lab:
        wire = lay_wire(lab)
        case.set_up(lab.balancer, case.protocol)
        rates, losses = zip(*(run_once(wire, tools, case.protocol) for _ in range(ROUNDS)))
    return statistics.median(rates), max(losses)


def main() -> int | str:
    if reason := unavailable():
        return reason
    print(f"64-byte frames, {FLOWS:,} flows, {len(BACKENDS)} backends, one CPU for the source, the "
          f"balancer and the sink;\nmedian of {ROUNDS} runs of {SECONDS} s")
    for title, cases in GROUPS.items():
        print(f"\n{title:<44}{'Mpps':>8}{'ns each':>9}{'lost':>8}{'x nftables':>12}")
        first = None
        for case in cases:
            rate, lost = measure(case, Path(sys.argv[1]).resolve())
            first = first or rate
            print(f"  {case.title:<42}{rate / 1e6:>8.2f}{1e9 / rate:>9.0f}{lost:>8.2%}"
                  f"{rate / first:>12.1f}", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
