"""A packet is ours, is sent, or is counted: floods, narrow hops, and what the kernel loses."""

import os
import socket
import struct

import pytest

from lab import ECHO_PORT, FAMILIES, SERVICE, Pool, ask_tcp, ask_udp, echo_bulk, service, wait_for
from lab.addresses import FAR_SUBNET

BOTH = ["tcp", "udp"]
ETH_P_ALL = 3


def echo(backends, family=4, **keys):
    return [service("echo", ECHO_PORT, backends, family, protocol=BOTH, **keys)]


def forwarded(lab):
    return sum(balancer.status()["forwarded"] for balancer in lab.balancers)


def program(balancer):
    return balancer.status()["interfaces"][0]["prog_id"]


def checksum(data):
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    total = (total & 0xFFFF) + (total >> 16)
    return struct.pack("!H", ~(total + (total >> 16)) & 0xFFFF)


def test_balancers_behind_a_flooding_switch_take_only_their_own_frames(make_lab):
    lab = make_lab(balancers=2, backends=1)
    lab.serve_echo()
    for balancer in lab.balancers:
        balancer.start(echo(lab.backends, forward="l2"))
    for host in (*lab.balancers, *lab.backends):
        lab.router.run("bridge", "link", "set", "dev", host.name, "learning", "off")
        lab.router.ip(f"link set {host.name} type bridge_slave fdb_flush")
    for address in SERVICE.values():
        before = forwarded(lab)
        for _ in range(10):
            assert ask_udp(lab.client, address) == "web1"
        assert forwarded(lab) == before + 10


@pytest.fixture(scope="module")
def narrow_lab(make_module_lab):
    """The balancer's link takes 1600 bytes. The backends lie behind the router."""
    lab = make_module_lab(backends=0, mtu=1600)
    lab.add_backend(FAR_SUBNET)
    lab.serve_echo()
    return lab


def start_afresh(lab, services, far_mtu, **settings):
    lab.router.ip(f"link set br{FAR_SUBNET} mtu {far_mtu}")
    for daemon in lab.balancer.daemons:
        if daemon.running():
            daemon.stop()
    for host in (lab.client, lab.balancer):
        host.ip("route flush cache")
        host.run("ip", "-6", "route", "flush", "cache")
    lab.balancer.start(services, **settings)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("forward", ["ipip", "gue"])
def test_a_narrow_hop_teaches_its_mtu(narrow_lab, forward, family):
    lab = narrow_lab
    start_afresh(lab, echo(lab.backends, family, forward=forward), 1500)
    for address in SERVICE.values():
        assert echo_bulk(lab.client, address) == "web1"
    status = lab.balancer.status()
    assert status["narrow_paths"] == 1
    assert any("only 1500 bytes" in warning for warning in status["warnings"])


def test_a_second_narrower_hop_is_learnt_too(narrow_lab):
    lab = narrow_lab
    start_afresh(lab, echo(lab.backends), 1500)
    for mtu in (1500, 1400):
        lab.router.ip(f"link set br{FAR_SUBNET} mtu {mtu}")
        assert echo_bulk(lab.client, SERVICE[4]) == "web1"
        assert any(f"only {mtu} bytes" in text for text in lab.balancer.status()["warnings"])


@pytest.mark.parametrize("family, prefix", [(4, "10.0.8.0/28"), (6, "2001:db8:8::/124")])
def test_errors_reach_a_source_prefix_that_is_only_routed_here(make_lab, family, prefix):
    lab = make_lab(backends=0, mtu=1600)
    backend = lab.add_backend(FAR_SUBNET)
    lab.serve_echo()
    backend.ringlb("agent", "attach", "eth0", f"--address={SERVICE[4]}", f"--from={prefix}")
    lab.router.ip(f"route add {prefix} via {lab.balancer.address[family]}")
    start_afresh(lab, echo(lab.backends, family), 1500, source=prefix)
    assert echo_bulk(lab.client, SERVICE[4]) == "web1"
    assert lab.balancer.status()["narrow_paths"] == 1


def test_an_error_that_no_probe_bears_out_changes_nothing(narrow_lab):
    lab, (backend,) = narrow_lab, narrow_lab.backends
    start_afresh(lab, echo(lab.backends), 1600)
    ends = socket.inet_aton(lab.balancer.address[4]) + socket.inet_aton(backend.address[4])
    with backend.network():
        arrivals = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_ALL))
    with arrivals, lab.client.socket(4, socket.SOCK_RAW, socket.IPPROTO_ICMP) as sender:
        arrivals.settimeout(10)
        for _ in range(2):
            quote = struct.pack("!BBHHHBBH", 0x45, 0, 1600, 1, 0x4000, 63, 4, 0) + ends + bytes(8)
            rest = struct.pack("!HH", 0, 1000) + quote
            error = b"\3\4" + checksum(b"\3\4" + rest) + rest
            sender.sendto(error, (lab.balancer.address[4], 0))
        while len(arrivals.recv(2000)) != 1600:
            pass
    replied = lab.balancer.status()["replied"]
    assert echo_bulk(lab.client, SERVICE[4]) == "web1"
    assert lab.balancer.status()["replied"] == replied
    assert lab.balancer.status()["narrow_paths"] == 0


@pytest.mark.parametrize("forward, family, mode", [("ipip", 4, "native"), ("gue", 6, "generic")])
def test_ipv4_without_dont_fragment_is_sent_in_pieces(echo_lab, forward, family, mode):
    lab = echo_lab
    lab.client.sysctl({"net.ipv4.ip_no_pmtu_disc": 1})
    lab.balancer.start(echo(lab.backends, family, forward=forward), xdp_mode=mode)
    assert ask_udp(lab.client, SERVICE[4], payload=os.urandom(5000))
    assert lab.balancer.status()["sent_in_pieces"] == 3
    assert echo_bulk(lab.client, SERVICE[4], size=300000)
    assert lab.balancer.status()["sent_in_pieces"] > 200


def test_without_a_daemon_what_needs_pieces_is_a_counted_drop(echo_lab):
    lab = echo_lab
    lab.client.sysctl({"net.ipv4.ip_no_pmtu_disc": 1})
    lab.balancer.start(echo(lab.backends)).stop()
    with pytest.raises(TimeoutError):
        ask_udp(lab.client, SERVICE[4], payload=bytes(1472), timeout=0.2)
    lab.balancer.start()
    assert lab.balancer.status()["drops"]["too_big"] == 1
    assert ask_udp(lab.client, SERVICE[4], payload=bytes(1472))


@pytest.mark.parametrize("mtu, second_chance", [(1380, True), (1300, False)])
def test_ipv6_works_through_a_tunnel_with_less_room_than_1280(echo_lab, mtu, second_chance):
    lab = echo_lab
    lab.balancer.start(echo(lab.backends, 6, forward="gue", second_chance=second_chance), mtu=mtu)
    assert echo_bulk(lab.client, SERVICE[6], size=300000)
    assert (lab.balancer.status()["sent_in_pieces"] > 0) == (mtu == 1300)


def test_what_the_kernel_fails_to_redirect_is_a_counted_drop(make_lab):
    """A veth takes no redirected frames while its peer has neither GRO nor an XDP program."""
    lab = make_lab(backends=1)
    lab.balancer.ip(f"link add eth1 up type veth peer name eth1 netns {lab.backends[0].namespace}",
                    "address add 10.0.9.1/24 dev eth1")
    lab.backends[0].ip("link set eth1 up", "address add 10.0.9.2/24 dev eth1")
    lab.balancer.start([{**echo([])[0], "backends": ["10.0.9.2"]}], xdp_mode="native")
    with lab.client.socket(4, socket.SOCK_DGRAM) as client:

        def failed_after_sending(count):
            for _ in range(count):
                client.sendto(b"?", (SERVICE[4], ECHO_PORT))
            return lab.balancer.status()["drops"]["send_failed"]

        wait_for(lambda: failed_after_sending(1), "a failed send")
        sent = lab.balancer.status()["forwarded"]
        failed_after_sending(50)
        wait_for(lambda: 51 <= failed_after_sending(0) <= sent + 50, "50 more")
    assert any("send_failed" in warning for warning in lab.balancer.status()["warnings"])


def test_a_source_prefix_varies_the_tunnels_source_by_flow(make_lab):
    lab = make_lab(backends=1)
    (backend,) = lab.backends
    lab.serve_echo()
    backend.ringlb("agent", "attach", "eth0", f"--address={SERVICE[4]}", "--from=10.0.8.0/28")
    lab.balancer.start(echo(lab.backends), source="10.0.8.0/28")
    with backend.network():
        arrivals = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_ALL))
    sources = {}
    with arrivals:
        arrivals.settimeout(10)
        for port in 2 * list(range(20000, 20060)):
            assert ask_udp(lab.client, SERVICE[4], source_port=port) == "web1"
            while (packet := arrivals.recv(2000))[0] != 0x45 or packet[9] != socket.IPPROTO_IPIP:
                pass
            assert sources.setdefault(port, packet[12:16]) == packet[12:16]
    assert len(set(sources.values())) > 10
    assert all(source[:3] == b"\n\0\x08" and source[3] < 16 for source in sources.values())


def test_a_restart_keeps_an_unchanged_program(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    daemon = balancer.start(echo(lab.backends))
    first = program(balancer)
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(20)
        daemon.stop()
        daemon = balancer.start()
        assert program(balancer) == first
        daemon.stop()
        balancer.start(echo(lab.backends), max_flows=5000)
        assert program(balancer) != first
        assert pool.check() == []
    assert ask_tcp(lab.client, SERVICE[4])
