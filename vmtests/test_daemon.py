"""The daemon as an operator meets it: attaching, reloading, runtime changes and refusals."""

import json
import shutil
import signal

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, ask_tcp, ask_udp, service, wait_for

NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]


def echo(backends, **keys):
    return [service("echo", ECHO_PORT, backends, protocol=["tcp", "udp"], **keys)]


def reached(lab):
    return {ask_tcp(lab.client, SERVICE[4]) for _ in range(80)}


def xdp_program(host, interface="eth0"):
    (link,) = json.loads(host.run("ip", "-json", "link", "show", interface).stdout)
    return link.get("xdp", {}).get("prog", {}).get("id")


def expect_no_forwarding(lab):
    assert xdp_program(lab.balancer) is None
    with pytest.raises(TimeoutError):
        ask_udp(lab.client, SERVICE[4], timeout=0.2)


def expect_failure(done, *phrases):
    assert done.returncode == 1, done
    for phrase in phrases:
        assert phrase in done.stderr


def run_daemon(balancer, *prefix, program=RINGLB):
    return balancer.run(*prefix, program, "run", "-c", balancer.config_path, check=False)


@pytest.fixture
def public_program(lab):
    """A copy that any user can reach."""
    return shutil.copy(RINGLB, lab.folder)


def test_forwarding_outlives_the_daemon_until_detach(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    daemon = balancer.start(echo(lab.backends))
    assert balancer.status()["interfaces"][0]["prog_id"] == xdp_program(balancer)
    assert daemon.stop() == 0
    expect_failure(balancer.ringlb("status", check=False), "ringlb run")
    assert reached(lab) == {"web1", "web2", "web3"}
    balancer.ringlb("detach", "eth0")
    expect_no_forwarding(lab)
    expect_failure(balancer.ringlb("detach", "eth0", check=False), "eth0", "not attached")
    expect_failure(balancer.ringlb("attach", "eth0", check=False), "ringlb run")


def test_attach_and_detach_with_the_daemon(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab.backends), interfaces=[])
    for _ in range(2):
        assert balancer.status()["interfaces"] == []
        expect_no_forwarding(lab)
        balancer.ringlb("attach", "eth0")
        balancer.ringlb("attach", "eth0")
        assert [i["name"] for i in balancer.status()["interfaces"]] == ["eth0"]
        assert len(reached(lab)) == 3
        balancer.ringlb("detach", "eth0")
    expect_failure(balancer.ringlb("attach", "eth9", check=False), "eth9", "no such interface")


def put_eth0_in_a_bridge(balancer):
    """A bridge has no native XDP."""
    balancer.ip("address flush dev eth0", "link add br0 up type bridge", "link set eth0 master br0",
                f"address add {balancer.address[4]}/24 dev br0", "route add default via 10.0.2.1",
                "link show br0")


def test_a_fall_back_to_generic_mode_is_announced_and_forwards(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    put_eth0_in_a_bridge(balancer)
    daemon = balancer.start(echo(lab.backends), interfaces=["br0"])
    assert "br0: falling back to generic" in daemon.log()
    assert balancer.status()["interfaces"][0]["mode"] == "generic"
    assert len(reached(lab)) == 3


def test_a_refused_attach_names_the_cause_and_leaves_nothing_attached(lab):
    balancer = lab.balancer
    balancer.ip("link add br0 type bridge", "link add taken type veth", "tuntap add tun0 mode tun",
                "link add huge mtu 65000 type veth peer name peer mtu 65000")
    balancer.run("ethtool", "-K", "peer", "tx", "off")
    other = ["--run-dir", balancer.folder / "other", "--pin-dir", balancer.pin_dir.with_name("other")]
    balancer.configure(echo(lab.backends), interfaces=["taken"])
    balancer.spawn(RINGLB, "run", "-c", balancer.config_path, *other)
    theirs = wait_for(lambda: xdp_program(balancer, "taken"), "another instance to attach")
    for interface, phrases in {
        "br0": ["driver", "xdp_mode: generic"],
        "huge": ["MTU", "ip link set huge mtu"],
        "taken": [f"program {theirs}", "detach"],
        "tun0": ["not an Ethernet interface"],
        "eth9": ["no such interface"],
    }.items():
        balancer.configure(echo(lab.backends), interfaces=["eth0", interface], xdp_mode="native")
        expect_failure(run_daemon(balancer), f"{interface}: ", *phrases)
        assert xdp_program(balancer) is None, interface
    assert xdp_program(balancer, "taken") == theirs


def test_starts_with_little_locked_memory(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.configure(echo(lab.backends))
    daemon = balancer.spawn("prlimit", "--memlock=65536", "setpriv", "--bounding-set=-sys_resource",
                            RINGLB, "run", "-c", balancer.config_path)
    balancer.wait_until_ready(daemon)
    assert len(reached(lab)) == 3


def test_an_ordinary_user_is_told_the_missing_privilege(lab, public_program):
    lab.balancer.configure(echo(lab.backends))
    expect_failure(run_daemon(lab.balancer, *NOBODY, program=public_program), "CAP_BPF", "root")


def test_only_root_may_use_the_control_socket(lab, public_program):
    balancer = lab.balancer
    balancer.start(echo(lab.backends))
    address = lab.backends[0].address[4]
    for words in (["status"], ["backend", "drain", "echo", address], ["detach", "eth0"]):
        expect_failure(balancer.run(*NOBODY, public_program, *words, check=False), "root")
    assert balancer.backends("echo")[address]["state"] == "up"
    assert xdp_program(balancer)


def test_a_second_daemon_on_either_folder_is_refused(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab.backends))
    before = balancer.status()
    balancer.configure(echo(lab.backends[:1]))
    for folders in ([], ["--run-dir", balancer.folder / "other"],
                    ["--pin-dir", balancer.pin_dir.with_name("other")]):
        expect_failure(balancer.ringlb("run", "-c", balancer.config_path, *folders, check=False),
                       "already")
    assert balancer.status()["interfaces"] == before["interfaces"]
    assert len(reached(lab)) == 3


def test_a_bad_file_changes_nothing_and_a_good_one_is_in_force_at_once(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    daemon = balancer.start(echo(lab.backends))
    before = balancer.status()["services"][0]["digest"], balancer.ringlb("config").stdout

    balancer.configure(echo(lab.backends[:1], forward="pigeon"))
    lines = balancer.config_path.read_text().splitlines()
    (line,) = (number for number, text in enumerate(lines, 1) if "pigeon" in text)
    expect_failure(balancer.ringlb("reload", check=False), f"ringlb.yaml:{line}:", "pigeon", "ipip")
    balancer.configure(echo(lab.backends[:1]), interfaces=["eth0", "eth9"])
    expect_failure(balancer.ringlb("reload", check=False), "eth9")
    balancer.config_path.unlink()
    expect_failure(balancer.ringlb("reload", check=False), "ringlb.yaml")
    balancer.configure(echo(lab.backends[:1], tracking="hounds"))
    daemon.send_signal(signal.SIGHUP)
    daemon.wait_for_log("hounds")
    assert (balancer.status()["services"][0]["digest"], balancer.ringlb("config").stdout) == before
    assert len(reached(lab)) == 3

    balancer.configure(echo(lab.backends[:1]))
    balancer.ringlb("reload")
    assert reached(lab) == {"web1"}
    balancer.configure(echo(lab.backends[1:]))
    daemon.send_signal(signal.SIGHUP)
    wait_for(lambda: len(balancer.backends("echo")) == 2, "SIGHUP to reload")
    assert reached(lab) == {"web2", "web3"}


def test_runtime_changes_outlast_reload_and_restart_until_reset(make_lab):
    lab = make_lab(backends=4)
    lab.serve_echo()
    balancer = lab.balancer
    removed, drained, heavier, added = (backend.address[4] for backend in lab.backends)

    def members():
        return {a: (b["state"], b["weight"]) for a, b in balancer.backends("echo").items()}

    balancer.start(echo(lab.backends[:3]))
    for words in (["add", added], ["remove", removed], ["drain", drained], ["weight", heavier, 2]):
        assert balancer.ringlb("backend", words[0], "echo", *words[1:]).stdout == ""
    changed = {drained: ("draining", 1), heavier: ("up", 2), added: ("up", 1)}
    assert members() == changed
    balancer.ringlb("reload")
    assert members() == changed
    for ending in (signal.SIGTERM, signal.SIGKILL):
        balancer.daemon.stop(ending)
        balancer.start()
        assert members() == changed
        assert reached(lab) == {"web3", "web4"}

    balancer.ringlb("backend", "reset")
    balancer.daemon.stop(signal.SIGKILL)
    balancer.start()
    assert members() == {address: ("up", 1) for address in (removed, drained, heavier)}
    from_file = balancer.ringlb_json("table", "-c", balancer.config_path, "echo")
    assert balancer.status()["services"][0]["digest"] == from_file["digest"]


def test_a_mistaken_runtime_change_is_named_and_not_stored(lab):
    balancer = lab.balancer
    balancer.start(echo(lab.backends))
    before = balancer.ringlb("config").stdout
    expect_failure(balancer.ringlb("backend", "add", "ecko", "10.0.2.99", check=False), "ecko")
    for verb in ("remove", "drain", "enable"):
        expect_failure(balancer.ringlb("backend", verb, "echo", "10.0.2.99", check=False),
                       "10.0.2.99")
    for words in (["add", "echo", "10.0.2"], ["weight", "echo", lab.backends[0].address[4], 65536]):
        assert balancer.ringlb("backend", *words, check=False).returncode == 2
    balancer.daemon.stop()
    balancer.start()
    assert balancer.ringlb("config").stdout == before
