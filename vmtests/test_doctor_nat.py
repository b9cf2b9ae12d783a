"""`doctor` on services under NAT."""

import pytest

from doctor_checks import faults, findings, mend, named, names_and_mends
from lab import ECHO_PORT, FAMILIES, SERVICE, Pool, ask_tcp, service, wait_for


@pytest.fixture
def site(make_lab):
    """A backend that has nothing but its server."""
    lab = make_lab(backends=1)
    lab.backends[0].ip("address flush dev lo scope global")
    lab.backends[0].start_echo()
    return lab


def echo(lab, forward, family=4, **keys):
    return [service("echo", 80, lab.backends, family, address=SERVICE[family], forward=forward,
                    backend_port=ECHO_PORT, **keys)]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_backend_whose_replies_miss_the_balancer(site, family):
    balancer, (backend,) = site.balancer, site.backends
    balancer.start(echo(site, "nat", family))
    on_backend = ["--backend", "-c", balancer.config_path, "--from", balancer.address[family]]
    expected = [("error", "replies", backend.address[family])]
    assert named(faults(balancer)) == expected
    assert [f["check"] for f in faults(backend, *on_backend)] == ["replies"]

    # With the client's reset held back, the handshake stays unanswered.
    site.router.run("nft", "table inet t { chain c { type filter hook forward priority 0; "
                           f"tcp sport {ECHO_PORT} drop; }}; }}")
    with pytest.raises(OSError):
        ask_tcp(site.client, SERVICE[family], 80, timeout=0.1)
    found = wait_for(lambda: faults(balancer, "--no-probe"), "the count of unanswered handshakes")
    assert named(found) == expected
    site.router.run("nft", "flush", "ruleset")

    mend(backend, found)
    assert faults(backend, *on_backend) == []
    assert ask_tcp(site.client, SERVICE[family], 80) == "web1"
    wait_for(lambda: not faults(balancer), "a clean report")


def test_a_backend_that_uses_the_balancer_as_its_gateway_and_then_no_more(site):
    balancer = site.balancer
    site.backends[0].ip(f"route replace default via {balancer.address[4]}")
    balancer.start(echo(site, "nat", health={"type": "tcp"}))
    assert faults(balancer) == []
    assert ("ok", "replies", "") in named(findings(balancer))

    with Pool(site.client, SERVICE[4], 80) as pool:
        pool.open(1)
        site.backends[0].ip("route replace default via 10.0.2.1")
        for _ in range(3):
            with pytest.raises(OSError):
                ask_tcp(site.client, SERVICE[4], 80, timeout=0.1)
        (found,) = wait_for(lambda: faults(balancer, "--no-probe"), "the unanswered connections")
        assert named([found]) == [("warning", "replies", site.backends[0].address[4])]
        assert ("error", "replies", site.backends[0].address[4]) in named(faults(balancer))


def test_an_interface_that_replies_arrive_on_and_is_not_attached(site):
    balancer = site.balancer
    site.router.ip(f"link add side master br2 up type veth peer name eth1 netns {balancer.namespace}")
    site.router.run("ethtool", "-K", "side", "tx", "off", "gro", "on")
    balancer.run("ethtool", "-K", "eth1", "tx", "off")
    balancer.sysctl({"net.ipv4.conf.all.arp_ignore": 1})
    balancer.ip("link set eth1 up", "address add 10.0.2.111/32 dev eth1",
                f"route add {site.backends[0].address[4]} dev eth1 src 10.0.2.111", "link show eth1")
    balancer.start(echo(site, "fullnat"))
    names_and_mends(balancer, [("error", "replies", "eth1")])
    assert ask_tcp(site.client, SERVICE[4], 80) == "web1"


def test_a_nat_source_that_nobody_answers_for(site):
    site.balancer.start(echo(site, "fullnat"), nat_source=["10.0.2.100"])
    names_and_mends(site.balancer, [("warning", "address", "10.0.2.100")])
    assert ask_tcp(site.client, SERVICE[4], 80) == "web1"


def test_a_shortage_of_ports(site):
    balancer = site.balancer
    balancer.sysctl({"net.ipv4.ip_local_port_range": "1034 65535"})
    balancer.start(echo(site, "fullnat"))
    with Pool(site.client, SERVICE[4], 80) as pool:
        pool.open(9)
        wait_for(lambda: ("warning", "ports", site.backends[0].address[4])
                 in named(faults(balancer, "--no-probe")), "the backend to be named")
        mend(balancer, [f for f in faults(balancer, "--no-probe") if not f["subject"]])
        pool.open(20)
        wait_for(lambda: not faults(balancer, "--no-probe"), "a clean report")


def test_a_service_that_takes_the_hosts_own_ports(site):
    balancer = site.balancer
    for port, expected in (80, []), ("any", [("error", "ports", balancer.address[4])]):
        balancer.configure([{**echo(site, "fullnat")[0], "address": balancer.address[4],
                             "port": port}])
        assert named(faults(balancer, "--no-probe", "-c", balancer.config_path))[1:] == expected


def test_the_probe_leads_to_a_server_that_does_not_listen(site):
    balancer, (backend,) = site.balancer, site.backends
    balancer.start([{**echo(site, "fullnat")[0], "backends": [f"{backend.address[4]}:8080"]}])
    (probe,) = faults(balancer)
    assert named([probe]) == [("error", "probe", f"{backend.address[4]}:8080")]
    for words in probe["fix"].partition("#")[0].split()[2:], ["-b", "-c", balancer.config_path]:
        assert named(faults(backend, *words)) == [("error", "server", backend.address[4])]
        with backend.listen(8080):
            assert faults(backend, *words) == []
