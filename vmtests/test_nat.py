"""nat and fullnat between real clients and servers."""

import socket

import pytest

from lab import (ECHO_PORT, FAMILIES, SERVICE, DatagramPool, Pool, ask_tcp, ask_udp, echo_bulk,
                 http_get, wait_for)
from lab.addresses import addresses
from nat_site import APP_PORT, NatSite, endpoint, start_nginx

WHO = 'location /who { return 200 "$remote_addr $remote_port $server_port"; }'
IP_MTU_DISCOVER, IP_PMTUDISC_DONT = 10, 0


@pytest.fixture(scope="module", params=[("fullnat", 1), ("fullnat", 2), ("nat", 1), ("nat", 2)],
                ids=lambda param: f"{param[0]}-{param[1]}-armed")
def site(request, make_module_lab):
    site = NatSite(make_module_lab(backends=0), arms=request.param[1], backends=2)
    site.forward = request.param[0]
    if site.forward == "nat":
        site.route_replies_through_balancer()
    site.start_echo()
    start_nginx(site.apps[0], 8080, WHO)
    site.start(site.services("echo", ECHO_PORT, site.forward)
               + site.services("web", 80, site.forward, site.apps[:1], backend_port=8080)
               + site.services("shut", 81, site.forward, backend_port=9))
    yield site
    site.balancer.daemon.stop()


@pytest.mark.parametrize("family", FAMILIES)
def test_connections_and_datagrams_reach_every_backend(site, family):
    with Pool(site.client, SERVICE[family]) as tcp, DatagramPool(site.client, SERVICE[family]) as udp:
        for pool in (tcp, udp):
            pool.open(30)
            assert set(pool.spread()) == {"app1", "app2"}
            assert pool.check() == []
    echo_bulk(site.client, SERVICE[family])


@pytest.mark.parametrize("family", FAMILIES)
def test_backend_sees_the_client_only_under_nat(site, family):
    address, port, server_port = http_get(site.client, SERVICE[family], path="/who",
                                          source_port=45000).split()
    assert server_port == "8080"
    if site.forward == "nat":
        assert (address, port) == (site.client.address[family], "45000")
    else:
        assert address == site.inner[family] and 1024 <= int(port) < 32768


@pytest.mark.parametrize("family", FAMILIES)
def test_fragments_pass_both_ways(site, family):
    for size in (1500, 9000, 60000):
        ask_udp(site.client, SERVICE[family], payload=bytes(n % 251 for n in range(size)))


@pytest.mark.parametrize("family", FAMILIES)
def test_client_learns_that_the_backends_port_is_shut(site, family):
    for ask in (ask_tcp, ask_udp):
        with pytest.raises(ConnectionRefusedError):
            ask(site.client, SERVICE[family], 81)


@pytest.mark.parametrize("family", FAMILIES)
def test_host_keeps_its_own_connections_to_the_backends(site, family):
    with Pool(site.balancer, site.apps[0].address[family], APP_PORT) as own:
        own.open(20)
        with Pool(site.client, SERVICE[family]) as balanced:
            balanced.open(20)
            assert own.check() == balanced.check() == []


@pytest.fixture
def echo_site(make_lab):
    site = NatSite(make_lab(backends=0), backends=2)
    site.start_echo()
    return site


def narrow(host, prefixes, via):
    host.ip(*(f"route replace {prefixes[family]} {via[family]} mtu lock 1300" for family in FAMILIES))


def path_mtu(host, address):
    words = host.run("ip", "route", "get", address).stdout.split()
    return int(words[words.index("mtu") + 1]) if "mtu" in words else None


@pytest.mark.parametrize("forward", ["nat", "fullnat"])
def test_path_mtu_is_discovered_towards_the_client(echo_site, forward):
    site, app = echo_site, echo_site.apps[0]
    site.route_replies_through_balancer()
    narrow(site.lab.router, site.client.address, dict.fromkeys(FAMILIES, "dev br1"))
    site.start(site.services("echo", ECHO_PORT, forward, [app]))
    for family in FAMILIES:
        echo_bulk(site.client, SERVICE[family], size=200000)
        seen = site.client.address if forward == "nat" else site.inner
        assert path_mtu(app, seen[family]) == 1300


def test_path_mtu_is_discovered_towards_the_backend(make_lab):
    site = NatSite(make_lab(backends=0), arms=1, backends=0)
    site.apps = [site.lab.add_host("far", 21, subnet=3)]
    site.start_echo()
    narrow(site.lab.router, site.apps[0].address, dict.fromkeys(FAMILIES, "dev br3"))
    site.start(site.services("echo", ECHO_PORT))
    for family in FAMILIES:
        echo_bulk(site.client, SERVICE[family], size=200000)
        assert path_mtu(site.client, SERVICE[family]) == 1300


@pytest.mark.parametrize("link", ["eth0", "eth1"])
def test_balancers_own_narrow_link_is_discovered(make_lab, link):
    """The end behind that link sends small packets but invites large ones."""
    site = NatSite(make_lab(backends=0, mtu=3000, client_mtu=3000), backends=1, mtu=3000)
    (app,) = site.apps
    site.start_echo()
    site.balancer.ip(f"link set {link} mtu 1500")
    site.lab.router.ip(f"link set {'lb1' if link == 'eth0' else 'inner'} mtu 1500")
    for family in FAMILIES:
        small = "mtu 1500 advmss 2900"
        if link == "eth0":
            site.client.ip(f"route add {SERVICE[family]} via {addresses(1, 1)[family]} {small}")
        else:
            app.ip(f"route add {site.inner[family]} dev eth0 {small}")
    site.start(site.services("echo", ECHO_PORT))
    if link == "eth1":
        with site.client.socket(4, socket.SOCK_DGRAM) as client:
            client.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT)
            client.sendto(bytes(2500), (SERVICE[4], ECHO_PORT))
            assert client.recv(3000) == b"app1\n" + bytes(2500)
    for family in FAMILIES:
        echo_bulk(site.client, SERVICE[family], size=200000)
        sender, to = (app, site.inner) if link == "eth0" else (site.client, SERVICE)
        assert path_mtu(sender, to[family]) == 1500


def test_backends_on_one_address_differ_by_port(echo_site):
    site, app = echo_site, echo_site.apps[0]
    servers = {port: start_nginx(app, port, WHO) for port in (8080, 8081)}
    site.start([{"name": "web", "address": SERVICE[4], "port": 80, "forward": "fullnat",
                 "health": {"type": "http", "interval": "50ms"},
                 "backends": [endpoint(app.address[4], port) for port in servers]}])

    def ports():
        return {http_get(site.client, SERVICE[4], path="/who").split()[2] for _ in range(30)}

    assert ports() == {"8080", "8081"}
    site.balancer.ringlb("backend", "drain", "web", endpoint(app.address[4], 8080))
    assert ports() == {"8081"}
    site.balancer.ringlb("backend", "enable", "web", endpoint(app.address[4], 8080))
    servers[8081].stop()
    wait_for(lambda: {b["port"]: b["state"] for b in site.balancer.status()["services"][0]["backends"]}
             == {8080: "up", 8081: "down"}, "the check to fail")
    assert ports() == {"8080"}


FIREWALL = """table inet guard {
    chain input { type filter hook input priority 0; policy drop; meta l4proto ipv6-icmp accept; }
    chain forward { type filter hook forward priority 0; policy drop; }
}"""


def test_one_host_with_one_address_and_a_firewall(make_lab):
    """The service address is the host's own, and so the source too. No offload is turned off."""
    site = NatSite(make_lab(backends=0), arms=1, backends=2)
    for host in (site.client, *site.apps):
        host.run("ethtool", "-K", "eth0", "tx", "on")
    site.lab.router.run("ethtool", "-K", "lb1", "tx", "on", "tso", "off")
    site.balancer.run("nft", "-f", "-", stdin=FIREWALL)
    site.start_echo()
    own = site.balancer.address
    site.start([{**service, "address": own[family]}
                for family, service in zip(FAMILIES, site.services("echo", ECHO_PORT))])
    for family in FAMILIES:
        echo_bulk(site.client, own[family])
        ask_udp(site.client, own[family])
        assert ask_tcp(site.apps[0], own[family]) in ("app1", "app2")


def test_generic_mode(echo_site):
    site = echo_site
    site.start(site.services("echo", ECHO_PORT), xdp_mode="generic")
    for family in FAMILIES:
        echo_bulk(site.client, SERVICE[family], size=200000)


def test_sources_may_come_to_the_host_later(echo_site):
    site, app = echo_site, echo_site.apps[0]
    start_nginx(app, 8080, WHO)
    sources = [addresses(3, number) for number in (100, 101)]
    site.start(site.services("web", 80, apps=[app], backend_port=8080),
               nat_source=[address for source in sources for address in source.values()])
    for source in sources:
        site.balancer.ip(f"address add {source[4]}/32 dev eth1",
                         f"address add {source[6]}/128 dev eth1 nodad")
    for family in FAMILIES:
        seen = {http_get(site.client, SERVICE[family], path="/who").split()[0] for _ in range(4)}
        assert seen == {source[family] for source in sources}


def test_client_may_also_connect_straight_to_a_backend(echo_site):
    site, app = echo_site, echo_site.apps[0]
    site.route_replies_through_balancer()
    site.balancer.sysctl({"net.ipv4.ip_forward": 1})
    site.start(site.services("echo", ECHO_PORT, "nat", [app]))
    with Pool(site.client, SERVICE[4]) as balanced, Pool(site.client, app.address[4], APP_PORT) as direct:
        balanced.open(10)
        direct.open(10)
        assert balanced.check() == direct.check() == []
