"""A running balancer of the last release becomes this build, in mid-change and under traffic."""

import contextlib
import signal

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, DatagramLoad, DatagramPool, Pool, service, wait_for
from lab.releases import NotInHistory, build_release

RELEASE = "896114c"
CHECK_PORT = 9
HEALTH = {"type": "tcp", "port": CHECK_PORT, "interval": "100ms", "timeout": "5s", "fall": 1,
          "rise": 1}


@pytest.fixture(scope="module")
def release():
    try:
        return build_release(RELEASE)
    except NotInHistory as reason:
        pytest.skip(str(reason))


class Site:
    """Runs the release on every host. web1 to web4 are in the file, and web5 is spare."""

    def __init__(self, lab, release, stack, **keys):
        self.lab, self.balancer, self.keys = lab, lab.balancer, keys
        for host in lab.hosts:
            host.program = release
        lab.serve_echo()
        self.address = {backend.name: backend.address[4] for backend in lab.backends}
        self.checked = {b.name: stack.enter_context(b.listen(CHECK_PORT)) for b in lab.backends}
        self.pools = [stack.enter_context(kind(lab.client, SERVICE[family]))
                      for kind in (Pool, DatagramPool) for family in (4, 6)]
        self.configure()
        self.balancer.start()
        self.wait_for_states(web1="up", web2="up", web3="up", web4="up")

    def configure(self, **keys):
        self.balancer.configure([service("echo", ECHO_PORT, self.lab.backends[:4], health=HEALTH,
                                         protocol=["tcp", "udp"], **self.keys)], **keys)

    def wait_for_states(self, **states):
        def reached():
            backends = self.balancer.backends("echo")
            return all(backends[self.address[name]]["state"] == states[name] for name in states)

        wait_for(reached, f"the states {states}")

    def backend(self, verb, name, *more):
        self.balancer.ringlb("backend", verb, "echo", self.address[name], *more)

    def open(self, count=25):
        """Returns the backends that the new flows have reached."""
        return {flow.backend for pool in self.pools for flow in pool.open(count)}

    def broken(self):
        return [flow for pool in self.pools for flow in pool.check()]

    def begin_changes(self):
        """Leaves flows from before, between and after a drain, an addition and a new weight."""
        self.checked["web4"].close()
        self.wait_for_states(web4="down")
        self.open()
        self.backend("drain", "web1")
        self.open()
        self.backend("add", "web5")
        self.wait_for_states(web5="up")
        self.open()
        self.backend("weight", "web2", 2)
        assert self.open() == {"web2", "web3", "web5"}

    def upgrade(self, ending=signal.SIGTERM):
        self.balancer.daemon.stop(ending)
        self.balancer.program = RINGLB
        self.balancer.start()

    def service(self):
        return self.balancer.status()["services"][0]


@pytest.fixture
def make_site(release, make_lab):
    with contextlib.ExitStack() as stack:
        yield lambda **keys: Site(make_lab(backends=5), release, stack, **keys)


@contextlib.contextmanager
def steady_datagrams(lab):
    with DatagramLoad(lab.client, SERVICE[4], clients=20) as load:
        load.wait_for_round()
        yield
        load.wait_for_round()
    assert load.failures == []
    assert all(len(backends) == 1 for backends in load.reached.values())


def members(status):
    return {b["address"]: (b["state"], b["weight"], b["slots"]) for b in status["backends"]}


@pytest.mark.parametrize("keys, ending", [
    ({"forward": "ipip"}, signal.SIGTERM),
    ({"forward": "l2", "tracking": "always"}, signal.SIGKILL),
    ({"forward": "gue", "second_chance": True}, signal.SIGKILL),
], ids=["ipip", "l2-always", "gue-second-chance"])
def test_an_upgrade_in_mid_change_keeps_flows_changes_verdicts_and_counters(make_site, keys, ending):
    site = make_site(**keys)
    site.begin_changes()
    before, program = site.service(), site.balancer.status()["interfaces"][0]["prog_id"]
    with steady_datagrams(site.lab):
        site.upgrade(ending)
    after = site.service()
    assert site.balancer.status()["interfaces"][0]["prog_id"] != program
    assert members(after) == members(before)
    assert (after["digest"], after["watched_slots"]) == (before["digest"], before["watched_slots"])
    assert after["packets"] > before["packets"]
    assert site.open() == {"web2", "web3", "web5"}
    assert site.broken() == []
    assert all(pool.spread()["web1"] for pool in site.pools)

    site.backend("drain", "web2")
    site.backend("enable", "web1")
    assert site.open() == {"web1", "web3", "web5"}
    site.upgrade(signal.SIGKILL)
    assert site.broken() == []


def test_flows_that_stay_silent_through_the_upgrade_outlast_later_changes(make_site):
    site = make_site()
    site.begin_changes()
    site.upgrade()
    site.backend("drain", "web3")
    site.configure(max_flows=20000)
    site.balancer.ringlb("reload")
    site.configure(max_flows=20000, hash_key="another")
    site.balancer.ringlb("reload")
    assert site.broken() == []


def test_an_upgrade_during_a_change_of_hash_key_and_with_a_new_max_flows(make_site):
    site = make_site()
    site.begin_changes()
    site.configure(hash_key="another")
    site.balancer.ringlb("reload")
    site.open()
    site.configure(hash_key="another", max_flows=50000)
    with steady_datagrams(site.lab):
        site.upgrade()
    assert site.broken() == []


def test_a_drain_that_the_release_began_ends_under_this_build(make_site):
    site = make_site(idle_timeout="3s")
    site.open()
    site.backend("drain", "web1")
    assert site.broken() == []
    site.upgrade()
    wait_for(lambda: site.broken() or site.service()["watched_slots"] < 100, "the watch to settle")
    assert site.broken() == []
    for pool in site.pools:
        pool.close([flow for flow in pool.connections if flow.backend == "web1"])
    wait_for(lambda: site.broken() or not site.service()["watched_slots"], "the watch to end")
    assert site.broken() == []


def test_the_commands_of_the_release_drive_this_daemon(make_site, release):
    site = make_site()
    site.open()
    site.upgrade()
    site.balancer.program = release
    site.backend("drain", "web1")
    site.balancer.ringlb("reload")
    site.wait_for_states(web1="draining", web2="up")
    assert site.address["web1"] in site.balancer.ringlb("status").stdout
    assert site.broken() == []
