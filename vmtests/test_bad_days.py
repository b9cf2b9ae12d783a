"""The daemon mends its surroundings, and says truly whether this balancer can forward."""

import contextlib
import json
import os
import resource
import shutil
import signal
import time
from pathlib import Path

import pytest

from lab import ECHO_PORT, SERVICE, CommandFailed, Pool, ask_tcp, http_get, service, wait_for

WEB1, WEB2 = "10.0.2.21", "10.0.2.22"
PUBLIC = {"metrics": "127.0.0.1:9465", "announce": {"table": 100}, "max_flows": 10000}


@pytest.fixture
def lab(make_lab):
    return make_lab(backends=2)


def echo(lab, **keys):
    return [service("echo", ECHO_PORT, lab.backends, **keys)]


def announced(balancer):
    return SERVICE[4] in balancer.run("ip", "route", "show", "table", 100, check=False).stdout


def page(balancer, path, address="127.0.0.1"):
    """The status code and the body."""
    with balancer.socket(6 if ":" in address else 4) as client:
        client.connect((address, 9465))
        client.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        with client.makefile() as reader:
            head, _, body = reader.read().partition("\n\n")
    return int(head.split()[1]), body


def state(balancer, address):
    return balancer.backends("echo")[address]["state"]


def fill(folder):
    with contextlib.suppress(OSError), (folder / "ballast").open("wb", buffering=0) as ballast:
        while True:
            ballast.write(bytes(4096))


def test_removed_folders_are_put_back_with_all_that_they_held(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab), **PUBLIC)
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(30)
        balancer.ringlb("backend", "drain", "echo", WEB1)
        before = {path for folder in (balancer.run_dir, balancer.pin_dir) for path in folder.iterdir()}
        shutil.rmtree(balancer.pin_dir)
        shutil.rmtree(balancer.run_dir)
        assert pool.check() == []
        for path in before:
            wait_for(path.exists, str(path))
        assert state(balancer, WEB1) == "draining"
        second = balancer.ringlb("run", "-c", balancer.config_path, check=False)
        assert second.returncode == 1 and "already" in second.stderr
        balancer.daemon.stop(signal.SIGKILL)
        assert pool.check() == []
        balancer.start()
        assert state(balancer, WEB1) == "draining" and pool.check() == []


def test_a_reload_or_a_stop_right_after_the_removal_loses_nothing(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    services = echo(lab, forward="fullnat", address=SERVICE[4])
    balancer.start(services, max_flows=10000)
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(30)
        balancer.configure(services, max_flows=20000)
        shutil.rmtree(balancer.pin_dir)
        balancer.ask("reload")
        balancer.ask("backend drain", service="echo", address=WEB1)
        shutil.rmtree(balancer.pin_dir)
        shutil.rmtree(balancer.run_dir)
        assert balancer.daemon.stop() == 0 and pool.check() == []
        balancer.start()
        assert state(balancer, WEB1) == "draining" and pool.check() == []


@pytest.mark.parametrize("name, damage", [
    ("overrides.json", lambda text: text[:-9]),
    ("overrides.json", lambda text: text.replace("true", "[]")),
    ("announce.json", lambda text: ""),
])
def test_a_damaged_file_is_set_aside_and_the_loss_is_named(lab, name, damage):
    balancer = lab.balancer
    balancer.start(echo(lab), **PUBLIC)
    balancer.ringlb("backend", "drain", "echo", WEB1)
    balancer.daemon.stop()
    path, aside = balancer.run_dir / name, balancer.run_dir / f"{name}.damaged"
    path.write_text(remains := damage(path.read_text()))
    assert f"{name} was damaged" in balancer.start().log()
    assert aside.read_text() == remains
    assert state(balancer, WEB1) == ("up" if name == "overrides.json" else "draining")
    assert "are lost" in balancer.ringlb("status").stdout
    aside.unlink()
    assert "warnings" not in balancer.status()


def test_changes_take_effect_in_a_full_run_folder_and_are_stored_later(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.limit_run_dir()
    balancer.start(echo(lab), **PUBLIC)
    fill(balancer.run_dir)
    for words in (["backend", "drain", "echo", WEB1], ["withdraw"], ["block", "203.0.113.9"]):
        assert "No space left" in balancer.ringlb(*words).stderr
    assert {ask_tcp(lab.client, SERVICE[4]) for _ in range(20)} == {"web2"}
    assert not announced(balancer) and len(balancer.status()["warnings"]) == 3
    (balancer.run_dir / "ballast").unlink()
    wait_for(lambda: "warnings" not in balancer.status(), "the files to be written")
    balancer.daemon.stop(signal.SIGKILL)
    balancer.start()
    status = balancer.status()
    assert (state(balancer, WEB1), status["withdrawn"], status["blocks"]) == ("draining", True, 1)


def test_the_listener_waits_for_an_address_in_duplicate_detection(lab):
    balancer = lab.balancer
    balancer.sysctl({"net.ipv6.conf.eth0.accept_dad": 1, "net.ipv6.conf.eth0.dad_transmits": 100})
    balancer.ip("address add 2001:db8:2::99/64 dev eth0")
    balancer.start(echo(lab), metrics="[2001:db8:2::99]:9465", max_flows=10000)
    assert "2001:db8:2::99" in balancer.status()["warnings"][0]
    balancer.ip("address del 2001:db8:2::99/64 dev eth0", "address add 2001:db8:2::99/64 dev eth0 nodad")
    wait_for(lambda: "warnings" not in balancer.status(), "the listener")
    assert page(balancer, "/healthz", "2001:db8:2::99") == (200, "ok\n")


def test_a_reload_says_what_has_changed_and_no_secret(lab):
    balancer = lab.balancer
    other = service("other", 9, lab.backends)
    daemon = balancer.start([*echo(lab), other], max_flows=10000)
    assert balancer.ringlb("reload").stdout == ""
    cut = {**echo(lab)[0], "backends": [{"address": WEB1, "weight": 3}, "10.0.2.2"], "slow_start": "1s"}
    balancer.configure([{**other, "name": "new"}, cut], max_flows=10000, hash_key="swordfish")
    lines = balancer.ringlb("reload").stdout.splitlines()
    assert lines == ["service other removed", f"service echo: backend {WEB2} removed",
                     "`hash_key` changed", "service new added", "service echo: `slow_start` changed",
                     "service echo: backend 10.0.2.2 added",
                     f"service echo: backend {WEB1} has weight 3, not 1"]
    assert all(line in daemon.log() for line in lines) and "swordfish" not in daemon.log()


@pytest.mark.parametrize("attached, reason", [("front", "front has no carrier"),
                                              ("eth0", "eth0 has no carrier")])
def test_a_balancer_without_a_link_is_withdrawn_and_says_why(lab, attached, reason):
    balancer = lab.balancer
    balancer.ip("link add front up type veth peer name wire", "link set wire up")
    daemon = balancer.start(echo(lab), interfaces=[attached], **PUBLIC)
    wait_for(lambda: announced(balancer), "the route")
    host, cable = (balancer, "wire") if attached == "front" else (lab.router, "lb1")
    host.ip(f"link set {cable} down")
    wait_for(lambda: not announced(balancer), "the withdrawal")
    assert page(balancer, "/healthz") == (503, reason + "\n")
    assert reason in balancer.ringlb("status").stdout and reason in daemon.log()
    assert "\nringlb_ready 0\n" in page(balancer, "/metrics")[1]
    host.ip(f"link set {cable} up")
    wait_for(lambda: announced(balancer), "the route")
    assert page(balancer, "/healthz")[0] == 200


def test_a_balancer_that_reaches_no_backend_is_withdrawn(lab):
    balancer = lab.balancer
    balancer.ip("link add front up type veth peer name wire", "link set wire up")
    balancer.start(echo(lab), interfaces=["front"], **PUBLIC)
    wait_for(lambda: announced(balancer), "the route")
    lab.router.ip("link set lb1 down")
    wait_for(lambda: not announced(balancer), "the withdrawal")
    code, reason = page(balancer, "/healthz")
    assert code == 503 and "can be reached" in reason


def test_a_balancer_that_spreads_over_failed_backends_stays_announced(lab):
    balancer = lab.balancer
    check = {"type": "tcp", "interval": "50ms", "fall": 1}
    balancer.start(echo(lab, health=check, all_down="spread"), **PUBLIC)
    wait_for(lambda: all(b["reason"] for b in balancer.backends("echo").values()), "the verdicts")
    assert announced(balancer) and page(balancer, "/healthz")[0] == 200
    assert 'ringlb_service_healthy_backends{service="echo"} 0\n' in page(balancer, "/metrics")[1]


def test_running_out_of_descriptors_withdraws_nothing_and_does_not_spin(lab):
    balancer = lab.balancer
    daemon = balancer.start(echo(lab), **PUBLIC)
    pid = daemon.process.pid

    def cpu_seconds():
        fields = Path(f"/proc/{pid}/stat").read_text().split()
        return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")

    resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, 256))
    with balancer.connect() as waiting, balancer.socket(4) as scraper:
        waiting.sendall(b'{"command": "status"}\n')
        scraper.connect(("127.0.0.1", 9465))
        before = cpu_seconds()
        time.sleep(2.5)
        assert cpu_seconds() - before < 0.5 and announced(balancer)
        assert len(daemon.log()) < 10000 and "gone" not in daemon.log()
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (256, 256))
        with waiting.makefile() as reader:
            assert json.loads(reader.readline())["ready"]
    assert http_get(balancer, "127.0.0.1", 9465, "/healthz") == "ok"


def test_a_repeated_error_is_logged_a_few_times(lab):
    balancer = lab.balancer
    daemon = balancer.start(echo(lab), max_flows=10000)
    balancer.config_path.write_text("services: 7\n")
    for _ in range(50):
        with pytest.raises(CommandFailed):
            balancer.ask("reload")
    assert daemon.log().count("running configuration kept") <= 21
