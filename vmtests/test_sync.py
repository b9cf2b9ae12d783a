"""What peers share beside flows, what they show of each other, and how they take a bad one."""

import json
import signal
import struct
import time

import pytest

from lab import SERVICE, CommandFailed, Pool, ask_tcp, wait_for
from lab import fake_peer as wire
from lab.fake_peer import FakePeer, hello, message
from lab.flood import SINK_MAC, SYN, Flood
from lab.peers import KEY, METRICS_PORT


@pytest.fixture
def pair(make_peers):
    return make_peers(modes=["l2"])


def peer(balancer):
    return balancer.ask("status")["sync"]["peers"][0]


def members(balancer):
    return {b["address"][-2:]: (b["state"], b["weight"])
            for b in balancer.ask("status")["services"][0]["backends"] if not b.get("guest")}


def guests(balancer):
    return [a for a, backend in balancer.backends("l2").items() if backend.get("guest")]


def metrics(balancer):
    return balancer.run("curl", "-s", f"127.0.0.1:{METRICS_PORT}/metrics").stdout


def blocked(balancer):
    return balancer.ringlb("blocks").stdout


def sync_key(pair, **keys):
    return {"peers": [b.address[4] for b in pair.lab.balancers], **keys}


def test_runtime_changes_hold_on_all_and_the_later_wins(pair):
    (lb1, lb2), (web1, web2, web3, web4, _) = pair.lab.balancers, pair.lab.backends
    pair.start()
    pair.backend(lb1, "drain", web1)
    pair.backend(lb2, "add", web4)
    pair.backend(lb1, "remove", web3)
    expected = {"21": ("draining", 1), "22": ("up", 1), "24": ("up", 1)}
    wait_for(lambda: members(lb1) == members(lb2) == expected, "the changes to hold on both")
    wait_for(lambda: guests(lb1) == guests(lb2) == [], "the removed backend to be gone")

    lb2.daemon.stop(signal.SIGKILL)
    pair.backend(lb1, "weight", web2, 5)
    pair.backend(lb1, "enable", web1)
    assert lb1.daemon.stop() == 0
    lb2.start()
    pair.backend(lb2, "weight", web2, 7)
    pair.backend(lb2, "weight", web1, 3)
    pair.start(lb1)
    assert members(lb1) == members(lb2) == {"21": ("up", 3), "22": ("up", 7), "24": ("up", 1)}

    assert lb1.daemon.stop() == 0
    (lb1.run_dir / "overrides.json").write_text("{")
    pair.start(lb1)
    assert members(lb1) == members(lb2) == {"21": ("up", 3), "22": ("up", 7), "24": ("up", 1)}
    lb1.ringlb("backend", "reset")
    wait_for(lambda: members(lb2) == dict.fromkeys(["21", "22", "23"], ("up", 1)), "the reset")


def test_blocks_reach_the_peer_and_run_out_there(pair):
    lb1, lb2 = pair.lab.balancers
    pair.start()
    lb2.ringlb("block", "10.0.1.0/24")
    wait_for(lambda: "10.0.1.0/24" in blocked(lb1), "the block to arrive")
    with pytest.raises(TimeoutError):
        ask_tcp(pair.lab.client, SERVICE[4], pair.offers[0].port, timeout=0.3)
    lb1.ringlb("unblock", "10.0.1.0/24")
    lb2.ringlb("block", "203.0.113.0/24", "--service", "l2", "--for", "2s")
    wait_for(lambda: "203.0.113.0" in blocked(lb1) and "10.0.1.0" not in blocked(lb2), "both changes")
    lb2.daemon.stop(signal.SIGKILL)
    wait_for(lambda: "203.0.113.0" not in blocked(lb1), "the block to run out")


def test_status_and_metrics_show_the_peer_and_what_differs_and_never_the_key(pair):
    lb1, lb2 = pair.lab.balancers
    pair.configure(lb2, reversed(pair.lab.backends[:3]),
                   sync=sync_key(pair, key_file=str(lb2.write("key", KEY + "\r\n"))))
    pair.start()
    assert peer(lb1).items() >= {"address": lb2.address[4], "connected": True, "in_sync": True,
                                 "differs": []}.items()
    pair.reload(lb2, 4, hash_key="another", max_flows=30000)
    wait_for(lambda: peer(lb1)["differs"] == ["hash_key", "services", "settings"], "differences")
    assert guests(lb1) == [pair.lab.backends[3].address[4]] and guests(lb2) == []
    assert pair.lab.backends[3].address[4] not in lb1.ringlb("config").stdout
    shown, label = lb1.ringlb("status").stdout, f'peer="{lb2.address[4]}"'
    assert lb2.address[4] in shown and "hash_key" in shown
    assert "hash_key" in lb1.ringlb("doctor", check=False).stdout
    for line in (f"connected{{{label}}} 1", f'differs{{{label},what="hash_key"}} 1',
                 f"lag_seconds{{{label}}} 0."):
        assert f"ringlb_sync_peer_{line}" in metrics(lb1)
    pair.reload(lb2)
    wait_for(lambda: not peer(lb1)["differs"] and not guests(lb1), "the files to agree")
    assert lb2.daemon.stop() == 0
    wait_for(lambda: "refused" in peer(lb1).get("error", ""), "the peer to be missed")
    assert not peer(lb1)["connected"] and not peer(lb1)["in_sync"]
    stored = [path.read_text() for path in lb1.run_dir.glob("*.json")]
    assert not any(KEY in text for text in [*pair.lab.logs().values(), *stored, shown, metrics(lb1),
                                            json.dumps(lb1.status())])


def test_a_standby_is_held_back_until_it_has_caught_up_or_is_alone(pair):
    lb1, lb2 = pair.lab.balancers
    pair.start(lb1)
    lb1.daemon.send_signal(signal.SIGSTOP)
    lb2.start()
    assert lb2.http_status("/healthz", METRICS_PORT) == 503
    assert lb2.http_status("/healthz/vrrp", METRICS_PORT) == 503
    assert "caught up" in lb2.ringlb("status").stdout
    lb1.daemon.send_signal(signal.SIGCONT)
    pair.wait_until_in_sync()
    lb1.power_off()
    lb2.forget_everything()
    pair.start(lb2)
    assert not peer(lb2)["connected"]


def test_the_check_for_vrrp_fails_for_want_of_backends_only_if_a_peer_has_some(pair):
    lb1, lb2 = pair.lab.balancers

    def answers():
        return [b.http_status(path, METRICS_PORT) for path in ("/healthz", "/healthz/vrrp")
                for b in (lb1, lb2)]

    pair.start()
    for backend in pair.lab.backends[:3]:
        pair.backend(lb1, "drain", backend)
    wait_for(lambda: answers() == [503, 503, 200, 200], "both to stay for the open connections")
    pair.reload(lb2, 4, announce={"table": 100})
    wait_for(lambda: answers() == [503, 200, 503, 200], "lb1 to yield to the peer that has a backend")
    lb2.ringlb("withdraw")
    wait_for(lambda: answers() == [503, 503, 200, 503], "lb1 to be the last resort")
    lb1.ip("link set eth0 down")
    wait_for(lambda: answers() == [503] * 4, "lb1 to miss its link")


def test_at_rest_and_in_a_syn_flood_only_keep_alives_are_sent(pair):
    lb1, lb2 = pair.lab.balancers
    sink = {"name": "sink", "address": SERVICE[4], "port": 80, "forward": "l2", "tracking": "always",
            "backends": [{"address": "10.0.2.99", "mac": SINK_MAC}]}
    for balancer in (lb1, lb2):
        config = json.loads(balancer.config_path.read_text())
        balancer.configure(**{**config, "services": [*config["services"], sink]})
    pair.start()
    flood, pool = Flood(pair.lab, lb1, 80), pair.pools["l2", 4, Pool]
    before, start = peer(lb1)["bytes_sent"], time.monotonic()
    pool.open(200)
    flood.send(50000, (SYN,))
    pair.wait_until_in_sync()
    assert pool.check() == []
    assert peer(lb1)["records_sent"] == 0
    assert peer(lb1)["bytes_sent"] - before < 200 + 20 * (time.monotonic() - start)
    assert [s["watched_slots"] for b in (lb1, lb2) for s in b.status()["services"]] == [0] * 4
    flood.close()


def test_a_peer_with_another_key_gets_nothing_and_changes_nothing(pair):
    lb1, lb2 = pair.lab.balancers
    pair.configure(lb2, sync=sync_key(pair, key="some other long secret"))
    lb1.start()
    lb2.start()
    pair.backend(lb1, "drain", pair.lab.backends[0])
    pair.backend(lb2, "drain", pair.lab.backends[1])
    time.sleep(1.2)  # for two more tries
    for balancer in (lb1, lb2):
        balancer.daemon.wait_for_log("its key differs")
        assert balancer.daemon.log().count("its key differs") == 1
        assert (peer(balancer)["bytes_sent"], peer(balancer)["bytes_received"]) == (0, 0)
        assert "key" in peer(balancer)["error"]
    assert members(lb1)["22"] == members(lb2)["21"] == ("up", 1)
    pair.reload(lb2)
    pair.wait_until_in_sync()
    assert members(lb1)["22"] == members(lb2)["21"] == ("draining", 1)


def test_peers_may_know_each_other_by_ipv6_and_use_another_port(pair):
    lb1, lb2 = pair.lab.balancers
    for balancer, other in ((lb1, lb2), (lb2, lb1)):
        balancer.start(**{**json.loads(balancer.config_path.read_text()), "sync": {
            "peers": [balancer.address[6], other.address[6]], "port": 7000, "key": KEY}})
    wait_for(lb1.is_in_sync, "the peers to be in sync")
    assert (peer(lb1)["address"], peer(lb1)["differs"]) == (lb2.address[6], [])


def test_a_file_that_sync_cannot_work_with_is_refused_with_the_cause(pair):
    lb1, lb2 = pair.lab.balancers
    elsewhere = {"peers": ["10.0.2.12", "10.0.2.13"], "key": KEY}
    pair.configure(lb1, sync=elsewhere)
    with pytest.raises(CommandFailed, match="none of the addresses in sync.peers"):
        lb1.start()
    pair.configure(lb1)
    pair.start()
    with lb1.socket(4) as squatter:
        squatter.bind(("", 7000))
        squatter.listen()
        for sync, cause in ((elsewhere, "none of the addresses"),
                            (sync_key(pair, key=KEY, port=7000), "10.0.2.11:7000"),
                            (sync_key(pair, key_file="/nowhere"), "/nowhere")):
            with pytest.raises(CommandFailed, match=cause):
                pair.reload(lb1, sync=sync)
            assert peer(lb1)["in_sync"]
    pair.reload(lb1, sync=None)
    assert "sync" not in lb1.status() and not (lb1.run_dir / "sync.json").exists()
    wait_for(lambda: not peer(lb2)["connected"], "the peer to be missed")
    pair.reload(lb1)
    pair.wait_until_in_sync()


def changes(key, value):
    entry = {"value": value, "age": 0, "versions": {"fake": time.time_ns() // 1000}}
    return message(wire.CHANGES, json.dumps({key: entry}).encode())


def test_bad_input_from_a_peer_ends_its_connection_and_harms_nothing(pair):
    lb1, lb2 = pair.lab.balancers
    pair.start(lb1)
    pair.open()
    greeting, before = hello(lb2, lb1), members(lb1)
    for sent, cause in [(hello(lb2, lb1, version=2), "speaks version 2"),
                        (hello(lb1, lb2), "calls itself 10.0.2.11"),
                        (greeting + struct.pack("!IB", 1 << 30, wire.FLOWS), "oversized"),
                        (greeting + message(wire.FLOWS, b"\1\2\3"), "malformed"),
                        (greeting + message(wire.CHANGES, b'{"a": 1}'), "malformed"),
                        (greeting + message(wire.TABLE, bytes(100)), "malformed"),
                        (message(wire.PING), "malformed")]:
        with FakePeer(lb2, lb1, KEY) as fake:
            fake.send(sent)
            assert fake.receive() in (hello(lb1, lb2), b"")
        lb1.daemon.wait_for_log(cause)
    with FakePeer(lb2, lb1, KEY) as fake:
        odd = [changes("backend 10.0.2.21 weight l2", -5), changes("backend x y z", []),
               changes("block nonsense", {}), changes("of a later release", 1), message(200, b"?")]
        for byte in greeting + b"".join(odd) + message(wire.PING):
            fake.send(bytes([byte]))
        assert fake.receive(len(greeting) + 5) == hello(lb1, lb2) + message(wire.PING)
        assert members(lb1) == before
        fake.send(changes("backend 10.0.2.21 weight l2", 4))
        wait_for(lambda: members(lb1)["21"] == ("up", 4), "a sound change")
    for host in (lb2, pair.lab.client):
        callers = [host.socket(4) for _ in range(20)]
        for number, caller in enumerate(callers):
            caller.connect((lb1.address[4], wire.PORT))
            if number % 2:
                caller.send(b"GET / HTTP/1.0\r\n\r\n")
        if host is lb2:
            pair.start(lb2)
        for caller in callers:
            caller.close()
    lb1.daemon.wait_for_log("refused 10.0.1.2")
    assert pair.broken() == {}
