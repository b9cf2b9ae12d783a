"""The balancer's own interfaces change under open connections, and under other names."""

import signal
import socket

import pytest

from lab import ECHO_PORT, FAMILIES, RINGLB, SERVICE, DatagramPool, Pool, ask_tcp, service, wait_for
from lab.addresses import PREFIX_LENGTH
from nat_site import NatSite

VIRTUAL_MAC = "00:00:5e:00:01:07"


@pytest.fixture
def site(make_lab):
    lab = make_lab(backends=1, mtu=1600)
    lab.serve_echo()
    return lab


def echo(lab, **keys):
    return [service("echo", ECHO_PORT, lab.backends, protocol=["tcp", "udp"], **keys)]


def hold_service_addresses(host):
    host.ip(*(f"address add {address} dev lo" for address in SERVICE.values()))


def rules(host):
    return "".join(host.run("ip", f"-{family}", "rule").stdout for family in FAMILIES)


def attached(balancer):
    return [(i["name"], i["mode"]) for i in balancer.ask("status")["interfaces"]]


def is_served(lab, timeout=10):
    try:
        return all(ask_tcp(lab.client, address, timeout=timeout) for address in SERVICE.values())
    except OSError:
        return False


def test_a_change_of_mode_resets_no_connection(site):
    balancer = site.balancer
    hold_service_addresses(balancer)
    balancer.start(echo(site))
    before = rules(balancer)
    with Pool(site.client, SERVICE[4]) as pool:
        for address in SERVICE.values():
            pool.open(10, address)
        with pool.chatting(pool.connections, pause=0):
            for mode in ["generic", "native", "generic", "auto"] * 3:
                balancer.configure(echo(site), xdp_mode=mode)
                balancer.ask("reload")
                assert attached(balancer) == [("eth0", mode.replace("auto", "native"))]
        assert pool.check() == []
    assert rules(balancer) == before


@pytest.mark.parametrize("settings", [{}, {
    "net.ipv4.ip_local_port_range": "1024 65535",
    "net.ipv4.ip_local_reserved_ports": ",".join(map(str, range(2000, 2400, 2))) + ",20000-29999",
}], ids=["usual ports", "many reserved ports"])
def test_a_change_of_mode_resets_no_backend_under_fullnat(make_lab, settings):
    nat = NatSite(make_lab(backends=0), backends=1)
    nat.balancer.sysctl(settings)
    nat.start_echo()
    nat.start(nat.services("echo", ECHO_PORT))
    with Pool(nat.client, SERVICE[4]) as pool:
        for address in SERVICE.values():
            pool.open(10, address)
        with pool.chatting(pool.connections, pause=0):
            for mode in ["generic", "native"] * 5:
                nat.configure(nat.services("echo", ECHO_PORT), xdp_mode=mode)
                nat.balancer.ask("reload")
        assert pool.check() == []


def test_a_nat_balancer_with_only_its_inner_arm_is_not_ready(make_lab):
    nat = NatSite(make_lab(backends=0), backends=1)
    balancer = nat.balancer

    def objection():
        return balancer.ask("status").get("not_ready") or ""

    nat.start(nat.services("echo", ECHO_PORT))
    nat.lab.router.ip("link set lb1 down")
    wait_for(lambda: "eth0 has no carrier" in objection(), "the loss of the outer arm")
    balancer.ip("route replace default via 10.0.3.1")
    wait_for(lambda: not objection(), "the other arm to count")


def test_a_change_of_mode_that_cannot_be_covered_is_refused(site):
    balancer = site.balancer
    balancer.ip("route add local 198.18.0.0/16 dev lo")
    many = [{**echo(site)[0], "address": [f"198.18.{n // 250}.{n % 250 + 1}" for n in range(1100)]}]
    balancer.start(many)
    before = rules(balancer)
    balancer.configure(many, xdp_mode="generic")
    refused = balancer.ringlb("reload", check=False)
    assert refused.returncode == 1 and "would reset connections" in refused.stderr
    assert attached(balancer) == [("eth0", "native")]
    assert rules(balancer) == before


@pytest.mark.parametrize("pool_kind", [Pool, DatagramPool])
def test_an_interface_that_returns_while_the_daemon_is_busy_resets_nothing(site, pool_kind):
    balancer = site.balancer
    hold_service_addresses(balancer)
    daemon = balancer.start(echo(site))
    before = rules(balancer)
    with pool_kind(site.client, SERVICE[4]) as pool:
        for address in SERVICE.values():
            pool.open(3, address)
        balancer.ip("link delete eth0")
        daemon.wait_for_log("eth0: the interface or its link is gone")
        assert attached(balancer) == []
        daemon.send_signal(signal.SIGSTOP)
        site.plug_in_again(balancer)
        for connection in pool.connections:
            connection.socket.send(b".")
        # These follow the same way, so the host has had the others when it refuses these.
        for address in balancer.address.values():
            with pytest.raises(ConnectionRefusedError):
                ask_tcp(site.client, address)
        daemon.send_signal(signal.SIGCONT)
        wait_for(lambda: is_served(site, 1), "traffic through the new eth0")
        assert pool.check() == []
    assert rules(balancer) == before


def test_a_new_interface_is_attached_on_the_notice_and_not_in_a_round(site):
    balancer = site.balancer
    balancer.ip("link add spare type veth")
    balancer.start(echo(site), interfaces=["spare"])
    for _ in range(5):
        balancer.ip("link delete spare", "link add spare type veth")
        # The notice is waiting before the first request, and so is read before the second.
        balancer.ask("status")
        assert attached(balancer) == [("spare", "native")]


def test_rules_that_a_killed_daemon_left_are_named_and_removed(site):
    balancer = site.balancer
    daemon = balancer.start(echo(site))
    before = rules(balancer)
    balancer.ip("link delete eth0")
    wait_for(lambda: rules(balancer) != before, "the cover")
    daemon.stop(signal.SIGKILL)
    site.plug_in_again(balancer)
    assert "rule flush protocol" in balancer.ringlb("doctor", "--no-probe", "-c",
                                                    balancer.config_path).stdout
    balancer.start()
    assert rules(balancer) == before


def test_an_interface_is_one_under_all_its_names(site):
    balancer = site.balancer
    balancer.ip("link property add dev eth0 altname uplink")
    daemon = balancer.start(echo(site))

    def reload(*names):
        balancer.configure(echo(site), interfaces=names)
        balancer.ask("reload")
        return attached(balancer)

    assert reload("uplink") == reload("eth0", "uplink") == reload("eth0") == [("eth0", "native")]
    assert "detached" not in daemon.log()
    balancer.ringlb("detach", "uplink")
    assert reload("uplink") == []
    balancer.ip("link add spare type veth")
    balancer.ask("status")
    assert attached(balancer) == []
    balancer.ringlb("attach", "eth0")
    assert reload() == []


def test_an_interface_that_moves_to_another_namespace_is_let_go(site):
    balancer = site.balancer
    balancer.ip("link add spare type veth")
    balancer.start(echo(site), interfaces=["eth0", "spare"])
    balancer.ip(f"link set spare netns {site.client.namespace}")
    wait_for(lambda: attached(balancer) == [("eth0", "native")], "the daemon to notice")
    assert "xdp" not in site.client.run("ip", "link", "show", "spare").stdout


def send_service_traffic_to(lab, mac):
    lab.router.ip(*(f"neighbour replace {address} lladdr {mac} dev br2"
                    for address in lab.balancer.address.values()))


def test_every_mac_of_the_host_counts_and_no_other(site):
    balancer = site.balancer
    balancer.start(echo(site))
    send_service_traffic_to(site, VIRTUAL_MAC)
    assert not is_served(site, 0.3)
    balancer.ip(f"link add vrrp.7 link eth0 address {VIRTUAL_MAC} up type macvlan mode private")
    wait_for(lambda: is_served(site, 1), "the macvlan's MAC to count")
    balancer.ip("link delete vrrp.7")
    wait_for(lambda: not is_served(site, 0.3), "its MAC to stop counting")
    balancer.ip(f"link set eth0 address {VIRTUAL_MAC}")
    wait_for(lambda: is_served(site, 1), "the interface's new MAC to count")

    send_service_traffic_to(site, "02:00:00:00:77:77")
    balancer.configure(echo(site), macs=["02:00:00:00:77:77"])
    balancer.ask("reload")
    assert is_served(site)


@pytest.mark.parametrize("upper", ["link eth0 type macvlan mode bridge", "type bridge"])
def test_the_hosts_addresses_may_be_on_a_device_above_the_attached_one(site, upper):
    balancer = site.balancer
    balancer.ip("address flush dev eth0", f"link add upper address 02:00:00:00:aa:aa up {upper}",
                *["link set eth0 master upper"] * ("link" not in upper),
                *(f"address add {balancer.address[f]}/{PREFIX_LENGTH[f]} dev upper"
                  for f in FAMILIES), "link show upper")
    site.router.ip("neighbour flush dev br2")
    balancer.start(echo(site))
    wait_for(lambda: is_served(site, 1), "traffic")


def test_no_tunnel_comes_from_a_service_address(site):
    """Of equal addresses, IPv6 sends from the latest. Both families follow a route's `src`."""
    balancer, (backend,) = site.balancer, site.backends
    inside = {4: "10.0.2.200", 6: "2001:db8:2::20"}
    balancer.start([{**service(f"v{f}", 53, [backend], f, protocol="udp"), "address": inside[f]}
                    for f in FAMILIES])
    balancer.ip(f"address add {inside[6]}/64 dev eth0 nodad", f"address add {inside[4]} dev eth0",
                f"route add {backend.address[4]} dev eth0 src {inside[4]}")
    balancer.ask("reload")
    backend.ringlb("agent", "detach", "eth0")
    for family, protocol in (4, socket.IPPROTO_IPIP), (6, socket.IPPROTO_IPV6):
        assert inside[family] in balancer.run("ip", "route", "get", backend.address[family]).stdout
        with (backend.socket(family, socket.SOCK_RAW, protocol) as tunnels,
              site.client.socket(family, socket.SOCK_DGRAM) as client):
            client.sendto(b"?", (inside[family], 53))
            assert tunnels.recvfrom(200)[1][0] == balancer.address[family]


def test_a_refusal_for_queues_is_named_with_a_command_that_works(site):
    balancer = site.balancer
    balancer.ip("link add narrow numrxqueues 2 numtxqueues 2 type veth "
                "peer name wide numrxqueues 2 numtxqueues 2")
    balancer.run("ethtool", "-L", "narrow", "rx", 1)
    balancer.configure([], interfaces=["narrow"], xdp_mode="native")
    refusal = balancer.run(RINGLB, "run", "-c", balancer.config_path, check=False).stderr
    assert "queues" in refusal and "MTU" not in refusal
    balancer.run(*refusal.split("`")[1].split())
    balancer.start()
    assert attached(balancer) == [("narrow", "native")]
