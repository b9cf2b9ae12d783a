"""NAT on virtio cards under Linux 6.1 and 6.12, with IPVS's NAT as the reference for what clients see.

    client lan1 --- lan0  balancer  lan2.100 === lan3.100 app
    10.0.1.2     10.0.1.1           10.0.3.1             10.0.3.21

The inner link is tagged and has an MTU of 1400, which the backend does not tell its clients. IPVS,
nat and fullnat run side by side, each on an address of its own.
"""

import subprocess
import tempfile
from pathlib import Path

import pytest

from lab import FAMILIES, wait_for
from lab.addresses import addresses
from nat_site import endpoint
from qemu.balancer import balancing, configure, status
from qemu.fixtures import guest_fixture
from qemu.guest import Card

CLIENT, OUTER, INNER, APP = addresses(1, 2), addresses(1, 1), addresses(3, 1), addresses(3, 21)
WAYS = {way: {4: f"192.0.2.{number}", 6: f"2001:db8:ffff::{number}"}
        for number, way in enumerate(("ipvs", "nat", "fullnat"), 1)}
BACKEND_PORTS = {80: 8001, 81: 9, 82: 8001}
FOLDER = tempfile.TemporaryDirectory(prefix="ringlb-nat-")
PEER = Path(FOLDER.name, "nat_peer")

guest = guest_fixture(files={"/sbin/nat_peer": PEER}, lan=[Card(0), Card(0), Card(1), Card(1)])


@pytest.fixture(scope="session", autouse=True)
def peer():
    subprocess.run(["cc", "-o", PEER, Path(__file__).parent / "qemu/nat_peer.c"], check=True)


def addressed(device, own):
    return [f"address add {own[4]}/24 dev {device}", f"address add {own[6]}/64 dev {device} nodad"]


def tagged(card, own):
    return [f"link set {card} up", f"link add link {card} name inner mtu 1400 up type vlan id 100",
            *addressed("inner", own)]


def build_network(guest):
    guest.run("sysctl -q -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 "
              "net.ipv6.conf.default.accept_dad=0 net.ipv6.conf.lan0.accept_dad=0")
    guest.ip("netns add client", "netns add app", "link set lan1 netns client",
             "link set lan3 netns app", "link set lan0 up", *addressed("lan0", OUTER),
             *tagged("lan2", INNER), *(f"address add {a} dev lo" for a in WAYS["ipvs"].values()))
    hosts = {
        "client": ["link set lan1 up", *addressed("lan1", CLIENT),
                   *(f"route add default via {OUTER[f]}" for f in FAMILIES)],
        "app": [*tagged("lan3", APP),
                *(f"route add default via {INNER[f]} advmss 1440" for f in FAMILIES),
                *(f"route add {INNER[f]} dev inner advmss 1440" for f in FAMILIES)],
    }
    for name, commands in hosts.items():
        guest.run(f"ip -n {name} -batch - <<'END'\nlink set lo up\n" + "\n".join(commands) + "\nEND")
    guest.run("ip netns exec app nat_peer serve 8001 8002 > /dev/null 2>&1")


def ipvs_rules():
    for family in FAMILIES:
        for port, backend_port in BACKEND_PORTS.items():
            for protocol in ("-t", "-u"):
                service = f"{protocol} {endpoint(WAYS['ipvs'][family], port)}"
                yield f"-A {service} -s wrr"
                yield f"-a {service} -r {endpoint(APP[family], backend_port)} -m"


@pytest.fixture(scope="module")
def site(guest):
    build_network(guest)
    guest.run("modprobe ip_vs_wrr; ipvsadm -R <<'END'\n" + "\n".join(ipvs_rules()) + "\nEND")
    configure(guest, {"interfaces": ["lan0", "lan2"], "max_flows": 1000, "services": [
        {"name": f"{way}{family}-{port}", "address": WAYS[way][family], "port": port,
         "protocol": ["tcp", "udp"], "forward": way, "table_size": 7,
         "backends": [endpoint(APP[family], backend_port)]}
        for way in ("nat", "fullnat") for family in FAMILIES
        for port, backend_port in BACKEND_PORTS.items()]})
    with balancing(guest, "lan0"):
        wait_for(lambda: "next_hop_problem" not in str(status(guest)), "the next hops", 120)
        assert [link["mode"] for link in status(guest)["interfaces"]] == ["native"] * 2
        yield guest


def client_sees(site, *words):
    quoted = " ".join(f"'{word}'" for word in words)
    return dict(line.split(": ") for line in
                site.run(f"ip netns exec client nat_peer {quoted}").splitlines())


@pytest.mark.parametrize("family", FAMILIES)
def test_clients_see_what_they_do_through_ipvs(site, family):
    seen = {way: client_sees(site, "observe", address[family]) for way, address in WAYS.items()}
    for protocol in ("tcp", "udp"):
        ends = {way: seen[way].pop(f"{protocol} is seen as").split() for way in WAYS}
        assert ends["ipvs"] == [CLIENT[family], "30001", "8001"]
        assert ends["nat"] == [CLIENT[family], "30002", "8001"]
        assert ends["fullnat"][::2] == [INNER[family], "8001"]
    assert seen["nat"] == seen["fullnat"] == seen["ipvs"] == {
        "bulk": "echoed", "path mtu": "1400", "after a half close": "bye", "datagram": "echoed",
        "fragments": "echoed", "shut tcp port": "Connection refused",
        "shut udp port": "Connection refused"}


def test_drain_looks_as_it_does_through_ipvs(site):
    old, new = (endpoint(APP[4], port) for port in (8001, 8002))
    ipvsadm, service = "nsenter -t 1 -n ipvsadm", f"-t {WAYS['ipvs'][4]}:82 -m"
    drains = {"ipvs": f"{ipvsadm} -a {service} -r {new} && {ipvsadm} -e {service} -r {old} -w 0",
              **{way: f"ringlb backend add {way}4-82 {new} && ringlb backend drain {way}4-82 {old}"
                 for way in ("nat", "fullnat")}}
    for way, command in drains.items():
        assert client_sees(site, "outlast", WAYS[way][4], f"({command}) >&2") == {
            "first backend": "8001", "old connection": "echoed", "new backend": "8002"}, way
