"""No flow breaks at a takeover while the peers' files differ."""

import signal
import time

import pytest

from lab import wait_for
from lab.peers import DIRECT_MODES


def keep_busy_until(peers, condition, what):
    wait_for(lambda: time.sleep(0.15) or peers.broken() or condition(), what, timeout=30)
    assert peers.broken() == {}


@pytest.mark.parametrize("first", ["master", "standby"])
def test_one_peer_has_reloaded_and_the_other_not_yet(make_peers, first):
    peers = make_peers()
    lb1, lb2 = peers.lab.balancers
    peers.start()
    peers.open()
    peers.reload(lb1 if first == "master" else lb2, peers.lab.backends[1:])
    peers.open()
    peers.fail_over(lb1, lb2)
    lb2.daemon.stop(signal.SIGKILL)
    lb2.start()
    assert peers.broken() == {}
    assert peers.open() == ({"web1", "web2", "web3"} if first == "master"
                            else {"web2", "web3", "web4", "web5"})
    peers.start(lb1)
    peers.send_traffic_to(lb1)
    assert peers.broken() == {}


@pytest.mark.parametrize("change", [{"members": 5}, {"hash_key": "another"}], ids=str)
def test_files_that_differ_for_longer_than_a_watch_lasts(make_peers, change):
    # Longer than the fail-over, in which the flows are silent, takes on a busy machine.
    peers = make_peers(modes=["l2"], idle_timeout="3s")
    lb1, lb2 = peers.lab.balancers
    peers.start()
    peers.open(25)
    peers.reload(lb1, **change)
    keep_busy_until(peers, lambda: lb1.watched_slots() < 200, "the master's watch to settle")
    peers.open(25)
    deadline, before = time.monotonic() + 4, lb1.status()["sync"]["peers"][0]["bytes_sent"]
    keep_busy_until(peers, lambda: time.monotonic() > deadline, "another timeout")
    sent = lb1.status()["sync"]["peers"][0]["bytes_sent"] - before
    assert sent < 3 * 5 * 65537, "the table is sent again though it has not changed"
    peers.fail_over(lb1, lb2)
    assert peers.broken() == {}
    keep_busy_until(peers, lambda: lb2.watched_slots() < 200, "the standby's watch to settle")


def test_a_failed_peers_backend_stays_while_it_has_connections_and_then_goes(make_peers):
    peers = make_peers(modes=["l2", "fullnat"], idle_timeout="2s")
    lb1, lb2 = peers.lab.balancers

    def guests():
        return sum(b.get("guest", 0) for s in lb2.ask("status")["services"] for b in s["backends"])

    peers.configure(lb1, 4)
    peers.start()
    assert "web4" in peers.open(20)
    peers.fail_over(lb1, lb2)
    deadline = time.monotonic() + 8
    keep_busy_until(peers, lambda: time.monotonic() > deadline, "a needless guest to be gone")
    assert guests() == len(peers.offers)
    for pool in peers.pools.values():
        pool.close()
    wait_for(lambda: not guests(), "the guests to go")


def test_under_ecmp_flows_move_freely_while_the_peers_reload_one_by_one(make_peers):
    peers = make_peers(3, DIRECT_MODES, idle_timeout="2s")
    balancers = peers.lab.balancers
    peers.start()
    peers.send_traffic_to(*balancers)
    peers.open()
    peers.reload(balancers[0], 5)
    deadline = time.monotonic() + 4
    keep_busy_until(peers, lambda: time.monotonic() > deadline, "a watch's time to pass")
    for number, balancer in enumerate(balancers):
        peers.reload(balancer, 5)
        peers.open()
        peers.wait_until_in_sync()
        peers.send_traffic_to(*balancers[:number], *balancers[number + 1:])
        assert peers.broken() == {}
        peers.send_traffic_to(*balancers)
    keep_busy_until(peers, lambda: all(b.watched_slots() < 200 for b in balancers), "watches to settle")


def test_copies_outlast_a_change_of_hash_key_on_both_peers(make_peers):
    peers = make_peers(modes=["l2"], idle_timeout="1500ms")
    lb1, lb2 = peers.lab.balancers
    peers.start()
    peers.open(25)
    for balancer in (lb1, lb2):
        peers.reload(balancer, hash_key="another")
    keep_busy_until(peers, lambda: max(lb1.watched_slots(), lb2.watched_slots()) < 200,
                    "the watches to settle")
    peers.send_traffic_to(lb2)
    assert peers.broken() == {}
