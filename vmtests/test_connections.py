"""Nothing that an operator does to one balancer breaks a connection or loses a packet."""

import contextlib
import random
import shutil
import signal
import socket
import time

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, DatagramLoad, Pool, ask_udp, service, wait_for


class Operator:
    """Makes random changes that leave every backend alive, and one at least taking new flows."""

    def __init__(self, lab, seed):
        self.balancer, self.random = lab.balancer, random.Random(seed)
        self.names = {backend.address[4]: backend.name for backend in lab.backends}
        addresses = list(self.names)
        self.in_file, self.spare = dict.fromkeys(addresses[:3], 1), addresses[3:]
        self.members, self.draining = addresses[:3], set()
        self.history = []
        self.write_file()
        self.balancer.start()

    def write_file(self):
        backends = [{"address": a, "weight": weight} for a, weight in self.in_file.items()]
        self.random.shuffle(backends)
        self.balancer.configure([{**service("echo", ECHO_PORT, []), "backends": backends}])

    def taking_flows(self):
        return {self.names[address] for address in self.members if address not in self.draining}

    def backend(self, verb, address, *more):
        self.balancer.ringlb("backend", verb, "echo", address, *more)

    def add(self):
        self.members.append(self.spare.pop())
        self.backend("add", self.members[-1])

    def drain(self):
        address = self.random.choice([a for a in self.members if a not in self.draining])
        self.draining.add(address)
        self.backend("drain", address)

    def enable(self):
        address = self.random.choice(sorted(self.draining))
        self.draining.remove(address)
        self.backend("enable", address)

    def weight(self):
        self.backend("weight", self.random.choice(self.members), self.random.randint(1, 9))

    def reload(self):
        self.in_file[self.random.choice(list(self.in_file))] = self.random.randint(1, 9)
        self.write_file()
        self.balancer.ringlb("reload")

    def restart(self):
        self.balancer.daemon.stop(self.random.choice([signal.SIGKILL, signal.SIGTERM]))
        self.balancer.start()

    def act(self):
        chances = {self.add: 1 if self.spare else 0, self.enable: 3 if self.draining else 0,
                   self.drain: 3 if len(self.taking_flows()) > 1 else 0,
                   self.weight: 3, self.reload: 2, self.restart: 1}
        (event,) = self.random.choices(list(chances), list(chances.values()))
        self.history.append(event.__name__)
        event()


def test_a_thousand_connections_survive_a_hundred_random_events(make_lab):
    lab = make_lab(backends=8)
    lab.serve_echo()
    operator, chance = Operator(lab, seed=1), random.Random(2)
    with Pool(lab.client, SERVICE[4]) as pool:
        silent = pool.open(100) + pool.open(100, SERVICE[6])
        active = pool.open(400) + pool.open(400, SERVICE[6])
        for _ in range(100):
            operator.act()
            assert pool.check(chance.sample(active, 100)) == [], operator.history
            fresh = pool.open(5, chance.choice(list(SERVICE.values())))
            assert {connection.backend for connection in fresh} <= operator.taking_flows()
            pool.close([active.pop(chance.randrange(len(active))) for _ in fresh])
            active += fresh
        assert len(silent + active) == len(pool.connections) == 1000
        assert pool.check() == []
        assert len(pool.spread()) > 3
    assert set(operator.history) == {"add", "drain", "enable", "weight", "reload", "restart"}


@pytest.mark.parametrize("tracking, breaks", [("on_change", False), ("always", False),
                                              ("never", True)])
def test_connections_survive_an_addition_and_restarts_only_with_tracking(echo_lab, tracking, breaks):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start([service("echo", ECHO_PORT, lab.backends[:2], tracking=tracking)])
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(100)
        balancer.ringlb("backend", "add", "echo", lab.backends[2].address[4])
        for ending in (signal.SIGTERM, signal.SIGKILL):
            assert "web3" in {connection.backend for connection in pool.open(60)}
            balancer.daemon.stop(ending)
            balancer.start()
            assert bool(pool.check()) == breaks


SWAP_FOR_EVER = 'while for w in 1 5 2 9; do "$0" backend weight echo "$1" $w || exit; done; do :; done'


@contextlib.contextmanager
def undisturbed_traffic(lab):
    """No connection of the pool may break, no datagram be lost, and no UDP flow move."""
    with Pool(lab.client, SERVICE[6]) as pool, DatagramLoad(lab.client, SERVICE[4]) as load:
        yield pool, load
        assert pool.check() == []
    assert load.failures == []
    assert all(len(backends) == 1 for backends in load.reached.values())


def test_sigkill_in_the_middle_of_swaps_loses_and_moves_nothing(echo_lab):
    lab, balancer, chance = echo_lab, echo_lab.balancer, random.Random(3)
    # A large table keeps the daemon inside a swap for most of the time.
    balancer.start([service("echo", ECHO_PORT, lab.backends, protocol=["tcp", "udp"],
                            table_size=655373)])
    with undisturbed_traffic(lab) as (pool, load):
        for _ in range(10):
            pool.open(20)
            swapper = balancer.spawn("sh", "-c", SWAP_FOR_EVER, RINGLB, lab.backends[0].address[4])
            time.sleep(chance.uniform(0.05, 0.2))
            swapper.expect_running()
            balancer.daemon.stop(signal.SIGKILL)
            swapper.wait()
            load.wait_for_round()
            pool.open(20)
            assert pool.check() == []
            balancer.start()


def test_sigkill_while_starting_or_resizing_maps_loses_and_moves_nothing(echo_lab):
    lab, balancer, chance = echo_lab, echo_lab.balancer, random.Random(4)

    def configure(turn):
        """Each turn needs another flow table and arena, and so another program."""
        spare = [service(f"spare{n}", 1000 + n, lab.backends) for n in range(turn % 2 * 60)]
        members = [{"address": b.address[4], "weight": chance.randint(1, 5)} for b in lab.backends]
        echo = {**service("echo", ECHO_PORT, [], protocol=["tcp", "udp"]), "backends": members}
        balancer.configure([echo, *spare], max_flows=10000 * (1 + turn % 3))

    def seconds(action):
        start = time.monotonic()
        action()
        return time.monotonic() - start

    configure(0)
    start_takes = seconds(balancer.start)
    with undisturbed_traffic(lab) as (pool, _):
        configure(1)
        reload_takes = seconds(lambda: balancer.ask("reload"))
        for turn in range(2, 8):
            pool.open(20)
            configure(turn)
            balancer.daemon.send_signal(signal.SIGHUP)
            time.sleep(chance.uniform(0, reload_takes))
            balancer.daemon.stop(signal.SIGKILL)
            pool.open(20)
            starting = balancer.spawn(RINGLB, "run", "-c", balancer.config_path)
            time.sleep(chance.uniform(0, start_takes))
            assert starting.stop(signal.SIGKILL) == -signal.SIGKILL
            pool.open(20)
            assert pool.check() == []
            balancer.start()


def another_release(path, number):
    """A copy of ringlb whose BPF objects differ, in a byte of their ELF headers' padding."""
    header = b"\x7fELF\x02\x01\x01" + bytes(8) + b"%c\x01\x00\xf7\x00"
    assert header % 0 in RINGLB.read_bytes()
    shutil.copy(RINGLB, path).write_bytes(RINGLB.read_bytes().replace(header % 0, header % number))
    return path


def test_a_new_binary_replaces_the_program_and_adopts_the_counters(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start([service("echo", ECHO_PORT, lab.backends, protocol="udp")])
    programs = {balancer.status()["interfaces"][0]["prog_id"]}
    with DatagramLoad(lab.client, SERVICE[4]) as load:
        for release, ending in enumerate([signal.SIGTERM, signal.SIGKILL] * 2):
            load.wait_for_round()
            balancer.daemon.stop(ending)
            binary = another_release(balancer.folder / f"ringlb{release}", release + 1)
            balancer.daemon = balancer.spawn(binary, "run", "-c", balancer.config_path)
            balancer.wait_until_ready(balancer.daemon)
            programs.add(balancer.status()["interfaces"][0]["prog_id"])
        load.wait_for_round()
    assert len(programs) == 5
    assert load.failures == []
    counted = balancer.backends("echo")
    assert {b.name: counted[b.address[4]]["packets"] for b in lab.backends} == load.answers
    assert balancer.status()["forwarded"] == load.answers.total()


def test_a_udp_sender_moves_at_once_when_its_backend_is_removed(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start([service("echo", ECHO_PORT, lab.backends, protocol="udp")])
    with DatagramLoad(lab.client, SERVICE[4]) as load:
        load.wait_for_round()
        balancer.ringlb("backend", "remove", "echo", lab.backends[0].address[4])
        load.wait_for_round()
        lab.backends[0].power_off()
        load.wait_for_round()
    assert load.failures == []
    assert load.answers["web1"]
    assert all(len(backends - {"web1"}) == 1 for backends in load.reached.values())


def test_slow_start_gives_slots_step_by_step_and_breaks_nothing(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    address, seen = lab.backends[2].address[4], []
    balancer.start([service("echo", ECHO_PORT, lab.backends[:2], slow_start="3s")])
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(100)
        balancer.ringlb("backend", "add", "echo", address)

        def has(slots):
            seen.append(balancer.backends("echo")[address]["slots"])
            pool.open(5)
            return seen[-1] >= slots

        wait_for(lambda: has(65537 // 12), "a quarter of the slow start")
        balancer.daemon.stop(signal.SIGKILL)
        balancer.start()
        wait_for(lambda: has(65537 // 3), "the slow start to end")
        assert pool.check() == []
    assert seen == sorted(seen) and len(set(seen)) > 2
    balancer.configure([service("echo", ECHO_PORT, lab.backends)])
    at_once = balancer.ringlb_json("table", "-c", balancer.config_path, "echo")
    wait_for(lambda: balancer.status()["services"][0]["digest"] == at_once["digest"],
             "the table of a start with all three")


def test_a_full_flow_table_is_counted_and_logged_and_traffic_still_flows(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    unanswered = service("sink", "1000-60000", lab.backends, protocol="udp")
    daemon = balancer.start([service("echo", ECHO_PORT, lab.backends, protocol=["tcp", "udp"],
                                     tracking="always"), unanswered], max_flows=1000)
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(50)
        assert pool.check() == [] and "full" not in daemon.log()
        for source_port in range(10000, 30000):
            with lab.client.socket(4, socket.SOCK_DGRAM) as flow:
                flow.bind(("", source_port))
                flow.sendto(b"?", (SERVICE[4], 1000))
        daemon.wait_for_log("the flow table is full")
        status = balancer.status()
        assert status["flow_table_full"] > 0 and not any(status["drops"].values())
        assert status["services"][1]["packets"] == 20000
        assert "found the table full" in balancer.ringlb("status").stdout
        assert len({ask_udp(lab.client, SERVICE[4]) for _ in range(60)}) == 3
        balancer.ringlb("backend", "weight", "echo", lab.backends[0].address[4], 20)
        assert pool.check() == []
    assert daemon.log().count("raise max_flows") == 1
