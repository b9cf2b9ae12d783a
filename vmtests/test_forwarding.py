"""Real clients reach real servers, by every way of forwarding. The network is 1500 throughout."""

import random
import socket

import pytest

from lab import (ECHO_PORT, FAMILIES, HTTP_PORT, SERVICE, DatagramLoad, Pool, ask_tcp, ask_udp,
                 echo_bulk, service)
from lab.addresses import FAR_SUBNET

BOTH = ["tcp", "udp"]
PORTS = range(20000, 20040)


@pytest.fixture(scope="module", params=["native", "generic"])
def shared_lab(make_module_lab, request):
    lab = make_module_lab()
    lab.serve_echo()
    lab.xdp_mode = request.param
    lab.balancer.start([service("echo", ECHO_PORT, lab.backends)], xdp_mode=lab.xdp_mode)
    assert lab.balancer.status()["interfaces"][0]["mode"] == lab.xdp_mode
    return lab


def serve(lab, family=4, **keys):
    lab.balancer.configure([service("echo", ECHO_PORT, lab.backends, family, protocol=BOTH, **keys)],
                           xdp_mode=lab.xdp_mode)
    lab.balancer.ringlb("reload")
    lab.client.ip("route flush cache")
    lab.client.run("ip", "-6", "route", "flush", "cache")


def names(hosts):
    return {host.name for host in hosts}


@pytest.mark.parametrize("backend_family", FAMILIES)
@pytest.mark.parametrize("forward", ["l2", "ipip", "gue"])
def test_tcp_udp_and_bulk_reach_the_backends(shared_lab, forward, backend_family):
    lab = shared_lab
    serve(lab, backend_family, forward=forward)
    for address in SERVICE.values():
        for ask in (ask_tcp, ask_udp):
            assert {ask(lab.client, address) for _ in range(60)} == names(lab.backends)
        refused = lab.balancer.status()["replied"]
        assert echo_bulk(lab.client, address) in names(lab.backends)
        told_too_big = lab.balancer.status()["replied"] > refused
        assert told_too_big == (forward != "l2")
    for backend in lab.balancer.backends("echo").values():
        assert backend["bytes"] > backend["packets"] > 0


@pytest.mark.parametrize("family", FAMILIES)
def test_lookup_names_the_backend_that_answers(shared_lab, family):
    lab = shared_lab
    serve(lab, tracking="never")
    by_address = {backend.address[4]: backend.name for backend in lab.backends}
    client = f"[{lab.client.address[6]}]" if family == 6 else lab.client.address[4]
    for port in PORTS[:8]:
        found = lab.balancer.ringlb_json("lookup", "-c", lab.balancer.config_path, "echo",
                                         "--client", f"{client}:{port}")
        assert ask_udp(lab.client, SERVICE[family], source_port=port) == by_address[found["backends"][0]]


def test_hashing_on_the_client_gives_it_one_backend(shared_lab):
    serve(shared_lab, hash_on="client")
    for address in SERVICE.values():
        assert len({ask_tcp(shared_lab.client, address) for _ in range(20)}) == 1


@pytest.mark.parametrize("family", FAMILIES)
def test_a_fragmented_datagram_arrives_whole(shared_lab, family):
    serve(shared_lab, forward="l2")
    payload = random.Random(family).randbytes(5000)
    reached = {ask_udp(shared_lab.client, SERVICE[family], payload=payload) for _ in range(60)}
    assert reached == names(shared_lab.backends)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_balancers_own_traffic_is_untouched(shared_lab, family):
    lab = shared_lab
    serve(lab)
    with lab.balancer.socket(family) as listener, lab.client.socket(family) as client:
        listener.bind((lab.balancer.address[family], ECHO_PORT))
        listener.listen()
        client.connect(listener.getsockname())
        with listener.accept()[0] as server:
            assert server.getpeername() == client.getsockname()
    assert echo_bulk(lab.balancer, lab.backends[0].address[family]) == "web1"


def test_another_port_of_a_service_address_reaches_the_host(echo_lab):
    lab = echo_lab
    lab.balancer.ip(f"address add {SERVICE[4]} dev lo")
    lab.balancer.start([service("echo", ECHO_PORT, lab.backends)])
    with lab.balancer.socket(4, socket.SOCK_DGRAM) as own, lab.client.socket(4, own.type) as client:
        own.bind((SERVICE[4], ECHO_PORT))
        client.sendto(b"UDP is not balanced", own.getsockname())
        assert own.recv(100) == b"UDP is not balanced"
    with pytest.raises(ConnectionRefusedError):
        ask_tcp(lab.client, SERVICE[4], HTTP_PORT)
    assert ask_tcp(lab.client, SERVICE[4]) in names(lab.backends)


@pytest.mark.parametrize("xdp_mode", ["native", "generic"])
def test_backends_behind_the_router_and_behind_another_interface(make_lab, xdp_mode):
    lab = make_lab(backends=1)
    far, behind = lab.add_backend(FAR_SUBNET), lab.add_backend()
    lab.serve_echo()
    lab.balancer.ip(f"link add eth1 up type veth peer name eth1 netns {behind.namespace}",
                    "address add 10.0.9.1/24 dev eth1", "address add 2001:db8:9::1/64 dev eth1")
    behind.ip("link set eth1 up", "address add 10.0.9.2/24 dev eth1",
              "address add 2001:db8:9::2/64 dev eth1", "link show eth1")
    behind.run("ethtool", "-K", "eth1", "gro", "on")
    lab.balancer.run("ethtool", "-K", "eth1", "tx", "off")
    behind.ringlb("agent", "attach", "eth1", *(f"--address={a}" for a in SERVICE.values()),
                  "--from=10.0.9.1", "--from=2001:db8:9::1")
    backends = [lab.backends[0].address[4], far.address[4], far.address[6], "10.0.9.2",
                "2001:db8:9::2"]
    lab.balancer.start([{**service("echo", ECHO_PORT, []), "backends": backends}], xdp_mode=xdp_mode)
    for address in SERVICE.values():
        with Pool(lab.client, address) as pool:
            pool.open(100)
            assert set(pool.spread()) == names(lab.backends)
    assert all(backend["packets"] for backend in lab.balancer.backends("echo").values())
    by_interface = behind.ringlb_json("agent", "status")["interfaces"]
    assert {a["name"]: a["packets"]["delivered"] > 0 for a in by_interface} == {"eth0": False,
                                                                                "eth1": True}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_agent_unwraps_segments_that_gro_has_merged(make_lab, family):
    lab = make_lab(backends=1, mtu=1600)
    (backend,) = lab.backends
    lab.serve_echo()
    backend.run("ethtool", "-K", "eth0", "gro", "on")
    backend.run("sh", "-c", "echo 200000 > /sys/class/net/eth0/gro_flush_timeout")
    lab.balancer.start([service("echo", ECHO_PORT, lab.backends, family)])
    for address in SERVICE.values():
        assert echo_bulk(lab.client, address) == backend.name
    (agent,) = backend.ringlb_json("agent", "status")["interfaces"]
    forwarded = lab.balancer.backends("echo")[backend.address[family]]["packets"]
    assert agent["packets"]["dropped"] == 0
    assert agent["packets"]["delivered"] < forwarded * 0.9, "nothing was merged"


def test_the_agent_is_upgraded_with_no_packet_lost_or_uncounted(make_lab):
    lab = make_lab(backends=1)
    (backend,) = lab.backends
    lab.serve_echo()
    lab.balancer.start([service("echo", ECHO_PORT, lab.backends, protocol="udp", forward="gue")])
    with DatagramLoad(lab.client, SERVICE[6]) as load:
        for _ in range(5):
            load.wait_for_round()
            backend.attach_agent()
    assert load.failures == []
    (agent,) = backend.ringlb_json("agent", "status")["interfaces"]
    assert agent["packets"]["delivered"] == load.answers.total()


def test_a_page_is_fetched_over_quic(make_lab):
    lab = make_lab(backends=2)
    key, certificate = lab.folder / "key.pem", lab.folder / "certificate.pem"
    lab.client.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                   "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=lab", "-keyout", key, "-out",
                   certificate)
    for backend in lab.backends:
        backend.attach_agent()
        backend.write("page", backend.name * 50000)
        server = backend.spawn("gtlsserver", "-q", "-d", backend.folder, "*", 443, key, certificate)
        backend.wait_for_port(server, 443, "udp")
    ids = [{"address": b.address[4], "quic_id": f"c4605{n}"} for n, b in enumerate(lab.backends)]
    lab.balancer.start([{**service("h3", 443, [], protocol="udp"), "backends": ids}])
    for address in SERVICE.values():
        page = lab.client.folder / "page"
        page.unlink(missing_ok=True)
        lab.client.run("gtlsclient", "-q", "--exit-on-all-streams-close", "--download",
                       lab.client.folder, address, 443, "https://lab/page")
        assert page.read_text() in {backend.name * 50000 for backend in lab.backends}
    assert sum(backend["packets"] for backend in lab.balancer.backends("h3").values()) > 4
    assert not any(lab.balancer.status()["drops"].values())
