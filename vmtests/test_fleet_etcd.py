"""Balancers that follow a three-member etcd through bad values and failures."""

import contextlib
import json
import signal
import threading

import pytest

from fleet import Cluster, Site, Tap
from lab import ECHO_PORT, RINGLB, SERVICE, ask_tcp, service, wait_for


@pytest.fixture(scope="module")
def world(make_module_lab):
    lab = make_module_lab(balancers=2, backends=3)
    lab.route_services([lab.balancer])
    for backend in lab.backends:
        backend.attach_agent()
        backend.start_echo()
    return lab, Cluster(lab, 3)


@pytest.fixture
def site(world):
    lab, etcd = world
    yield Site(lab, etcd.start())
    for host in lab.balancers + lab.backends:
        for daemon in host.daemons:
            if str(RINGLB) in daemon.process.args and daemon.running():
                assert daemon.stop() == 0


def echo(backends):
    return [service("echo", ECHO_PORT, backends, table_size=1009)]


def weights(balancer):
    return {address: backend["weight"] for address, backend in balancer.backends("echo").items()}


def wait_for_backends(balancer, backends):
    wanted = {backend.address[4] for backend in backends}
    wait_for(lambda: set(weights(balancer)) == wanted, f"{balancer.name} to have {wanted}")


def fleet(balancer):
    return balancer.status()["fleet"]


def started(site, count):
    """The first balancer, with that many backends published."""
    site.publish(echo(site.lab.backends[:count]))
    site.start(site.lab.balancer)
    return site.lab.balancer, site.lab.backends


@contextlib.contextmanager
def undisturbed(lab):
    """New connections from one range of ports must reach the same backends all the while."""
    def answers():
        return [ask_tcp(lab.client, SERVICE[4], source_port=port) for port in range(2000, 2012)]

    expected, faults, done = answers(), [], threading.Event()

    def ask_again():
        while not done.wait(0.1):
            try:
                assert answers() == expected
            except (AssertionError, OSError) as error:
                faults.append(error)

    thread = threading.Thread(target=ask_again)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert faults == [] and answers() == expected


def test_published_services_replace_the_files_while_they_exist(site):
    lab = site.lab
    for balancer in lab.balancers:
        site.start(balancer, echo(lab.backends[:1]))
    site.publish(echo(lab.backends[1:]))
    site.wait_for_agreement(lab.balancers)
    assert {ask_tcp(lab.client, SERVICE[6]) for _ in range(40)} == {"web2", "web3"}
    lab.balancer.ringlb("reload")
    wait_for_backends(lab.balancer, lab.backends[1:])
    digest = lab.balancer.status()["services"][0]["digest"]
    assert [report["digests"] for report in site.status()["balancers"]] == [{"echo": digest}] * 2
    assert site.status()["disagree"] == []

    lab.balancer.ringlb("backend", "drain", "echo", lab.backends[1].address[4])
    wait_for(lambda: site.status()["disagree"], "the local change to show")
    lab.balancer.ringlb("backend", "reset")
    site.etcd.delete(f"{site.prefix}/services")
    wait_for_backends(lab.balancer, lab.backends[:1])


def test_a_reload_joins_and_leaves_the_fleet(site):
    balancer, backends = site.lab.balancer, site.lab.backends
    site.publish(echo(backends))
    balancer.start(echo(backends[:1]))
    balancer.configure(echo(backends[:1]), etcd=site.settings)
    balancer.ringlb("reload")
    assert len(weights(balancer)) == 3
    (report,) = wait_for(lambda: site.status()["balancers"], "a report")
    assert report["node"] == "lb1-10.0.2.11"
    balancer.configure(echo(backends[:1]))
    balancer.ringlb("reload")
    assert len(weights(balancer)) == 1


def test_bad_values_are_reported_and_ignored_also_by_a_new_balancer(site):
    balancer, backends = started(site, 2)
    key = site.backend_key("echo", backends[2].address[4])
    site.etcd.put(key, "3")
    wait_for_backends(balancer, backends)
    before = weights(balancer)
    with undisturbed(site.lab):
        site.etcd.put(f"{site.prefix}/services", "services: [{name: echo, port: 99999}]")
        site.etcd.put(key, "heavy")
        site.etcd.put(site.backend_key("echo", "nowhere"), "1")
        site.etcd.put(site.backend_key("other", "10.0.2.99"), "1")
        wait_for(lambda: len(fleet(balancer)["errors"]) == 4, "four errors")
    assert '"heavy"' in balancer.daemon.log()
    wait_for(lambda: '"heavy"' in json.dumps(site.status()["balancers"]).replace("\\", ""),
             "the error in the report")
    site.start(site.lab.balancers[1])
    assert weights(balancer) == weights(site.lab.balancers[1]) == before


def test_a_backend_leaves_when_its_heartbeat_stops(site):
    balancer, backends = started(site, 1)
    heartbeats = [site.register(backend, "echo", "--ttl=2") for backend in backends[1:]]
    wait_for_backends(balancer, backends)
    assert {ask_tcp(site.lab.client, SERVICE[4]) for _ in range(60)} == {"web1", "web2", "web3"}
    heartbeats[1].stop(signal.SIGKILL)
    wait_for_backends(balancer, backends[:2])


@pytest.mark.parametrize("failure", [Cluster.unplugged, Cluster.in_minority])
def test_changes_arrive_when_the_watched_member_fails(site, failure):
    balancer, backends = started(site, 2)
    member = site.etcd.member_at(fleet(balancer)["endpoint"])
    with failure(site.etcd, member):
        assert len(weights(balancer)) == 2
        site.publish(echo(backends))
        wait_for_backends(balancer, backends)
        site.wait_for_agreement([balancer])
        assert fleet(balancer)["endpoint"] != member.url


def test_a_partitioned_balancer_keeps_its_state_and_then_catches_up(site):
    balancer, backends = started(site, 2)
    balancer.ip("route add blackhole 10.0.2.200/29")
    with undisturbed(site.lab):
        wait_for(lambda: not fleet(balancer)["connected"], "the partition to be noticed")
        site.publish(echo(backends[1:]))
        site.etcd.compact()
    balancer.ip("route del blackhole 10.0.2.200/29")
    wait_for_backends(balancer, backends[1:])


def test_a_compacted_watch_leads_to_a_new_read(site):
    with contextlib.closing(Tap(site.etcd.members[0], b"create_request")) as tap:
        site.publish(echo(site.lab.backends[:2]))
        site.start(site.lab.balancer, etcd={**site.settings, "endpoints": [tap.url]})
        with tap.caught():
            site.publish(echo(site.lab.backends))
            site.etcd.compact()
        wait_for_backends(site.lab.balancer, site.lab.backends)
        assert b"compact_revision" in tap.answers
        site.lab.balancer.daemon.stop()


def test_a_restart_while_etcd_is_away_and_its_return_with_every_lease_expired(site):
    balancer, backends = started(site, 0)
    heartbeats = [site.register(backend, "echo", "--ttl=2") for backend in backends]
    wait_for_backends(balancer, backends)
    with undisturbed(site.lab):
        site.etcd.stop()
        for heartbeat in heartbeats:
            heartbeat.stop(signal.SIGKILL)
        balancer.daemon.stop(signal.SIGKILL)
        balancer.start()
        assert not fleet(balancer)["connected"] and len(weights(balancer)) == 3
        site.etcd.start()
        wait_for(lambda: site.status()["backends"] == [], "every lease to end")
        wait_for(lambda: len(fleet(balancer)["held"]) == 3, "all backends to be held")
    site.register(backends[0], "echo")
    wait_for_backends(balancer, backends[:1])


def test_an_etcd_that_returns_empty_takes_nothing_away(site):
    balancer, backends = started(site, 2)
    site.register(backends[2], "echo")
    wait_for_backends(balancer, backends)
    with undisturbed(site.lab):
        site.etcd.stop(wipe=True)
        site.etcd.start()
        wait_for(lambda: "lost its data" in str(fleet(balancer)["errors"]), "the loss to show")
        wait_for(lambda: site.status()["backends"], "the backend to register again")
    site.publish(echo([]))
    wait_for_backends(balancer, backends[2:])
    assert fleet(balancer)["errors"] == []
