"""etcd behind a proxy, rebuilt or badly certified, a full run folder, and FRR in BIRD's place."""

import contextlib
import json
import shutil
import signal

import pytest

from fleet import Bgp, Cluster, Site, Tap
from fleet.bgp import TABLE
from lab import ECHO_PORT, RINGLB, SERVICE, ask_tcp, service, wait_for

EMPTY = {"name": "echo", "address": SERVICE[4], "port": ECHO_PORT, "table_size": 101}


@pytest.fixture(scope="module")
def world(make_module_lab):
    lab = make_module_lab(backends=2)
    return lab, Cluster(lab)


@pytest.fixture
def site(world):
    lab, etcd = world
    yield Site(lab, etcd.start())
    for host in lab.hosts:
        for daemon in host.daemons:
            if str(RINGLB) in daemon.process.args and daemon.running():
                daemon.stop(signal.SIGKILL)


def echo(backends):
    return [service("echo", ECHO_PORT, backends, table_size=101)]


def members(balancer):
    return {s["name"]: [b["address"] for b in s["backends"]] for s in balancer.status()["services"]}


def fleet(balancer):
    return balancer.status()["fleet"]


def test_changes_arrive_though_only_the_watches_hang(site):
    """As behind a proxy that gave the watches to a member that then hung."""
    lab, balancer = site.lab, site.lab.balancer
    site.publish(echo(lab.backends[:1]))
    with contextlib.closing(Tap(site.etcd.members[0], b"no such request")) as proxy:
        site.start(balancer, etcd={**site.settings, "endpoints": [proxy.url]})
        key = site.backend_key("echo", "10.0.2.99")
        for change, expected in [(lambda: site.publish(echo(lab.backends)), 2),
                                 (lambda: site.etcd.put(key, "1"), 3),
                                 (lambda: site.etcd.delete(key), 2)]:
            proxy.hang_watches()
            change()
            wait_for(lambda count=expected: len(members(balancer)["echo"]) == count, "the change")


@pytest.mark.parametrize("away", [signal.SIGSTOP, signal.SIGKILL])
def test_a_rebuilt_etcd_with_a_higher_revision_takes_nothing_away(site, away):
    balancer = site.lab.balancer
    site.publish([{**EMPTY, "backends": ["10.0.2.21"]}])
    revision = site.etcd.put(site.backend_key("echo", "10.0.2.22"), "1")
    site.start(balancer)
    wait_for(lambda: site.status()["balancers"], "a report")
    balancer.daemon.send_signal(away)
    site.etcd.stop(wipe=True)
    site.etcd.start()
    while site.etcd.put("/other", "program") < revision + 20:
        pass
    if away == signal.SIGSTOP:
        balancer.daemon.send_signal(signal.SIGCONT)
    else:
        balancer.daemon.wait()
        balancer.start()
    wait_for(lambda: "lost its data" in str(fleet(balancer)["errors"]), "the loss to show")
    assert members(balancer) == {"echo": ["10.0.2.21", "10.0.2.22"]}
    site.publish([{**EMPTY, "backends": ["10.0.2.23"]}])
    wait_for(lambda: members(balancer) == {"echo": ["10.0.2.23"]}, "the new services")


@pytest.mark.parametrize("compacted", [False, True])
@pytest.mark.parametrize("restarted", [False, True])
def test_a_deletion_that_was_not_watched_counts(site, compacted, restarted):
    balancer = site.lab.balancer
    site.publish(echo(site.lab.backends))
    site.start(balancer)
    wait_for(lambda: site.status()["balancers"], "a report")
    if restarted:
        balancer.daemon.stop()
    else:
        balancer.daemon.send_signal(signal.SIGSTOP)
        site.etcd.stop()
        site.etcd.start()
    site.etcd.delete(f"{site.prefix}/services")
    if compacted:
        site.etcd.compact()
    if restarted:
        balancer.start()
    else:
        balancer.daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: members(balancer) == {}, "the file's services")
    assert "lost its data" not in balancer.daemon.log()


def test_the_last_good_state_is_put_back(site):
    balancer = site.lab.balancer
    site.publish(echo(site.lab.backends))
    site.start(balancer)
    stored = balancer.run_dir / "fleet.json"
    wait_for(lambda: site.status()["balancers"], "a report")
    stored.unlink()
    wait_for(stored.exists, "the file")
    assert "/services" in json.loads(stored.read_text())["entries"]


def test_a_server_certificate_without_client_auth_is_named(world):
    lab, _ = world
    etcd = Cluster(lab, first_number=210)
    site = Site(lab, etcd)
    site.settings.update(etcd.start_with_tls("extendedKeyUsage=serverAuth"))
    done = site.command("status", check=False)
    assert done.returncode == 1 and "clientAuth" in done.stderr
    etcd.stop()


def test_the_shipped_frr_file_announces_ipv4_and_withdraws(make_lab):
    if not shutil.which("vtysh"):
        pytest.skip("needs frr")
    lab = make_lab(backends=1)
    lab.serve_echo()
    balancer, bgp = lab.balancer, Bgp(lab)
    balancer.start(echo(lab.backends), announce={"table": TABLE}, max_flows=1024)
    bgp.join_with_frr(balancer)
    for command, expected in [("announce", {balancer.address[4]}), ("withdraw", set())] * 2:
        balancer.ringlb(command)
        wait_for(lambda hops=expected: bgp.next_hops(4) == hops, f"the route to follow {command}")
        # The two limits that the manual names.
        assert bgp.next_hops(6) == set()
        wait_for(lambda hops=expected: bool(hops) == (
            "blackhole" in balancer.run("ip", "route", "show", SERVICE[4]).stdout), "the copy")
        assert not expected or ask_tcp(lab.client, SERVICE[4]) == "web1"


def test_backends_register_with_ports_of_their_own(site):
    balancer, host = site.lab.balancer, site.lab.backends[0]
    address = host.address[4]
    site.publish([{**EMPTY, "forward": "fullnat", "backends": [f"{address}:81"]},
                  {**EMPTY, "name": "direct", "port": 1, "backends": []}])
    site.start(balancer)

    def register(name, backend, *words):
        return host.spawn(RINGLB, "fleet", "register", "-c", site.config(), name, backend, *words)

    def weights():
        return {b["port"]: b["weight"] for b in balancer.status()["services"][0]["backends"]}

    leaving = register("echo", f"{address}:82")
    register("echo", f"{address}:83", "--weight=3")
    site.etcd.put(site.backend_key("echo", address), "5")
    wait_for(lambda: weights() == {81: 5, 82: 1, 83: 3}, "all three")
    assert site.etcd.get(site.backend_key("echo", f"{address}:83")) == "3"
    assert [(b["address"], b.get("port")) for b in site.status()["backends"]] == [
        (address, None), (address, 82), (address, 83)]
    assert leaving.stop() == 0
    wait_for(lambda: weights() == {81: 5, 83: 3}, "one to leave")
    register("direct", f"{address}:82").wait_for_log("will ignore")
    wait_for(lambda: "/backends/direct/" in str(fleet(balancer)["errors"]), "the error")


def test_published_services_carry_inline_lists_only(site):
    balancer = site.lab.balancer
    listed = {**EMPTY, "backends": [], "deny": ["203.0.113.0/24"]}
    from_file = {**listed, "deny_file": str(balancer.write("deny", "198.51.100.0/24\n"))}
    done = site.command("publish", site.services_file([from_file]), check=False)
    assert done.returncode == 1 and "deny_file" in done.stderr and "inline" in done.stderr
    site.publish([listed])
    site.start(balancer)
    site.etcd.put(f"{site.prefix}/services", json.dumps({"services": [from_file]}))
    wait_for(lambda: "inline" in str(fleet(balancer)["errors"]), "the error")
    in_force = balancer.ringlb("config").stdout
    assert "203.0.113.0/24" in in_force and "deny_file" not in in_force


def test_a_balancer_has_one_name_however_its_interface_is_called(make_lab):
    lab = make_lab(backends=0)
    lab.balancer.ip("link add second up type veth peer name other", "address add 10.9.0.1/24 dev second",
                    "link property add dev second altname uplink")
    lab.balancer.start([], interfaces=["uplink"], max_flows=1024,
                       etcd={"endpoints": ["http://127.0.0.1:2379"]})
    assert fleet(lab.balancer)["node"] == "lb1-10.9.0.1"
