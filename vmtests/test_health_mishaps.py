"""Backends that go on serving keep their connections, whatever happens to their checks."""

import contextlib
import time

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, Pool, ask_tcp, service, wait_for

CHECK_PORT = 9
QUICK = {"interval": "100ms", "timeout": "200ms", "fall": 2, "port": CHECK_PORT}


def echo(lab, health, family=4, **keys):
    if keys.get("forward") == "fullnat":
        keys["address"] = SERVICE[family]
    return [service("echo", ECHO_PORT, lab.backends, family, health=health, table_size=1009, **keys)]


def rows(lab):
    return lab.balancer.ask("status")["services"][0]["backends"]


def wait_for_states(lab, *states):
    wait_for(lambda: tuple(b["state"] for b in rows(lab)) == states, f"the states {states}")


def block(host, match):
    """Replaces the host's firewall with one rule, or with "" removes it."""
    host.run("nft", "flush ruleset; table inet t { chain c { "
                f"type filter hook input priority 0; {match}; }}; }}")


def refuse_checks(backend):
    block(backend, f"tcp dport {CHECK_PORT} reject with tcp reset")


@pytest.fixture(scope="module")
def served(make_module_lab):
    lab = make_module_lab()
    lab.serve_echo()
    for backend in lab.backends:
        backend.start_echo(CHECK_PORT)
    return lab


@pytest.fixture
def lab(served):
    yield served
    served.balancer.daemon.stop()
    served.balancer.ringlb("detach", "eth0")
    for host in [served.balancer, *served.backends]:
        block(host, "")


@contextlib.contextmanager
def connections(lab, health, **keys):
    lab.balancer.start(echo(lab, health, **keys), max_flows=4096)
    wait_for_states(lab, "up", "up", "up")
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(45)
        assert len(pool.spread()) == 3
        yield pool


@pytest.mark.parametrize("via", ["direct", "forward"])
def test_the_balancers_own_link_is_no_verdict(lab, via):
    with connections(lab, {**QUICK, "via": via, "fall": 3}) as pool:
        lab.router.ip("link set lb1 down")
        try:
            wait_for(lambda: all("no carrier" in (b.get("reason") or "") for b in rows(lab)),
                     "the reasons", 10)
            time.sleep(0.8)
            assert [b["state"] for b in rows(lab)] == ["up"] * 3
        finally:
            lab.router.ip("link set lb1 up")
        assert pool.check() == []
        wait_for(lambda: not any(b.get("reason") for b in rows(lab)), "the reasons to go")


@pytest.mark.parametrize("forward", ["ipip", "fullnat"])
def test_a_network_that_fails_for_all_breaks_nothing(lab, forward):
    """Verdicts fall one by one and return one by one, while every client keeps sending."""
    with connections(lab, {**QUICK, "rise": 5}, forward=forward) as pool:
        with pool.chatting(pool.connections):
            # Only the checks are lost, so a flow that moved would be reset at once.
            block(lab.balancer, f"tcp sport {CHECK_PORT} drop")
            wait_for_states(lab, "down", "down", "down")
            block(lab.balancer, "")
            wait_for_states(lab, "up", "up", "up")
        assert pool.check() == []


@pytest.mark.parametrize("all_down", ["drop", "spread"])
def test_the_first_backend_back_does_not_get_the_others_flows(lab, all_down):
    with connections(lab, {**QUICK, "timeout": "1m"}, all_down=all_down) as pool:
        for backend in lab.backends:
            refuse_checks(backend)
        wait_for_states(lab, "down", "down", "down")
        # Their next probes stay under way, so they have not been tried again.
        for backend in lab.backends[1:]:
            block(backend, f"tcp dport {CHECK_PORT} drop")
        block(lab.backends[0], "")
        wait_for_states(lab, "up", "down", "down")
        assert pool.check() == []
        assert {ask_tcp(lab.client, SERVICE[4]) for _ in range(20)} == {"web1"}


def test_after_a_failure_of_all_a_backend_that_is_still_dead_loses_its_flows(lab):
    with connections(lab, QUICK) as pool:
        for backend in lab.backends:
            refuse_checks(backend)
        wait_for_states(lab, "down", "down", "down")
        block(lab.backends[0], "")
        wait_for_states(lab, "up", "down", "down")
        others = {c for c in pool.connections if c.backend != "web1"}
        wait_for(lambda: set(pool.check()) == others, "the others' flows to move")


@pytest.mark.parametrize("failing, all_down", [(1, "drop"), (3, "drop"), (3, "spread")])
def test_on_down_keep_breaks_nothing(lab, failing, all_down):
    with connections(lab, {**QUICK, "on_down": "keep"}, all_down=all_down) as pool:
        for count, backend in enumerate(lab.backends[:failing], 1):
            refuse_checks(backend)
            wait_for_states(lab, *["down"] * count, *["up"] * (3 - count))
            assert pool.check() == []
        if failing == 1:
            assert {ask_tcp(lab.client, SERVICE[4]) for _ in range(40)} == {"web2", "web3"}
        for backend in lab.backends:
            block(backend, "")
            assert pool.check() == []
        wait_for_states(lab, "up", "up", "up")
        assert pool.check() == []


@pytest.mark.parametrize("forward", ["ipip", "fullnat"])
@pytest.mark.parametrize("on_down, seconds", [("move", 0), ("1s", 1)])
def test_flows_move_once_the_time_of_on_down_is_over(lab, on_down, seconds, forward):
    with connections(lab, {**QUICK, "on_down": on_down}, forward=forward) as pool:
        began = time.monotonic()
        block(lab.backends[0], f"tcp dport {CHECK_PORT} drop")
        wait_for(pool.check, "a flow to move")
        assert time.monotonic() - began >= seconds
        own = {c for c in pool.connections if c.backend == "web1"}
        wait_for(lambda: set(pool.check()) == own, "its flows to move, and no other")


def test_a_restart_without_verdicts_moves_no_kept_flow(lab):
    with connections(lab, {**QUICK, "timeout": "1m", "on_down": "keep"}) as pool:
        refuse_checks(lab.backends[0])
        wait_for_states(lab, "down", "up", "up")
        lab.balancer.daemon.stop()
        (lab.balancer.run_dir / "health.json").unlink()
        block(lab.backends[0], f"tcp dport {CHECK_PORT} drop")
        lab.balancer.start()
        assert pool.check() == []


def test_a_full_run_folder_leaves_no_stale_verdict(lab):
    balancer = lab.balancer
    stored = balancer.run_dir / "health.json"
    refuse_checks(lab.backends[0])
    balancer.start(echo(lab, QUICK), max_flows=4096)
    wait_for(lambda: stored.exists() and "refused" in stored.read_text(), "the stored verdict")
    # No new file can be made under this name, as none can on a full disk.
    stored.with_suffix(".json.new").mkdir()
    try:
        block(lab.backends[0], "")
        wait_for_states(lab, "up", "up", "up")
        wait_for(lambda: not stored.exists(), "the stale file to go", 10)
    finally:
        stored.with_suffix(".json.new").rmdir()
    wait_for(stored.exists, "the save to be tried again")
    assert "refused" not in stored.read_text()
    stored.unlink()
    wait_for(stored.exists, "the file to be put back")


@pytest.mark.parametrize("health", [{}, {"type": "ping"}, {"via": "forward"}], ids=str)
def test_no_probe_leaves_from_a_service_address(lab, health):
    balancer = lab.balancer
    balancer.start(echo(lab, {**QUICK, "timeout": "1s", "fall": 1, **health}, 6), max_flows=4096)
    wait_for_states(lab, "up", "up", "up")
    # In the backends' subnet it would win by the longest match; here it wins as the preferred one.
    balancer.ip(f"address add {SERVICE[6]}/128 dev eth0 nodad",
                f"address change {balancer.address[6]}/64 dev eth0 nodad preferred_lft 0")
    try:
        assert SERVICE[6] in balancer.run("ip", "route", "get", lab.backends[0].address[6]).stdout
        time.sleep(1.5)
        assert "is down" not in balancer.daemon.log()
    finally:
        balancer.ip(f"address del {SERVICE[6]}/128 dev eth0",
                    f"address change {balancer.address[6]}/64 dev eth0 nodad")


@pytest.mark.parametrize("via", ["direct", "forward"])
def test_silent_backends_do_not_starve_the_others_probes(lab, via):
    balancer = lab.balancer
    lab.router.ip("route replace blackhole 10.77.0.0/16")
    silent = {**service("silent", 1000, [], table_size=2003, health={"timeout": "1h", "via": via}),
              "backends": [f"10.77.{n // 250}.{1 + n % 250}" for n in range(2000)]}
    balancer.configure([silent, *echo(lab, {**QUICK, "timeout": "2s"})], max_flows=4096)
    balancer.daemon = balancer.spawn("prlimit", "--nofile=1024:1024", RINGLB, "run", "-c",
                                     balancer.config_path)
    balancer.wait_until_ready(balancer.daemon)

    def states():
        return [b["state"] for b in balancer.ask("status", service="echo")["services"][0]["backends"]]

    wait_for(lambda: states() == ["up"] * 3, "the first verdicts", 12)
    refuse_checks(lab.backends[1])
    wait_for(lambda: states() == ["up", "down", "up"], "the dead backend to be found", 12)
    assert "health checks run late" in balancer.daemon.log()
