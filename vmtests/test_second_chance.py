"""Connections through changes of balancers and backends at once.

The router sends everything to one balancer at a time, so a change of balancer moves every flow.
"""

import itertools
import signal

import pytest

from fleet import Cluster, Site
from lab import ECHO_PORT, FAMILIES, SERVICE, Pool, service, wait_for

PORTS_FOR_A_TEST = 2000
first_ports = itertools.count(10000, PORTS_FOR_A_TEST)


@pytest.fixture(scope="module")
def world(make_module_lab):
    lab = make_module_lab(balancers=3, backends=7)
    for backend in lab.backends:
        backend.attach_agent()
        backend.start_echo()
    return lab, Cluster(lab).start()


@pytest.fixture
def site(world):
    lab, etcd = world
    yield Site(lab, etcd)
    for balancer in lab.balancers:
        wipe(balancer)


@pytest.fixture
def lab(site):
    return site.lab


@pytest.fixture
def pool(lab):
    """Each test has client ports of its own. One that breaks connections leaves their sockets on the
    backends, and an agent would claim a later connection from the same port for such a socket."""
    first = next(first_ports)
    lab.client.sysctl({"net.ipv4.ip_local_port_range": f"{first} {first + PORTS_FOR_A_TEST - 1}"})
    with Pool(lab.client, SERVICE[4]) as connections:
        yield connections


def wipe(balancer):
    """Leaves it as a new machine."""
    for daemon in balancer.daemons:
        daemon.stop(signal.SIGKILL)
    balancer.run("rm", "-rf", balancer.run_dir, balancer.pin_dir)


def echo(backends, family=4, draining=(), **keys):
    listed = [{"address": b.address[family], "state": "drain" if b in draining else "enabled"}
              for b in backends]
    return [{**service("echo", ECHO_PORT, [], forward="gue", second_chance=True, **keys),
             "backends": listed}]


def open_more(pool, count=100):
    for address in SERVICE.values():
        pool.open(count, address)


def switch_to(lab, balancer, services):
    """A balancer that knows nothing of the past takes all traffic."""
    balancer.start(services, max_flows=20000)
    lab.route_services([balancer])


def counted(lab, name):
    return sum(backend.ringlb_json("agent", "status")["interfaces"][0]["packets"][name]
               for backend in lab.backends)


@pytest.mark.parametrize("tunnel", FAMILIES)
def test_with_no_history_none_breaks_at_three_backends(lab, pool, tunnel):
    three, four = lab.backends[:3], lab.backends[:4]
    rescued = counted(lab, "rescued")
    switch_to(lab, lab.balancers[0], echo(three, tunnel))
    open_more(pool)
    switch_to(lab, lab.balancers[1], echo(four, tunnel))
    assert pool.check() == []
    open_more(pool)
    switch_to(lab, lab.balancers[2], echo(four, tunnel, draining=three[:1]))
    assert pool.check() == []
    assert counted(lab, "rescued") > rescued


@pytest.mark.parametrize("tunnel, tracking", [(4, "on_change"), (6, "always"), (4, "never")])
def test_a_balancers_own_history_saves_flows_that_it_never_saw(lab, pool, tunnel, tracking):
    busy, idle = lab.balancers[:2]
    idle.start(echo(lab.backends[:2], tunnel, tracking=tracking), max_flows=20000)
    switch_to(lab, busy, echo(lab.backends[:2], tunnel, tracking=tracking))
    open_more(pool)
    for balancer in (busy, idle):
        balancer.configure(echo(lab.backends, tunnel, lab.backends[:1], tracking=tracking),
                           max_flows=20000)
        balancer.ringlb("reload")
    open_more(pool)
    idle.daemon.stop(signal.SIGKILL)
    idle.start()
    lab.route_services([idle])
    assert pool.check() == []


@pytest.mark.parametrize("tunnel, compacted", [(4, False), (6, True)])
def test_history_from_etcd_covers_many_backends_changing_at_once(site, pool, tunnel, compacted):
    lab, (old, new, ignorant) = site.lab, site.lab.balancers
    site.publish(echo(lab.backends[:2], tunnel))
    site.start(old)
    lab.route_services([old])
    open_more(pool)
    site.publish(echo(lab.backends[:6], tunnel, draining=lab.backends[:1]))
    site.wait_for_agreement([old])
    open_more(pool)
    site.etcd.put(site.backend_key("echo", lab.backends[6].address[tunnel]), "1")
    if compacted:
        site.etcd.compact()
    site.start(new)
    lab.route_services([new])
    open_more(pool)
    assert pool.check() == []

    switch_to(lab, ignorant, echo(lab.backends, tunnel, draining=lab.backends[:1]))
    assert pool.check(), "the next two on the ring were enough, so history was not put to the test"


def test_a_new_balancer_keeps_history_while_it_gets_its_first_verdicts(site, pool):
    lab, (old, new, _) = site.lab, site.lab.balancers
    keys = {"algorithm": "modulo", "health": {"type": "tcp", "timeout": "5s"}}
    site.publish(echo(lab.backends[:6], **keys))
    site.start(old)
    lab.route_services([old])
    open_more(pool)
    site.publish(echo(lab.backends, **keys))
    site.start(new)
    wait_for(lambda: all(b["state"] == "up" for b in new.backends("echo").values()), "verdicts")
    lab.route_services([new])
    assert pool.check() == []


def test_history_from_etcd_has_weights_and_deletions(site, pool):
    lab, (old, new, _) = site.lab, site.lab.balancers
    keys = [site.backend_key("echo", backend.address[4]) for backend in lab.backends]
    # With modulo every change moves most slots, so a membership that is missed shows.
    site.publish(echo([], algorithm="modulo"))
    for key in keys:
        site.etcd.put(key, "1")
    site.etcd.delete(keys[6])
    site.start(old)
    lab.route_services([old])
    open_more(pool)
    for _ in range(5):
        site.etcd.put("/elsewhere", "noise")
    site.etcd.delete(keys[5])
    site.etcd.put(keys[0], "3")
    pool.close([c for c in pool.connections if c.backend == "web6"])
    site.start(new)
    lab.route_services([new])
    assert pool.check() == []


def test_a_handshake_with_syn_cookies_may_span_two_tables(lab, pool, request):
    for backend in lab.backends:
        backend.sysctl({"net.ipv4.tcp_syncookies": 2})
        request.addfinalizer(lambda b=backend: b.sysctl({"net.ipv4.tcp_syncookies": 1}))
    for_syns, for_the_rest = lab.balancers[:2]
    for_syns.start(echo(lab.backends[:3]), max_flows=20000)
    switch_to(lab, for_the_rest, echo(lab.backends[:4]))
    for family in FAMILIES:
        lab.router.ip(f"route add {SERVICE[family]} via {for_syns.address[family]} table 9")
        lab.router.run("ip", f"-{family}", "rule", "add", "fwmark", 9, "table", 9)
    request.addfinalizer(lambda: lab.router.run("nft", "delete table inet syns"))
    lab.router.run("nft", "-f", "-", stdin="""table inet syns { chain mark_syns {
        type filter hook prerouting priority 0; tcp flags == syn meta mark set 9; }; }""")
    open_more(pool)
    assert pool.check() == []
    assert set(pool.spread()) == {"web1", "web2", "web3"}
    assert for_the_rest.backends("echo")[lab.backends[3].address[4]]["packets"] > 0
    assert " 0 " not in lab.backends[0].run("nstat", "-asz", "TcpExtSyncookiesRecv").stdout


@pytest.mark.parametrize("client, tunnel", [(4, 4), (4, 6), (6, 4), (6, 6)])
def test_a_too_big_error_is_handed_on_to_its_connection(lab, pool, request, client, tunnel):
    three, drained = lab.backends[:3], lab.backends[0]
    switch_to(lab, lab.balancers[0], echo(three, tunnel))
    connection = next(c for c in pool.open(40, SERVICE[client]) if c.backend == drained.name)
    switch_to(lab, lab.balancers[1], echo(three, tunnel, draining=[drained]))
    narrow = f"{lab.client.address[client]} dev br1 mtu lock 1280"
    lab.router.ip(f"route add {narrow}")
    request.addfinalizer(lambda: lab.router.ip(f"route del {narrow}"))
    request.addfinalizer(lambda: drained.run("ip", f"-{client}", "route", "flush", "cache"))
    # The request fits in the tunnel, and its echo does not fit on the way back.
    connection.socket.sendall(b"x" * 1260)
    with connection.socket.makefile("rb") as reader:
        assert reader.read(1260) == b"x" * 1260
    assert "mtu 1280" in drained.run("ip", "route", "get", lab.client.address[client]).stdout
