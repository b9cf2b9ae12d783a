"""fleet publish, rollback, status and register against a real etcd, with no balancer."""

import contextlib
import json
import signal

import pytest

from fleet import Cluster, Site, Tap
from lab import RINGLB, wait_for


@pytest.fixture(scope="module")
def world(make_module_lab):
    lab = make_module_lab(balancers=0, backends=1)
    return lab, Cluster(lab).start()


@pytest.fixture
def site(world):
    return Site(*world)


def web(count):
    return [{"name": "web", "address": "192.0.2.10", "port": 80, "table_size": 1200,
             "backends": [f"10.0.2.{21 + n}" for n in range(count)]}]


UNBUILDABLE = [{**web(5)[0], "algorithm": "ring", "vnodes": 1000000}]


def stored(site):
    return site.etcd.get(f"{site.prefix}/services")


def stored_services(site):
    return json.loads(stored(site))["services"]


def test_publish_shows_the_plan_and_stores_the_file(site):
    first = site.publish(web(3))
    done = site.command("publish", site.services_file(web(4)))
    assert "10.0.2.24" in done.stdout
    assert stored_services(site) == web(4)
    status = site.status()
    assert status["history"] == [first, status["revision"]]
    assert f"Published as revision {status['revision']}." in done.stdout


def test_the_plan_counts_registered_backends(site):
    first = site.publish(web(2))
    site.etcd.put(site.backend_key("web", "10.0.2.99"), "1")
    site.etcd.put(site.backend_key("gone", "10.0.2.99"), "1")
    done = site.command("publish", site.services_file(web(3)), "--dry-run", "--json")
    report = json.loads(done.stdout)
    (plan,) = report["services"]
    assert plan["moved_slots"] - plan["needless_slots"] == 1200 // 4
    assert (report["revision"], report["published"]) == (first, False)
    assert 'no service "gone"' in done.stderr
    assert stored_services(site) == web(2)


def test_publishing_the_same_again_makes_no_revision(site):
    assert site.publish(web(3)) == site.publish(web(3))


TEXT = "# Zürich\nservices:\n  - {name: web, address: 192.0.2.10, port: 80, backends: [10.0.2.21]}\n"


def test_comments_are_kept(site):
    site.command("publish", site.operator.write("comments.yaml", TEXT))
    assert stored(site) == TEXT


@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-8-sig", "\r\n"),
                                               ("utf-16", "\r\n"), ("cp1252", "\r\n")])
def test_only_the_services_of_a_whole_configuration_are_stored(site, encoding, newline):
    path = site.operator.folder / "whole.yaml"
    path.write_text(f"hash_key: very secret\n{TEXT}mtu: 1400\n", encoding, newline=newline)
    site.command("publish", path)
    assert "10.0.2.21" in stored(site)
    assert "secret" not in stored(site) and "mtu" not in stored(site)
    assert site.status()["errors"] == []


@pytest.mark.parametrize("text, cause", [
    (TEXT.replace("80", "99999"), "bad.yaml:3:"),
    ("", "bad.yaml"),
    ("etcd: {endpoints: ['http://127.0.0.1:2379']}\n", "no `services`"),
    (json.dumps({"services": UNBUILDABLE}), "vnodes"),
    (TEXT + "#" * 1500000, "1500000 bytes"),
], ids=["bad port", "empty", "no services", "table too costly", "too large"])
def test_a_bad_file_is_not_published(site, text, cause):
    site.publish(web(3))
    done = site.command("publish", site.operator.write("bad.yaml", text), check=False)
    assert done.returncode == 1 and cause in done.stderr
    assert stored_services(site) == web(3)


def test_the_largest_file_fits_in_etcd(site):
    text = TEXT + "#" * (1500000 - len(TEXT.encode()))
    site.command("publish", site.operator.write("large.yaml", text))
    assert stored(site) == text


@pytest.mark.parametrize("published_before", [False, True])
def test_a_concurrent_change_is_not_overwritten(site, published_before):
    if published_before:
        site.publish(web(1))
    with contextlib.closing(Tap(site.etcd.members[0], b'"compare"')) as tap:
        slow = site.operator.spawn(RINGLB, "fleet", "publish", site.services_file(web(2)),
                                   "-c", site.config(endpoints=[tap.url]))
        with tap.caught():
            site.publish(web(3))
        assert slow.wait() == 1
    assert "has been changed since" in slow.log()
    assert stored_services(site) == web(3)


def test_if_revision_guards_a_plan_that_was_reviewed(site):
    reviewed, latest = site.publish(web(1)), site.publish(web(2))
    path = site.services_file(web(3))
    assert site.command("publish", path, "--if-revision", reviewed, check=False).returncode == 1
    assert stored_services(site) == web(2)
    site.command("publish", path, "--if-revision", latest)
    assert stored_services(site) == web(3)


def test_rollback_outlasts_a_compaction(site):
    first = site.publish(web(1))
    assert "no earlier" in site.command("rollback", check=False).stderr
    site.publish(web(2))
    site.publish(web(3))
    site.etcd.compact()
    site.command("rollback")
    assert stored_services(site) == web(2)
    site.command("rollback", "--to", first)
    assert stored_services(site) == web(1)
    assert "is not kept" in site.command("rollback", "--to", first + 1, check=False).stderr


@pytest.mark.parametrize("bad", ["services: [", json.dumps({"services": UNBUILDABLE})],
                         ids=["bad syntax", "table too costly"])
def test_rollback_undoes_writes_made_by_other_means(site, bad):
    key = f"{site.prefix}/services"
    site.etcd.put(key, json.dumps({"services": web(1)}))
    site.publish(web(2))
    site.etcd.put(key, bad)
    assert site.status()["errors"][0].startswith("/services:")
    site.command("rollback")
    assert stored_services(site) == web(2)
    site.etcd.delete(key)
    site.command("rollback")
    assert stored_services(site) == web(2)
    site.command("rollback", "--to", site.status()["history"][0])
    assert stored_services(site) == web(1)


def test_history_is_bounded(site):
    revisions = [site.publish(web(count)) for count in range(1, 23)]
    assert site.status()["history"] == revisions[-20:]


def report(site, node, revision, digest="aa", mark="0001", errors=()):
    site.etcd.put(f"{site.prefix}/balancers/{node}", json.dumps({
        "version": 1, "release": "0.1.0", "revision": revision, "hash_key_mark": mark,
        "digests": {"web": digest} if digest else {}, "held": [], "errors": list(errors)}))


def test_status_names_who_disagrees_and_on_what(site):
    revision = site.publish(web(1))
    report(site, "good", revision)
    report(site, "behind", revision - 1)
    report(site, "other-table", revision, digest="bb")
    report(site, "other-key", revision, mark="0002")
    report(site, "lacking", revision, digest=None)
    status = site.status()
    assert {b["node"]: b["differs"] for b in status["balancers"]} == {
        "good": [], "behind": ["revision"], "other-table": ["service web"],
        "other-key": ["hash_key"], "lacking": ["service web"]}
    assert status["disagree"] == ["behind", "lacking", "other-key", "other-table"]
    assert "5, 4 in disagreement" in site.command("status").stdout


def test_in_a_tie_nobody_is_right(site):
    report(site, "a", 0, digest="aa")
    report(site, "b", 0, digest="bb")
    assert site.status()["disagree"] == ["a", "b"]


def test_status_shows_foreign_values_as_plain_text(site):
    report(site, "lb\x1b[2J", 0, errors=["\x1b[31mred"])
    site.etcd.put(f"{site.prefix}/balancers/junk", b"\xff{")
    site.etcd.put(site.backend_key("web", "10.0.2.21"), b"\x1b\xff")
    assert len(site.status()["errors"]) == 2
    assert "\x1b" not in site.command("status").stdout


def test_commands_pass_over_a_dead_endpoint_and_name_it_when_alone(site):
    dead = site.etcd.endpoints[0].replace("2379", "2999")
    site.settings["endpoints"] = [dead, *site.etcd.endpoints]
    assert site.publish(web(1)) == site.status()["revision"]
    site.settings["endpoints"] = [dead]
    done = site.command("status", check=False)
    assert done.returncode == 1 and dead in done.stderr


def test_a_refusal_that_is_not_json_is_quoted(site):
    site.settings["endpoints"] = [f"{site.etcd.endpoints[0]}/elsewhere"]
    done = site.command("status", check=False)
    assert done.returncode == 1 and "404 page not found" in done.stderr


def test_a_registration_is_restored_then_drains_and_leaves(site):
    (backend,) = site.lab.backends
    site.publish(web(0))
    key = site.backend_key("wep", backend.address[6])
    heartbeat = site.register(backend, "wep", "--weight=7", "--ttl=3", "--drain=60", family=6)
    wait_for(lambda: site.etcd.get(key) == "7", "the registration")
    assert 'no service "wep"' in heartbeat.log()
    site.etcd.delete(key)
    wait_for(lambda: site.etcd.get(key) == "7", "the registration to come back")
    heartbeat.send_signal(signal.SIGTERM)
    wait_for(lambda: site.etcd.get(key) == "0", "the drain")
    assert heartbeat.stop() == 0
    assert site.etcd.get(key) is None


def test_register_logs_json(site):
    site.publish(web(0))
    heartbeat = site.register(site.lab.backends[0], "wep", "--json")
    heartbeat.wait_for_log("wep")
    event = json.loads(heartbeat.log().splitlines()[0])
    assert (event["level"], event["message"]) == ("warning", 'no service "wep" is published yet')


@pytest.mark.parametrize("words", [("web", "nowhere"), ("", "10.0.2.21"),
                                   ("web", "10.0.2.21", "--weight=65536"),
                                   ("web", "10.0.2.21", "--ttl=0")])
def test_register_refuses_wrong_usage(site, words):
    assert site.command("register", *words, check=False).returncode == 2


def test_tls_with_a_client_certificate(world):
    lab, _ = world
    etcd = Cluster(lab, first_number=210)
    site = Site(lab, etcd)
    site.settings.update(etcd.start_with_tls())
    (url,) = site.settings["endpoints"]
    revision = site.publish(web(2))
    balancer = lab.add_balancer()
    site.start(balancer)
    assert balancer.status()["fleet"]["revision"] == revision
    site.publish(web(3))
    site.wait_for_agreement([balancer])

    whole = site.settings
    for missing in (("cert_file", "key_file"), ("ca_file",)):
        site.settings = {key: value for key, value in whole.items() if key not in missing}
        done = site.command("status", check=False)
        assert done.returncode == 1 and url in done.stderr
