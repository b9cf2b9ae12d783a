"""Clients reach backends while routes and neighbours change, and the operator types no MAC."""

import pytest

from lab import ECHO_PORT, FAMILIES, SERVICE, ask_udp, service, wait_for
from lab.addresses import FAR_SUBNET


def start(lab, backend, forward="ipip"):
    """One service for each family of the backend's address, on that family's service address."""
    backend.attach_agent()
    backend.start_echo()
    lab.balancer.start([service(f"v{family}", ECHO_PORT, [backend], family, protocol="udp",
                                address=SERVICE[family], forward=forward) for family in FAMILIES])


def answers(lab, family):
    try:
        return ask_udp(lab.client, SERVICE[family], timeout=0.1)
    except TimeoutError:
        return None


def wait_for_traffic(lab):
    for family in FAMILIES:
        wait_for(lambda: answers(lab, family), f"an answer over IPv{family}")


def problems(lab):
    return [s["backends"][0].get("next_hop_problem", "") for s in lab.balancer.status()["services"]]


@pytest.fixture
def lab(make_lab):
    return make_lab(backends=0)


@pytest.mark.parametrize("forward", ["l2", "gue"])
def test_the_first_packet_arrives_though_the_neighbour_table_was_empty(lab, forward):
    backend = lab.add_backend()
    lab.balancer.ip("neigh flush all")
    start(lab, backend, forward)
    assert [ask_udp(lab.client, SERVICE[family]) for family in FAMILIES] == ["web1"] * 2


def test_traffic_recovers_when_the_next_hop_changes_its_mac_in_silence(lab):
    backend = lab.add_backend()
    start(lab, backend)
    wait_for_traffic(lab)
    lab.balancer.sysctl({f"net.ipv{f}.neigh.eth0.retrans_time_ms": 200 for f in FAMILIES})
    backend.ip("link set eth0 address 02:00:00:00:99:99")
    lab.router.ip("neigh flush all")
    wait_for_traffic(lab)
    assert lab.balancer.run("ip", "neigh").stdout.count("02:00:00:00:99:99") >= 2


def test_a_missing_route_is_explained_and_its_return_is_followed(lab):
    balancer = lab.balancer
    start(lab, lab.add_backend(FAR_SUBNET))
    wait_for_traffic(lab)
    balancer.ip("route add unreachable 10.0.3.0/24", "route add unreachable 2001:db8:3::/64")
    wait_for(lambda: all("no route" in text for text in problems(lab)), "status to say why")
    balancer.daemon.wait_for_log("no route to 10.0.3.21")
    before = sum(balancer.status()["drops"].values())
    assert [answers(lab, family) for family in FAMILIES] == [None, None]
    assert sum(balancer.status()["drops"].values()) == before + 2
    balancer.ip("route del 10.0.3.0/24", "route del 2001:db8:3::/64")
    wait_for_traffic(lab)
    assert problems(lab) == ["", ""]
    log = balancer.daemon.log()
    assert log.count("10.0.3.21 has no next hop") == log.count("10.0.3.21 has a next hop again") > 0


def test_l2_across_a_gateway_is_explained(lab):
    start(lab, lab.add_backend(FAR_SUBNET), "l2")
    assert all("l2 cannot cross the gateway" in text for text in problems(lab))
    assert "l2 cannot cross the gateway" in lab.balancer.daemon.log()


def test_traffic_follows_a_route_to_another_interface(lab):
    balancer, backend = lab.balancer, lab.add_backend(FAR_SUBNET)
    start(lab, backend)
    wait_for_traffic(lab)
    lab.router.ip(f"link add side master br3 up type veth peer name eth1 netns {balancer.namespace}")
    # A veth takes redirected frames only with GRO, and has that only if its peer does not segment.
    balancer.run("ethtool", "-K", "eth1", "tx", "off")
    lab.router.run("ethtool", "-K", "side", "gro", "on")
    lab.router.run("nft", "table inet t { chain c { type filter hook forward priority 0; "
                          "iifname br2 oifname br3 drop; }; }")
    assert [answers(lab, family) for family in FAMILIES] == [None, None]
    balancer.ip("link set eth1 up", "address add 10.0.3.11/24 dev eth1",
                "address add 2001:db8:3::11/64 dev eth1 nodad")
    wait_for_traffic(lab)
