"""`table`, `lookup` and `plan` against a running daemon and real traffic."""

import json

from lab import ECHO_PORT, FAMILIES, SERVICE, ask_tcp, service, wait_for


def planned(balancer):
    (plan,) = balancer.ringlb_json("plan", "--running", balancer.config_path)["services"]
    return plan


def slots_after(plan):
    return {backend["address"]: backend["slots_after"] for backend in plan["backends"]}


def slots(balancer):
    return {address: backend["slots"] for address, backend in balancer.backends("echo").items()}


def test_lookup_names_the_backend_that_answers(echo_lab):
    lab, balancer, ports = echo_lab, echo_lab.balancer, range(20000, 20030)
    balancer.start([service("echo", ECHO_PORT, lab.backends)], hash_key="a secret")
    on_file = ["-c", balancer.config_path, "echo"]
    assert balancer.ringlb_json("table", *on_file)["digest"] == balancer.status()["services"][0]["digest"]
    names = {backend.address[4]: backend.name for backend in lab.backends}
    for family in FAMILIES:
        client = lab.client.address[4] if family == 4 else f"[{lab.client.address[6]}]"
        done = balancer.ringlb("lookup", *on_file, "--json", *(f"--client={client}:{p}" for p in ports))
        assert [ask_tcp(lab.client, SERVICE[family], source_port=port) for port in ports] == [
            names[json.loads(line)["backends"][0]] for line in done.stdout.splitlines()]


def test_plan_foretells_a_reload_with_a_backend_down(lab):
    balancer, (first, silent, last) = lab.balancer, lab.backends
    first.start_echo()
    last.start_echo()
    health = {"type": "tcp", "interval": "50ms", "fall": 1, "rise": 1}
    balancer.start([service("echo", ECHO_PORT, [first, silent], health=health)])
    wait_for(lambda: slots(balancer) == {first.address[4]: 65537, silent.address[4]: 0}, "verdicts")
    assert planned(balancer)["moved_slots"] == 0

    balancer.configure([service("echo", ECHO_PORT, lab.backends, health=health)])
    plan = planned(balancer)
    assert plan["notes"] == []
    assert {(r["from"], r["to"]) for r in plan["ranges"]} == {(first.address[4], last.address[4])}
    balancer.ringlb("reload")
    wait_for(lambda: slots(balancer) == slots_after(plan), "the planned table")


def test_plan_keeps_runtime_changes_as_a_reload_does(lab):
    balancer = lab.balancer
    balancer.start([service("echo", ECHO_PORT, lab.backends[:2])])
    balancer.ringlb("backend", "weight", "echo", lab.backends[0].address[4], 6)
    assert planned(balancer)["moved_slots"] == 0
    balancer.configure([service("echo", ECHO_PORT, lab.backends)])
    foretold = slots_after(planned(balancer))
    done = balancer.ringlb("plan", "--running", balancer.config_path, "--max-move=5%", check=False)
    assert (done.returncode, "backend reset" in done.stderr) == (1, True)
    balancer.ringlb("reload")
    assert slots(balancer) == foretold
    assert sorted(foretold.values()) == [8192, 8192, 49153]


def test_plan_needs_a_daemon_to_compare_with(lab):
    lab.balancer.configure([service("echo", ECHO_PORT, lab.backends)])
    done = lab.balancer.ringlb("plan", "--running", lab.balancer.config_path, check=False)
    assert done.returncode == 1
    assert "ringlb run" in done.stderr
