"""Bonds, VLAN devices, VRFs and a second driver, under QEMU. One daemon follows as they change.

    client 10.0.2.2     balancer 10.0.2.11                web 10.0.2.21
         lan1           lan0, lan3, or lan4 (vmxnet3)         lan2          all on one hub

VLAN 100 mirrors it in 10.0.100.0/24.
"""

import json
import re

import pytest

from lab import SERVICE, wait_for
from qemu.balancer import balancing, configure, status
from qemu.fixtures import guest_fixture
from qemu.guest import Card

guest = guest_fixture(modules=["bonding", "bridge", "vrf", "vmxnet3"],
                      lan=[*[Card()] * 4, Card(model="vmxnet3")])

HOSTS = f"""
modprobe bonding max_bonds=0
for host in client:lan1:2 web:lan2:21; do
    IFS=: read name card number <<< $host
    ip netns add $name; ip link set $card netns $name name eth0 up
    ip -n $name -batch - <<END
link set lo up
link add link eth0 name tagged up type vlan id 100
address add 10.0.2.$number/24 dev eth0
address add 10.0.100.$number/24 dev tagged
END
done
ip -n web address add {SERVICE[4]} dev lo
ip -n web route add default via 10.0.2.2
ip netns exec web sysctl -q -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2
mkdir /www; echo served > /www/index.html; ip netns exec web httpd -h /www
"""
SETTINGS = {"max_flows": 1024}


@pytest.fixture(scope="module")
def daemon(guest):
    guest.run(HOSTS)
    configure(guest, {**SETTINGS, "services": []})
    with balancing(guest, "lan0"):
        yield


@pytest.fixture
def host(guest, daemon):
    """The guest, whose cards are down and bare at the start of each test."""
    yield guest
    balance(guest, [])
    guest.run("""for device in bond0 red outside; do ip link delete $device 2>/dev/null || true; done
                 ip -batch - <<< "$(for card in lan0 lan3 lan4; do
                     echo "link set $card down mtu 1500"; echo "address flush dev $card"; done)" """)
    for card in "lan0", "lan3":
        guest.set_carrier(card, True)


def balance(guest, interfaces, subnet=2, **keys):
    configure(guest, {**SETTINGS, "interfaces": interfaces, "services": [
        {"name": "web", "address": SERVICE[4], "port": 80, "forward": "l2", "table_size": 251,
         "backends": [f"10.0.{subnet}.21"], **keys}]})
    guest.run(f"""ringlb reload; ip -n client neighbour flush all; ip -n web neighbour flush all
                  ip -n client route replace {SERVICE[4]} via 10.0.{subnet}.11""")


def expect_served(guest):
    fetch = f"ip netns exec client timeout 5 wget -qO- {SERVICE[4]}"
    wait_for(lambda: guest.attempt(fetch).stdout == "served", "a page", 90)


def modes(guest):
    return [interface["mode"] for interface in status(guest)["interfaces"]]


def xdp_counts(guest, card):
    """Frames that the card's program has sent back, and has redirected."""
    text = guest.run(f"ethtool -S {card}")
    return [int(re.search(rf"rx\w*_xdp_{what}: (\d+)", text)[1]) for what in ("tx", "redirects")]


def faults(guest):
    report = json.loads(guest.attempt("ringlb doctor --json").stdout)
    return [(f["check"], f["subject"]) for f in report["findings"] if f["level"] in ("warning", "error")]


def make_bond(guest, mode):
    """Only lan0 has its cable."""
    guest.set_carrier("lan3", False)
    guest.ip(f"link add bond0 type bond mode {mode} miimon 50", "link set lan0 master bond0",
             "link set lan3 master bond0", "link set bond0 up", "address add 10.0.2.11/24 dev bond0")


def test_a_bond_sends_by_the_port_through_fail_over_and_under_a_vlan(host):
    def expect_served_by(card):
        sent, redirected = xdp_counts(host, card)
        expect_served(host)
        now_sent, now_redirected = xdp_counts(host, card)
        assert now_sent > sent and now_redirected == redirected

    make_bond(host, "active-backup")
    balance(host, ["bond0"])
    assert modes(host) == ["native"]
    expect_served_by("lan0")

    host.set_carrier("lan0", False)
    wait_for(lambda: status(host)["interfaces"][0].get("problem") == "has no carrier", "the loss", 60)
    host.set_carrier("lan3", True)
    expect_served_by("lan3")

    # With a second interface attached, the program itself must know the bond's ports.
    host.ip("link add outside up type dummy",
            "link add link bond0 name tagged address 02:00:00:00:64:11 up type vlan id 100",
            "address add 10.0.100.11/24 dev tagged")
    balance(host, ["bond0", "outside"], 100)
    expect_served_by("lan3")

    balance(host, [])
    balance(host, ["lan0", "lan3"], 100)
    expect_served_by("lan3")


def test_a_bond_whose_mode_has_no_native_xdp(host):
    host.set_carrier("lan0", False)
    make_bond(host, "balance-alb")
    assert "the bond's mode" in host.run("ringlb attach bond0 2>&1")
    balance(host, ["bond0"])
    host.set_carrier("lan0", True)
    expect_served(host)
    assert modes(host) == ["generic"]

    # Such a bond tells each neighbour the MAC of one of its ports.
    host.set_carrier("lan3", True)
    wait_for(lambda: host.run("cat /sys/class/net/lan3/bonding_slave/mii_status").strip() == "up",
             "the second port", 60)
    for card in "lan0", "lan3":
        host.run(f"""ip -n client neighbour replace 10.0.2.11 dev eth0 nud permanent \\
                         lladdr $(< /sys/class/net/{card}/address)""")
        expect_served(host)
    host.run("ip -n client neighbour delete 10.0.2.11 dev eth0")


LACP = "type bond mode 802.3ad lacp_rate fast miimon 50 xmit_hash_policy layer3+4"
SWITCH = f"""
ip netns add switch; ip link set lan3 netns switch up
ip link add bond0 {LACP}
ip -n switch link add trunk {LACP}
for port in port0 port1; do
    ip link add $port type veth peer $port netns switch
    ip netns exec switch ethtool -K $port gro on tso off
    ip link set $port master bond0; ip -n switch link set $port master trunk
done
ip -n switch -batch - <<END
link add name fabric up type bridge
link set trunk master fabric up
link set lan3 master fabric
END
ip link set bond0 up; ip address add 10.0.2.11/24 dev bond0
"""


def test_an_lacp_bond_forwards_by_either_port(host):
    def expect_all_served():
        expect_served(host)
        fetches = f"for i in $(seq 8); do timeout 20 wget -qO- {SERVICE[4]}; done"
        assert host.run(f"ip netns exec client bash -ec '{fetches}'").split() == ["served"] * 8

    def distributing():
        states = host.run("cat /sys/class/net/port?/bonding_slave/ad_partner_oper_port_state")
        return [bool(int(state) & 0x20) for state in states.split()]

    try:
        host.run(SWITCH)
        wait_for(lambda: distributing() == [True, True], "both ports", 60)
        for interfaces in ["bond0"], ["port0", "port1"]:
            balance(host, [])
            for forward in "l2", "fullnat":
                balance(host, interfaces, forward=forward)
                assert set(modes(host)) == {"native"}
                expect_all_served()
        host.run("ip -n switch link set port0 down")
        expect_all_served()
    finally:
        host.run("""ip link delete port0; ip link delete port1
                    ip -n switch link set lan3 netns 1; ip netns delete switch""")


def test_a_bond_that_is_made_again_can_still_be_given_any_mode(host):
    make_bond(host, "active-backup")
    balance(host, ["bond0"])
    host.run("ip link delete bond0; ip link add bond0 type bond")
    assert modes(host) == modes(host) == []
    host.ip("link set bond0 type bond mode balance-alb miimon 50", "link set lan0 down",
            "link set lan0 master bond0", "link set bond0 up", "address add 10.0.2.11/24 dev bond0")
    expect_served(host)


def test_an_interface_in_a_vrf_has_that_table_asked(host):
    host.ip("link add outside up type dummy", "address add 10.0.2.12/24 dev outside",
            "link add red up type vrf table 10", "link set lan0 master red up",
            "address add 10.0.2.11/24 dev lan0")
    balance(host, ["lan0"], health={"type": "tcp", "timeout": "10s"})
    expect_served(host)
    assert faults(host) == [("check", "web")]

    # The interface itself is in no VRF now, and only its VLAN device is.
    host.ip("link set lan0 nomaster", "route add default via 10.0.2.1 dev outside",
            "link add link lan0 name tagged master red up type vlan id 100",
            "address add 10.0.100.11/24 dev tagged")
    balance(host, ["lan0"], 100, health={"type": "tcp", "via": "forward", "timeout": "10s"})
    expect_served(host)
    host.ip("link delete tagged")


def test_vmxnet3(host):
    has_native = host.kernel.series != "6.1"
    host.ip("link set lan4 mtu 9000 up", "address add 10.0.2.11/24 dev lan4")
    notice = host.run("ringlb attach lan4 2>&1; ringlb detach lan4")
    assert "falling back" in notice and ("MTU (9000)" in notice) == has_native
    if has_native:
        host.run(notice.split("`")[1])
    balance(host, ["lan4"])
    assert modes(host) == ["native" if has_native else "generic"]
    expect_served(host)
