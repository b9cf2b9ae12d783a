"""No flow breaks when another peer takes over, in any forwarding mode."""

import contextlib
import time

import pytest

from lab import SERVICE, wait_for
from lab.peers import KEY

TRACKING = pytest.mark.parametrize("keys", [{}, {"tracking": "always"}], ids=["default", "always"])


def change_members(peers, balancer):
    """Leaves flows from before, between and after an addition and a drain."""
    web1, _, _, web4, _ = peers.lab.backends
    peers.open()
    peers.backend(balancer, "add", web4)
    assert "web4" in peers.open()
    peers.backend(balancer, "drain", web1)
    assert peers.open() == {"web2", "web3", "web4"}


def test_without_sync_a_takeover_breaks_flows_in_every_mode(make_peers):
    peers = make_peers()
    lb1, lb2 = peers.lab.balancers
    for balancer in (lb1, lb2):
        peers.configure(balancer, sync=None)
        balancer.start()
    peers.open(20)
    for balancer in (lb1, lb2):
        peers.reload(balancer, 5, sync=None)
    peers.open(20)
    lb1.forget_everything()
    peers.send_traffic_to(lb2)
    assert len(peers.broken(timeout=0.1)) >= len(peers.pools) - 4  # `nat` may guess UDP right


@TRACKING
def test_a_takeover_during_a_watch_and_failing_back_to_a_cold_master(make_peers, keys):
    peers = make_peers(**keys)
    lb1, lb2 = peers.lab.balancers
    peers.start()
    change_members(peers, lb1)
    peers.fail_over(lb1, lb2)
    assert peers.open() == {"web2", "web3", "web4"}
    peers.backend(lb2, "add", peers.lab.backends[4])
    assert "web5" in peers.open()
    peers.start(lb1)
    peers.fail_over(lb2, lb1)
    assert peers.broken() == {}
    assert peers.open() == {"web2", "web3", "web4", "web5"}


def test_long_after_a_watch_both_a_warm_and_a_cold_standby_know_the_flows(make_peers):
    peers = make_peers(3, idle_timeout="2s")
    lb1, warm, cold = peers.lab.balancers
    peers.start(lb1, warm)
    with contextlib.ExitStack() as busy:
        peers.open()
        peers.backend(lb1, "add", peers.lab.backends[3])
        peers.backend(lb1, "drain", peers.lab.backends[0])
        peers.open()
        for pool in peers.pools.values():
            busy.enter_context(pool.chatting(pool.connections, pause=0.4))
        wait_for(lambda: max(lb1.watched_slots(), warm.watched_slots()) < 100, "the watches to settle")
        time.sleep(2.5)  # a copy that was not refreshed is dead by now
        peers.start(cold)
    assert peers.broken() == {}
    peers.fail_over(lb1, warm)
    assert peers.broken() == {}
    peers.fail_over(warm, cold)
    assert peers.broken() == {}


def test_a_cold_standby_joins_during_a_change_of_hash_key(make_peers):
    peers = make_peers(modes=["ipip"])
    lb1, lb2 = peers.lab.balancers
    peers.start(lb1)
    peers.open(25)
    peers.reload(lb1, hash_key="another", keys={"table_size": 1009})
    peers.open(25)
    peers.configure(lb2, hash_key="another", keys={"table_size": 1009})
    peers.start(lb2)
    peers.fail_over(lb1, lb2)
    assert peers.broken() == {}


def test_udp_flows_of_one_exchange_outlast_a_change_and_a_takeover(make_peers):
    peers = make_peers()
    lb1, lb2 = peers.lab.balancers
    peers.start()
    for members in (4, 5):
        for pool in peers.pools.values():
            pool.open(10)
        for balancer in (lb1, lb2):
            peers.reload(balancer, members)
    peers.fail_over(lb1, lb2)
    assert peers.broken() == {}


def test_eight_peers_hand_the_flows_on_until_one_is_left(make_peers):
    peers = make_peers(8, ["gue", "fullnat"])
    balancers = peers.lab.balancers
    peers.start()
    change_members(peers, balancers[0])
    for source, target in zip(balancers, balancers[1:]):
        peers.fail_over(source, target)
        assert peers.open(2) <= {"web2", "web3", "web4"}
    assert peers.broken() == {}


def test_persistent_clients_keep_their_backends_through_a_takeover(make_peers):
    peers = make_peers(persistence="10m", hash_on="client")
    lb1, lb2 = peers.lab.balancers
    peers.start()
    peers.open(1)
    before = {key: pool.connections[0].backend for key, pool in peers.pools.items()}
    peers.backend(lb1, "add", peers.lab.backends[3])
    for backend in peers.lab.backends[:3]:
        peers.backend(lb1, "drain", backend)
    peers.fail_over(lb1, lb2)
    assert {key: pool.open(1)[0].backend for key, pool in peers.pools.items()} == before


def test_peers_that_were_apart_agree_again_on_changes_and_flows(make_peers):
    peers = make_peers(modes=["ipip", "fullnat"])
    lb1, lb2 = peers.lab.balancers
    peers.start()
    peers.open()
    peers.reload(lb2, sync={"peers": [lb1.address[4], lb2.address[4]], "key": KEY, "port": 7000})
    peers.backend(lb2, "weight", peers.lab.backends[1], 5)
    change_members(peers, lb1)
    peers.reload(lb2)
    peers.fail_over(lb1, lb2)
    assert peers.broken() == {}
    assert peers.open() == {"web2", "web3", "web4"}


def test_after_a_takeover_a_backend_may_speak_first_and_gets_no_second_proxy_header(make_peers):
    peers = make_peers(modes=["fullnat"], proxy_protocol=True, backend_port=9)
    lab, (lb1, lb2) = peers.lab, peers.lab.balancers
    for balancer in (lb1, lb2):
        peers.configure(balancer, 1)
    peers.start()
    with lab.backends[0].listen(9) as listener, lab.client.socket(4) as client:
        client.connect((SERVICE[4], peers.offers[0].port))
        with listener.accept()[0] as server:
            server.settimeout(10)
            assert server.recv(100).startswith(b"\r\n\r\n\0\r\nQUIT\n")
            peers.fail_over(lb1, lb2)
            server.send(b"first")
            assert client.recv(100) == b"first"
            client.send(b"second")
            assert server.recv(100) == b"second"


def test_under_ecmp_fullnat_flows_move_between_peers_that_send_from_their_own_addresses(make_peers):
    peers = make_peers(modes=["fullnat"])
    lb1, lb2 = peers.lab.balancers
    for balancer in (lb1, lb2):
        peers.configure(balancer, nat_source=None)
    peers.start()
    peers.lab.route_services([lb1, lb2])
    peers.open(20)
    peers.wait_until_in_sync()
    for balancer in (lb1, lb2):
        peers.lab.route_services([balancer])
        assert peers.broken() == {}
    assert "set nat_source" in lb1.ringlb("status").stdout
