"""Changes, restarts and takeovers among three peers in a seeded order, which may break no flow.

Watches are short, so that many settle on the way. RINGLB_CHAOS_ROUNDS and RINGLB_CHAOS_SEED work as
in test_chaos.py.
"""

import contextlib
import os
import random
import signal
import time

import pytest

ROUNDS = int(os.environ.get("RINGLB_CHAOS_ROUNDS", 1))
SEED = int(os.environ.get("RINGLB_CHAOS_SEED", 1))
IDLE_SECONDS = 3


class Operator:
    def __init__(self, peers, chance, ecmp):
        self.peers, self.chance, self.ecmp = peers, chance, ecmp
        self.balancers = peers.lab.balancers
        self.active = self.balancers[:1]
        self.files = {balancer: {"members": 3} for balancer in self.balancers}

    def some_standby(self):
        return self.chance.choice([b for b in self.balancers if b not in self.active])

    def reload(self, balancer, **changes):
        self.files[balancer] |= changes
        self.peers.reload(balancer, **self.files[balancer])

    def add_to_one_file(self):
        balancer = self.chance.choice(self.balancers)
        self.reload(balancer, members=min(5, self.files[balancer]["members"] + 1))

    def change_one_hash_key(self):
        self.reload(self.chance.choice(self.balancers), hash_key=self.chance.choice("abc"))

    def make_the_files_agree(self):
        wanted = {"hash_key": None, **max(self.files.values(), key=lambda file: file["members"])}
        for balancer in self.balancers:
            self.reload(balancer, **wanted)

    def change_a_weight(self):
        self.peers.backend(self.chance.choice(self.balancers), "weight",
                           self.chance.choice(self.peers.lab.backends[:3]), self.chance.randint(1, 9))

    def drain_or_enable(self):
        self.peers.backend(self.chance.choice(self.balancers), self.chance.choice(["drain", "enable"]),
                           self.chance.choice(self.peers.lab.backends[:2]))

    def kill_a_daemon(self):
        balancer = self.chance.choice(self.balancers)
        balancer.daemon.stop(signal.SIGKILL)
        balancer.start()

    def reboot_a_standby(self):
        balancer = self.some_standby()
        balancer.forget_everything()
        balancer.start()

    def move_the_traffic(self):
        self.active = [self.some_standby(), *self.active[:self.ecmp]]
        self.peers.send_traffic_to(*self.active)

    def let_watches_settle(self):
        time.sleep(IDLE_SECONDS + 1.5)

    def events(self):
        return [self.add_to_one_file, self.change_one_hash_key, self.make_the_files_agree,
                self.change_a_weight, self.drain_or_enable, self.kill_a_daemon,
                self.reboot_a_standby, self.let_watches_settle, *[self.move_the_traffic] * 4]


@contextlib.contextmanager
def chatting(pools):
    with contextlib.ExitStack() as stack:
        for pool in pools:
            stack.enter_context(pool.chatting(pool.connections, pause=IDLE_SECONDS / 6))
        yield


@pytest.mark.parametrize("routing", ["vrrp"] if ROUNDS == 1 else ["vrrp", "ecmp"])
def test_no_flow_breaks_whichever_peer_has_it(make_peers, routing):
    ecmp = routing == "ecmp"
    peers = make_peers(3, ["ipip"] if ecmp else ["l2", "fullnat"], idle_timeout=f"{IDLE_SECONDS}s")
    operator = Operator(peers, random.Random(SEED), ecmp)
    events = operator.events() * ROUNDS
    operator.chance.shuffle(events)
    peers.start()
    for action in events:
        print(action.__name__, [b.name for b in operator.active], list(operator.files.values()))
        peers.open(6)
        # A datagram that is sent just while the traffic moves may be lost.
        with chatting(peers.pools.values()):
            peers.wait_until_in_sync()
            if action != operator.move_the_traffic:
                action()
                peers.wait_until_in_sync()
        assert peers.broken() == {}, f"after {action.__name__}, with seed {SEED}"
        if action == operator.move_the_traffic:
            silent_since = time.monotonic()
            action()
            assert peers.broken() == {}, (f"after a move and {time.monotonic() - silent_since:.1f} s "
                                          f"of silence, with seed {SEED}")
        for pool in peers.pools.values():
            pool.close(operator.chance.sample(pool.connections, len(pool.connections) // 10))
