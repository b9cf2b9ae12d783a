"""Connections under NAT outlast what an operator does, and the tools tell the truth about them."""

import contextlib
import json
import shutil
import signal
import socket
import struct

import pytest

from lab import (ECHO_PORT, FAMILIES, RINGLB, SERVICE, DatagramLoad, DatagramPool, Pool, ask_tcp,
                 wait_for)
from nat_site import APP_PORT, NatSite


@pytest.fixture
def site(make_lab):
    site = NatSite(make_lab(backends=0))
    site.start_echo()
    return site


@pytest.mark.parametrize("forward", ["nat", "fullnat"])
def test_connections_outlast_every_change(site, forward):
    balancer = site.balancer
    site.route_replies_through_balancer()
    site.start(site.services("echo", ECHO_PORT, forward, site.apps[:2]))

    def reload(name="echo", **keys):
        site.reload(site.services(name, ECHO_PORT, forward), **keys)

    def kill():
        balancer.daemon.stop(signal.SIGKILL)

    def upgrade():
        balancer.daemon.stop()
        balancer.program = shutil.copy(RINGLB, balancer.folder / "ringlb")
        (balancer.pin_dir / "program").unlink(missing_ok=True)
        balancer.start()

    steps = [reload, lambda: balancer.ringlb("backend", "drain", "echo4", site.apps[0].address[4]),
             lambda: reload(max_flows=100000), kill, balancer.start, lambda: reload(max_flows=2000),
             upgrade, lambda: reload("renamed", hash_key="another")]
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(kind(site.client, SERVICE[family]))
                 for kind in (Pool, DatagramPool) for family in FAMILIES]
        for step in steps:
            for pool in pools:
                pool.open(10)
            with pools[0].chatting(pools[0].connections[::2]):
                step()
            assert [pool.check() for pool in pools] == [[]] * 4
        assert len(pools[0].spread()) == 3


def test_no_datagram_is_lost_or_moved_while_the_table_is_resized(site):
    site.start(site.services("echo", ECHO_PORT))
    with DatagramLoad(site.client, SERVICE[4]) as load:
        for max_flows in (200000, 1000):
            load.wait_for_round()
            site.reload(site.services("echo", ECHO_PORT), max_flows=max_flows)
        load.wait_for_round()
    assert load.failures == []
    assert all(len(backends) == 1 for backends in load.reached.values())


def test_client_of_a_removed_backend_is_reset_at_once(site):
    site.start(site.services("echo", ECHO_PORT))
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(30)
        site.reload(site.services("echo", ECHO_PORT, apps=site.apps[1:]))
        broken = pool.check()
        assert broken == [c for c in pool.connections if c.backend == "app1"]
        assert broken and all("reset" in c.fault for c in broken)


def test_waiting_client_gets_its_reply_after_the_interface_is_made_again(make_lab):
    site = NatSite(make_lab(backends=0), arms=1, backends=1)
    (app,) = site.apps
    with app.socket(4) as listener, site.client.socket(4) as client:
        listener.bind(("", APP_PORT))
        listener.listen()
        site.start(site.services("echo", ECHO_PORT))
        client.connect((SERVICE[4], ECHO_PORT))
        with listener.accept()[0] as server:
            site.balancer.ip("link delete eth0")
            site.lab.plug_in_again(site.balancer)
            wait_for(lambda: site.balancer.daemon.log().count("attached in") == 2, "the attachment")
            app.ip("neighbour flush dev eth0")
            server.send(b"late")
            assert client.recv(10) == b"late"


def flood(site, count):
    """SYNs from addresses of the client's subnet that nobody has. They lack checksums."""
    target = socket.inet_aton(SERVICE[4])
    with site.client.socket(4, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
        for number in range(count):
            ip = struct.pack("!BBHIBBH4B4s", 0x45, 0, 0, 0, 64, 6, 0, 10, 0, 1, 100 + number % 4, target)
            tcp = struct.pack("!HHIIBBHI", 1 + number // 4, ECHO_PORT, number, 0, 0x50, 2, 1000, 0)
            raw.sendto(ip + tcp, (SERVICE[4], 0))


def test_clients_stay_and_connect_through_a_syn_flood(site):
    site.start(site.services("echo", ECHO_PORT), max_flows=1000)
    with Pool(site.client, SERVICE[4]) as pool:
        for _ in range(4):
            pool.open(50)
            flood(site, 5000)
        assert pool.check() == []
    status = site.balancer.status()
    assert sum(b["packets"] for b in status["services"][0]["backends"]) > 10000
    assert not any(status["drops"].values())


def findings(site):
    report = json.loads(site.balancer.ringlb("doctor", "--json", check=False).stdout)
    return json.dumps([f for f in report["findings"] if f["level"] != "ok"])


def test_shortage_of_ports_is_named(site):
    site.balancer.sysctl({"net.ipv4.ip_local_port_range": "1044 65535"})
    site.start(site.services("echo", ECHO_PORT, apps=site.apps[:1]))
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(20)
        with pytest.raises(TimeoutError):
            ask_tcp(site.client, SERVICE[4], timeout=0.2)
        assert site.balancer.status()["drops"]["nat_no_port"] >= 1
        assert "source port" in findings(site)
        assert "ip_local_port_range" in site.balancer.ringlb("status").stdout
        site.balancer.daemon.wait_for_log("for lack of a source port")
        site.balancer.sysctl({"net.ipv4.ip_local_port_range": "32768 60999"})
        pool.open(5)
        assert pool.check() == []


def test_host_that_leaves_no_port_is_not_ready(site):
    site.balancer.sysctl({"net.ipv4.ip_local_port_range": "1024 65535"})
    site.start(site.services("echo", ECHO_PORT), metrics="127.0.0.1:9100")
    site.balancer.daemon.wait_for_log("ip_local_port_range")
    assert site.balancer.http_status("/healthz", 9100) == 503
    site.balancer.sysctl({"net.ipv4.ip_local_reserved_ports": "10000-19999"})
    wait_for(lambda: site.balancer.http_status("/healthz", 9100) == 200, "the new ports")
    ask_tcp(site.client, SERVICE[4])


def test_doctor_finds_replies_that_miss_the_balancer(site):
    site.start(site.services("echo", ECHO_PORT, "nat", site.apps[:1]))
    with pytest.raises(TimeoutError):
        ask_tcp(site.client, SERVICE[4], timeout=1.2)
    wait_for(lambda: "replies" in findings(site), "the finding")


def test_flows_and_status_show_connections_and_both_directions(site):
    site.start(site.services("echo", ECHO_PORT))
    names = {app.address[4]: app.name for app in site.apps}
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(20)
        lines = site.balancer.ringlb("flows", "echo4", "--json").stdout.splitlines()
        flows = [json.loads(line) for line in lines]
        assert ({flow["client"]: names[flow["backend"]] for flow in flows}
                == {f"{site.client.address[4]}:{c.port}": c.backend for c in pool.connections})
        assert {(flow["state"], flow["address"]) for flow in flows} == {("open", f"{SERVICE[4]}:7")}
        wait_for(lambda: {names[address]: backend["flows"] for address, backend
                          in site.balancer.backends("echo4").items() if backend["flows"]}
                 == pool.spread(), "the counts")
    assert all(backend["reply_packets"] for backend in site.balancer.backends("echo4").values()
               if backend["packets"])


def test_drain_ends_when_the_last_connection_closes(site):
    site.start(site.services("echo", ECHO_PORT, apps=site.apps[:2]))
    with Pool(site.client, SERVICE[4]) as pool:
        pool.open(20)
        drain = site.balancer.spawn(RINGLB, "backend", "drain", "echo4", site.apps[0].address[4],
                                    "--until-closed")
        wait_for(lambda: site.balancer.backends("echo4")[site.apps[0].address[4]]["state"]
                 == "draining", "the drain")
        assert {c.backend for c in pool.open(20)} == {"app2"}
        assert pool.check() == [] and drain.running()
        pool.close([c for c in pool.connections if c.backend == "app1"])
        assert drain.wait() == 0
