"""`make bench-veth`: packets a second through a balancer and back, over one veth pair.

    wire: source, sink ---- eth1  balancer: ringlb or nftables

One CPU makes the frames, balances them and counts them, so every rate includes the cost of the
wire. A rate counts only the frames that came back addressed to a backend, or where the backends
answer, the replies that came back for the client. The source is a packet
socket, so each frame starts as an skb. That suits nftables; for XDP, veth must first copy it, and a
NIC's driver would neither make nor copy one.

Arguments after the first narrow the run to the groups whose title holds one of them.
"""

import ipaddress
import json
import random
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from lab import HTTP_PORT, SERVICE, Balancer, Host, Lab, unavailable

FLOWS, ROUNDS, SECONDS = 10000, 5, 1
DENIED = 100000
CLIENT = "198.51.100.1"
BALANCER_MAC = "02:00:00:00:00:02"  # where the test frames go
ROUTER, ROUTER_MAC = "10.0.9.2", "02:00:00:00:00:01"  # and where they come from
BACKENDS = {f"10.0.9.{number}": f"02:00:00:00:09:{number:02x}" for number in range(100, 200)}

# The fastest way that nftables has: before routing, and with no connection tracking.
NFT_L2 = """table netdev balancer {{
    {sets}
    chain ingress {{
        type filter hook ingress device eth1 priority 0
        {guard}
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
NFT_MASQUERADE = NFT_DNAT + """
table ip balancer {{
    chain postrouting {{
        type nat hook postrouting priority srcnat
        ct status dnat masquerade
    }}
}}"""

SetUp = Callable[[Balancer, str], None]


@dataclass
class Case:
    title: str
    protocol: str
    set_up: SetUp
    answered: bool = False


def denied_prefixes() -> list[str]:
    """From /24 to /32. Each lies in a /24 of its own, and none has the client."""
    draw = random.Random(1)
    networks = draw.sample(range(11 << 16, 126 << 16), DENIED)
    return [str(ipaddress.ip_network((network << 8 | draw.randrange(256), draw.randint(24, 32)),
                                     strict=False)) for network in networks]


def ringlb(forward: str, xdp_mode: str = "native", guarded: bool = False) -> SetUp:
    def set_up(balancer: Balancer, protocol: str) -> None:
        guard = {"deny_file": str(balancer.write("deny", "\n".join(denied_prefixes())))} if guarded else {}
        balancer.start([{"name": "web", "address": SERVICE[4], "port": HTTP_PORT, **guard,
                         "protocol": protocol, "forward": forward, "backends": list(BACKENDS)}],
                       interfaces=["eth1"], xdp_mode=xdp_mode)

    return set_up


def nftables(rules: str, guarded: bool = False) -> SetUp:
    def set_up(balancer: Balancer, protocol: str) -> None:
        denied = ", ".join(denied_prefixes()) if guarded else ""
        balancer.sysctl({"net.ipv4.ip_forward": 1, "net.ipv4.conf.all.send_redirects": 0,
                         "net.ipv4.conf.eth1.send_redirects": 0})
        balancer.run("nft", "-f", balancer.write("rules.nft", rules.format(
            service=SERVICE[4], protocol=protocol, port=HTTP_PORT, mac=BALANCER_MAC,
            hash=f"jhash ip saddr . {protocol} sport mod {len(BACKENDS)}",
            macs=", ".join(f"{n} : {mac}" for n, mac in enumerate(BACKENDS.values())),
            addresses=", ".join(f"{n} : {address}" for n, address in enumerate(BACKENDS)),
            sets=denied and f"set denied {{ type ipv4_addr; flags interval; elements = {{ {denied} }} }}",
            guard=denied and "ip saddr @denied drop")))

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
    "NAT: UDP requests": [
        Case("nftables, DNAT and masquerade", "udp", nftables(NFT_MASQUERADE)),
        Case("ringlb, fullnat", "udp", ringlb("fullnat")),
    ],
    "NAT: UDP requests, each with its reply": [
        Case("nftables, DNAT and masquerade", "udp", nftables(NFT_MASQUERADE), answered=True),
        Case("ringlb, fullnat", "udp", ringlb("fullnat"), answered=True),
    ],
    f"TCP, with {DENIED:,} denied prefixes": [
        Case("nftables, a set, and rewrite the MAC", "tcp", nftables(NFT_L2, guarded=True)),
        Case("ringlb, l2, deny_file", "tcp", ringlb("l2", guarded=True)),
    ],
}


def lay_wire(lab: Lab) -> Host:
    wire = lab.add_host("wire", 200)
    lab.balancer.ip(f"link add eth1 address {BALANCER_MAC} up type veth "
                    f"peer name eth1 netns {wire.namespace}", "address add 10.0.9.1/24 dev eth1",
                    *(f"neighbour add {a} lladdr {mac} dev eth1" for a, mac in BACKENDS.items()),
                    f"neighbour add {ROUTER} lladdr {ROUTER_MAC} dev eth1",
                    f"route add {CLIENT} via {ROUTER}")
    wire.ip("link set eth1 up", "link show eth1")
    lab.balancer.ip("link show eth1")
    return wire


def run_once(wire: Host, tools: Path, case: Case) -> tuple[float, float]:
    """Returns the frames a second that came back, and the share of those sent that did not."""
    traffic = "echo" if case.answered else case.protocol
    result = json.loads(wire.run(tools / "wire", tools / "wire.bpf.o", "eth1", traffic, CLIENT,
                                 SERVICE[4], FLOWS, SECONDS).stdout)
    counts = [result["received"][int(mac[-2:], 16)] for mac in BACKENDS.values()]
    if min(counts) <= max(counts) / 4:
        raise AssertionError(f"the frames were not spread over the backends: {counts}")
    done = result["returned"] if case.answered else sum(counts)
    return done / result["seconds"], 1 - done / result["sent"]


def measure(case: Case, tools: Path) -> tuple[float, float]:
    with Lab(backends=0) as lab:
        wire = lay_wire(lab)
        if case.answered:  # without GRO or a program, a veth drops what its peer sends with XDP_TX
            lab.balancer.run("ethtool", "-K", "eth1", "gro", "on")
        case.set_up(lab.balancer, case.protocol)
        rates, losses = zip(*(run_once(wire, tools, case) for _ in range(ROUNDS)))
    return statistics.median(rates), max(losses)


def main() -> int | str:
    if reason := unavailable():
        return reason
    print(f"64-byte frames, {FLOWS:,} flows, {len(BACKENDS)} backends, one CPU for the source, the "
          f"balancer and the sink;\nmedian of {ROUNDS} runs of {SECONDS} s")
    for title, cases in GROUPS.items():
        if sys.argv[2:] and not any(word in title for word in sys.argv[2:]):
            continue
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
