"""An operator's daily commands: overrides, blocks, reading without root, a starting daemon."""

import json
import random
import shutil
import signal

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, CommandFailed, ask_udp, service, wait_for

WEB1, WEB2 = "10.0.2.21", "10.0.2.22"
SETTINGS = {"max_flows": 10000, "hash_key": "swordfish"}


@pytest.fixture(scope="module")
def site(make_module_lab):
    lab = make_module_lab(backends=2)
    lab.serve_echo()
    lab.services = [service("echo", ECHO_PORT, lab.backends, protocol=["tcp", "udp"]),
                    service("other", 9, lab.backends)]
    lab.balancer.start(lab.services, **SETTINGS)
    return lab


@pytest.fixture
def balancer(site):
    yield site.balancer
    site.balancer.configure(site.services, **SETTINGS)
    site.balancer.ask("backend reset")
    site.balancer.ask("reload")


def is_served(site):
    try:
        return bool(ask_udp(site.client, SERVICE[4], timeout=0.5))
    except TimeoutError:
        return False


def blocks(balancer):
    return [json.loads(line) for line in balancer.ringlb("blocks", "--json").stdout.splitlines()]


def test_overrides_are_named_and_reset_one_at_a_time(site, balancer):
    balancer.ringlb("backend", "weight", "echo", WEB1, 5)
    balancer.ringlb("backend", "remove", "echo", WEB2)
    balancer.ringlb("backend", "drain", "other", WEB2)
    edited = {**site.services[0], "backends": [{"address": WEB1, "weight": 2}, WEB2]}
    balancer.configure([edited, site.services[1]], **SETTINGS)
    for text in balancer.ringlb("reload").stdout, balancer.ringlb("status").stdout:
        assert "weight 5 in place of the configured 2" in text and ": removed" in text

    def overridden():
        return [(o["service"], o["backend"]) for o in balancer.status()["overrides"]]

    balancer.ringlb("backend", "reset", "echo", WEB2)
    assert overridden() == [("echo", WEB1), ("other", WEB2)] and WEB2 in balancer.backends("echo")
    balancer.ringlb("backend", "reset", "echo")
    assert overridden() == [("other", WEB2)] and balancer.backends("echo")[WEB1]["weight"] == 2
    for words in (["ecko"], ["echo", "10.0.2.99"]):
        done = balancer.ringlb("backend", "reset", *words, check=False)
        assert done.returncode == 1 and words[-1] in done.stderr


def test_any_run_of_runtime_changes_leaves_what_a_plain_model_does(balancer):
    listed = {WEB1: (1, False), WEB2: (1, False)}  # weight, and whether it drains
    model, dice = dict(listed), random.Random(17)
    for step in range(300):
        verb = dice.choice(["add", "remove", "drain", "enable", "weight", "reset"])
        address, weight = dice.choice([WEB1, WEB2, "10.0.2.1"]), dice.randrange(4)
        fields = {"service": "other", "address": address} | ({"weight": weight} if verb == "weight" else {})
        if (address in model) == (verb == "add") and (verb != "reset" or address not in listed):
            with pytest.raises(CommandFailed, match=address):
                balancer.ask(f"backend {verb}", **fields)
            continue
        balancer.ask(f"backend {verb}", **fields)
        was = model.pop(address, (1, False))
        now = {"add": was, "remove": None, "drain": (was[0], True), "enable": (was[0], False),
               "weight": (weight, was[1]), "reset": listed.get(address)}[verb]
        model |= {address: now} if now else {}
        if step % 100 == 99:
            balancer.daemon.stop(signal.SIGKILL)
            balancer.start()
        (found,) = balancer.ask("status", service="other")["services"]
        assert {b["address"]: (b["weight"], b["state"] == "draining") for b in found["backends"]} == model


@pytest.mark.parametrize("verb", [["drain"], ["remove"], ["weight", 0]])
def test_taking_the_last_backend_out_brings_a_warning(balancer, verb):
    assert balancer.ringlb("backend", verb[0], "echo", WEB1, *verb[1:]).stderr == ""
    assert "last backend" in balancer.ringlb("backend", verb[0], "echo", WEB2, *verb[1:]).stderr


def test_a_block_holds_through_a_restart_until_it_is_lifted_or_expires(site, balancer):
    client = site.client.address[4]
    balancer.ringlb("block", client, "--service", "other")
    assert is_served(site)
    balancer.ringlb("block", "10.0.1.77/24")
    assert not is_served(site) and balancer.status()["drops"]["denied"] >= 1
    balancer.daemon.stop(signal.SIGKILL)
    balancer.start()
    assert not is_served(site)
    assert blocks(balancer) == [{"prefix": f"{client}/32", "service": "other"},
                                {"prefix": "10.0.1.0/24", "service": None}]
    assert "wider block 10.0.1.0/24" in balancer.ringlb("unblock", client).stderr
    assert balancer.ringlb("unblock", client, check=False).returncode == 1
    balancer.ringlb("unblock", "10.0.1.0/24")
    assert is_served(site) and balancer.ringlb("blocks").stdout == ""

    balancer.ringlb("block", f"::ffff:{client}", "--for", "1h")
    assert 3500 < blocks(balancer)[0]["left"] <= 3600 and not is_served(site)
    balancer.ringlb("block", client, "--for", "200ms")
    wait_for(lambda: is_served(site), "the block to expire")
    assert blocks(balancer) == []
    assert "ecko" in balancer.ringlb("block", client, "--service", "ecko", check=False).stderr


def test_the_status_group_reads_but_changes_nothing_and_sees_no_secret(site, balancer):
    program = shutil.copy(RINGLB, site.folder)

    def run(groups, *words):
        return balancer.run("setpriv", "--reuid=65534", "--regid=65534", groups, program, *words,
                            check=False)

    member, stranger = "--groups=7,4242", "--groups=7"
    assert run(member, "status").returncode == 1
    balancer.configure(site.services, status_group="4242", **SETTINGS)
    balancer.ringlb("reload")
    balancer.ringlb("backend", "weight", "echo", WEB1, 2)
    for words in (["status"], ["config"], ["top", "-n1", "-i0.1"], ["blocks"]):
        done = run(member, *words)
        assert done.returncode == 0 and "swordfish" not in done.stdout
        assert "root" in run(stranger, *words).stderr
    for words in (["reload"], ["backend", "reset"], ["block", "10.0.1.2"], ["detach", "eth0"],
                  ["withdraw"]):
        done = run(member, *words)
        assert done.returncode == 1 and "root" in done.stderr
    assert balancer.status()["runtime_changes"] == 1 and is_served(site)
    assert all(not p.stat().st_mode & 0o077 for p in balancer.run_dir.iterdir() if p.is_file())

    balancer.configure(site.services, status_group="no such group", **SETTINGS)
    assert "no such group" in balancer.ringlb("reload", check=False).stderr
    assert run(member, "status").returncode == 0
    balancer.configure(site.services, **SETTINGS)
    balancer.ringlb("reload")
    assert run(member, "status").returncode == 1


def test_a_command_waits_for_a_daemon_that_is_starting(site, balancer):
    balancer.daemon.stop()
    # Nothing answers there, and the daemon gives it two seconds.
    with site.backends[0].listen(2379):
        balancer.configure(site.services, etcd={"endpoints": [f"http://{WEB1}:2379"]}, **SETTINGS)
        balancer.daemon = balancer.spawn(RINGLB, "run", "-c", balancer.config_path)
        assert balancer.status()["interfaces"]
