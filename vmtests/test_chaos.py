"""Mishaps, reloads and kills in a seeded order, under live connections, of which none may break.

Every backend goes on serving throughout. The short run has each event once, in each of two
set-ups. RINGLB_CHAOS_ROUNDS=N has each N times, in more set-ups; RINGLB_CHAOS_SEED picks another
order, and RINGLB_CHAOS_EVENTS names the only events to have.
"""

import contextlib
import errno
import os
import random
import shutil
import signal
import socket
import struct
import time

import pytest

from lab import ECHO_PORT, SERVICE, CommandFailed, DatagramPool, Pool, ask_tcp, service, wait_for

ROUNDS = int(os.environ.get("RINGLB_CHAOS_ROUNDS", 1))
SEED = int(os.environ.get("RINGLB_CHAOS_SEED", 1))
CHECK_PORT = 9
HEALTH = {"type": "tcp", "port": CHECK_PORT, "interval": "100ms", "timeout": "3s", "fall": 2,
          "rise": 1, "on_down": "keep"}
EVENTS = []


def event(action):
    EVENTS.append(action)
    return action


class Site:
    """One balancer that holds the service addresses, as a VRRP master does."""

    def __init__(self, lab, stack, chance, keys):
        self.lab, self.balancer, self.chance, self.keys = lab, lab.balancer, chance, keys
        self.addresses = [SERVICE[4]] if "nat" in keys["forward"] else list(SERVICE.values())
        self.stack, self.settings = stack, {"max_flows": 4096}
        self.weights = {backend: 1 for backend in lab.backends[:3]}
        self.checked = {b: stack.enter_context(b.listen(CHECK_PORT)) for b in lab.backends}
        self.tcp = stack.enter_context(Pool(lab.client, SERVICE[4]))
        self.udp = stack.enter_context(DatagramPool(lab.client, SERVICE[4]))
        lab.serve_echo()
        self.balancer.limit_run_dir()
        self.write_file()
        self.balancer.start()
        self.balancer.ip(f"address add {SERVICE[4]} dev lo")
        self.wait_until_well()

    def write_file(self):
        backends = [{"address": b.address[4], "weight": w} for b, w in self.weights.items()]
        self.balancer.configure([{**service("echo", ECHO_PORT, [], protocol=["tcp", "udp"],
                                            health=HEALTH, all_down="spread", idle_timeout="24h",
                                            **self.keys),
                                  "address": self.addresses, "backends": backends}],
                                **self.settings)

    def reload(self, **settings):
        self.settings |= settings
        self.write_file()
        self.balancer.ask("reload")

    def some_member(self):
        return self.chance.choice(list(self.weights))

    def states(self):
        return {b["address"]: b["state"] for b in self.balancer.ask("status")["services"][0]["backends"]}

    def wait_until_well(self):
        wait_for(lambda: "down" not in self.states().values(), "every backend to be up")
        for address in self.addresses:
            wait_for(lambda: self.answers(address), f"{address} to answer")

    def answers(self, address):
        try:
            return ask_tcp(self.lab.client, address, timeout=0.5)
        except OSError:
            return None

    def restart(self):
        self.balancer.daemon.stop(self.chance.choice([signal.SIGKILL, signal.SIGTERM]))
        self.balancer.start()

    @contextlib.contextmanager
    def failing_checks(self, backends):
        for backend in backends:
            self.checked[backend].close()
        wait_for(lambda: all(self.states()[b.address[4]] != "up" for b in backends), "checks to fail")
        yield
        for backend in backends:
            self.checked[backend] = self.stack.enter_context(backend.listen(CHECK_PORT))

    @contextlib.contextmanager
    def busy(self):
        """Has the TCP connections send during the block, and waits for their answers after it."""
        with self.tcp.chatting(self.chance.sample(self.tcp.connections[40:], 20)):
            yield

    def renew_some(self):
        """The first 40 of each kind are silent from the start to the end."""
        for pool in (self.tcp, self.udp):
            pool.check(pool.open(5, self.chance.choice(self.addresses)))
            pool.close(self.chance.sample(pool.connections[40:], 3))

    def broken(self):
        return [flow for pool in (self.tcp, self.udp) for flow in pool.check(pool.connections[40:])]


@event
def reload_with_other_members(site):
    site.weights[site.chance.choice(site.lab.backends)] = site.chance.randint(1, 5)
    site.reload()


@event
def reload_with_another_hash_key(site):
    site.reload(hash_key=f"key {site.chance.random()}")


@event
def reload_with_another_flow_table(site):
    site.reload(max_flows=site.chance.choice([4096, 6000, 10000]))


@event
def drain_or_enable(site):
    backend = site.some_member().address[4]
    last = list(site.states().values()).count("up") < 2
    verb = "enable" if last or site.states()[backend] == "draining" else "drain"
    site.balancer.ringlb("backend", verb, "echo", backend)


@event
def restart(site):
    site.restart()


@event
def kill_during_a_reload(site):
    site.weights[site.some_member()] = site.chance.randint(1, 5)
    site.write_file()
    site.balancer.daemon.send_signal(signal.SIGHUP)
    time.sleep(site.chance.uniform(0, 0.01))
    site.balancer.daemon.stop(signal.SIGKILL)
    assert site.broken() == []
    site.balancer.start()


@event
def a_bad_file(site):
    site.balancer.config_path.write_text("services: [")
    with pytest.raises(CommandFailed):
        site.balancer.ask("reload")
    site.write_file()


@event
def the_link_goes_down(site):
    site.lab.router.ip(f"link set {site.balancer.name} down")
    with site.busy():
        time.sleep(1)
        site.lab.router.ip(f"link set {site.balancer.name} up")


@event
def a_check_fails_for_a_moment(site):
    with site.failing_checks([site.some_member()]):
        assert site.tcp.check(site.tcp.connections[40:]) == []


@event
def all_checks_fail_for_a_moment(site):
    with site.failing_checks(list(site.weights)):
        assert site.tcp.check(site.tcp.connections[40:]) == []


@event
def a_check_passes_while_the_run_folder_is_full(site):
    filler = site.balancer.run_dir / "filler"
    with site.failing_checks([site.some_member()]):
        time.sleep(0.2)
        with pytest.raises(OSError) as full, filler.open("wb", buffering=0) as file:
            while True:
                file.write(bytes(4096))
        assert full.value.errno == errno.ENOSPC
    site.wait_until_well()
    drain_or_enable(site)
    site.restart()
    assert site.broken() == []
    filler.unlink()


@event
def the_xdp_mode_changes(site):
    mode = "native" if site.settings.get("xdp_mode") == "generic" else "generic"
    with site.busy():
        site.reload(xdp_mode=mode)


@event
def the_interface_is_made_again(site):
    site.balancer.ip("link delete eth0")
    with site.busy():
        site.lab.plug_in_again(site.balancer)


@event
def the_host_takes_or_gives_up_the_ipv6_service_address(site):
    held = SERVICE[6] in site.balancer.run("ip", "address").stdout
    site.balancer.ip(f"address {'delete' if held else 'add'} {SERVICE[6]} dev eth0 nodad")
    time.sleep(0.3)


@event
def the_pin_folder_is_removed(site):
    pins = set(os.listdir(site.balancer.pin_dir))
    with site.busy():
        shutil.rmtree(site.balancer.pin_dir, ignore_errors=True)
        wait_for(lambda: site.balancer.pin_dir.exists()
                 and pins <= set(os.listdir(site.balancer.pin_dir)), "the pins to be back")
    site.restart()


@event
def the_runtime_changes_are_cut_short(site):
    site.balancer.ringlb("backend", "weight", "echo", site.some_member().address[4], 7)
    site.balancer.daemon.stop(signal.SIGKILL)
    os.truncate(site.balancer.run_dir / "overrides.json", 20)
    site.balancer.start()


@event
def the_file_names_the_interface_otherwise(site):
    site.balancer.run("ip", "link", "property", "add", "eth0", "altname", "uplink", check=False)
    with site.busy():
        site.reload(interfaces=["uplink"])
        site.reload(interfaces=["eth0"])


@event
def a_flood_of_syns_and_stray_acks(site):
    """From a client that never answers, at several times what the flow table holds."""
    source, target = socket.inet_aton("10.0.1.99"), socket.inet_aton(SERVICE[4])
    header = struct.pack("!BBHHHBBH", 0x45, 0, 40, 0, 0x4000, 64, socket.IPPROTO_TCP, 0)
    with site.lab.client.socket(4, socket.SOCK_RAW, socket.IPPROTO_RAW) as raw:
        for port in site.chance.sample(range(1024, 65536), 30000):
            segment = struct.pack("!HHIIBBHHH", port, ECHO_PORT, 1, 1, 0x50,
                                  0x02 if port % 2 else 0x10, 1000, 0, 0)
            raw.sendto(header + source + target + segment, (SERVICE[4], 0))


SET_UPS = [{"forward": "ipip"}, {"forward": "fullnat"}, {"forward": "l2", "tracking": "always"},
           {"forward": "gue", "second_chance": True, "persistence": "1m"}]


@pytest.mark.parametrize("keys", SET_UPS[:2] if ROUNDS == 1 else SET_UPS,
                         ids=lambda keys: keys["forward"])
def test_no_connection_breaks_whose_backend_goes_on_serving(make_lab, keys):
    chance = random.Random(f"{SEED} {keys}")
    only = os.environ.get("RINGLB_CHAOS_EVENTS")
    events = [e for e in EVENTS if not only or e.__name__ in only.split()] * ROUNDS
    chance.shuffle(events)
    with contextlib.ExitStack() as stack:
        site = Site(make_lab(backends=5), stack, chance, keys)
        for pool in (site.tcp, site.udp):
            for count in (20, 30):
                pool.open(count, site.addresses[0])
                pool.open(count, site.addresses[-1])
            assert pool.check() == []  # a flood may displace a UDP flow of a single exchange
        for action in events:
            print(action.__name__)
            action(site)
            site.wait_until_well()
            assert site.broken() == [], f"after {action.__name__}, with seed {SEED}"
            site.renew_some()
        assert site.tcp.check() == site.udp.check() == []
