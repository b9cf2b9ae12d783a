"""The daemon as an operator meets it: attaching, reloading, runtime changes and refusals."""

import ctypes
import json
import mmap
import os
import shutil
import signal
import socket
import struct
import time

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, Pool, ask_tcp, ask_udp, service, wait_for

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
    return balancer.run(*prefix, program, "run", "-c", balancer.config_path, check=False,
                        timeout=30)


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
    for mode, tries in (("auto", 1), ("generic", 1), ("auto", 2)):
        balancer.configure(echo(lab.backends), interfaces=["br0"], xdp_mode=mode)
        balancer.ringlb("reload")
        assert daemon.log().count("falling back") == tries
    daemon.stop()
    assert "falling back" not in balancer.start().log()
    assert len(reached(lab)) == 3


def test_a_refused_attach_names_the_cause_and_leaves_nothing_attached(lab):
    balancer = lab.balancer
    balancer.ip("link add br0 type bridge", "link add taken type veth", "tuntap add tun0 mode tun",
                # A veth refuses native XDP if its peer sends on more queues than it receives on.
                "link add narrow numrxqueues 1 numtxqueues 2 type veth "
                "peer name wide numrxqueues 2 numtxqueues 2")
    other = ["--run-dir", balancer.folder / "other", "--pin-dir", balancer.pin_dir.with_name("other")]
    balancer.configure(echo(lab.backends), interfaces=["taken"])
    balancer.spawn(RINGLB, "run", "-c", balancer.config_path, *other)
    theirs = wait_for(lambda: xdp_program(balancer, "taken"), "another instance to attach")
    for interface, phrases in {
        "br0": ["driver", "xdp_mode: generic"],
        "narrow": ["the driver refused", "xdp_mode: generic"],
        "taken": [f"program {theirs}", "detach"],
        "tun0": ["not an Ethernet interface"],
        "eth9": ["no such interface"],
    }.items():
        balancer.configure(echo(lab.backends), interfaces=["eth0", interface], xdp_mode="native")
        expect_failure(run_daemon(balancer), f"{interface}: ", *phrases)
        assert xdp_program(balancer) is None, interface
        assert list(balancer.pin_dir.glob("*")) == [], interface
    assert xdp_program(balancer, "taken") == theirs


def test_an_interface_that_is_made_again_is_attached_again(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    daemon = balancer.start(echo(lab.backends))
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(30)
        balancer.ip("link delete eth0")
        daemon.wait_for_log("eth0: the interface or its link is gone")
        assert balancer.status()["interfaces"] == []
        lab.plug_in_again(balancer)
        wait_for(lambda: balancer.status()["interfaces"], "the new eth0 to be attached")
        assert len(reached(lab)) == 3
        assert pool.check() == []

        daemon.stop()
        balancer.ip("link delete eth0")
        lab.plug_in_again(balancer)
        balancer.start()
        assert pool.check() == []
    assert len(list(balancer.pin_dir.glob("link_*"))) == 1


def change_layout_version(balancer, step):
    """Returns the new version, which is the second word of the pinned arena."""
    arena = ctypes.CDLL("libbpf.so.1").bpf_obj_get(bytes(balancer.pin_dir / "arena"))
    with mmap.mmap(arena, mmap.PAGESIZE) as header:
        version = struct.unpack_from("I", header, 4)[0] + step
        struct.pack_into("I", header, 4, version)
    os.close(arena)
    return version


def test_pinned_state_of_another_layout_is_refused_and_keeps_forwarding(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start(echo(lab.backends)).stop()
    program = xdp_program(balancer)
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(30)
        version = change_layout_version(balancer, +1)
        balancer.configure(echo(lab.backends[:1]))
        expect_failure(run_daemon(balancer), f"has layout version {version}", "ringlb detach")
        assert xdp_program(balancer) == program
        assert pool.check() == [] and len(reached(lab)) == 3
    balancer.ringlb("detach", "eth0")
    balancer.start()
    assert reached(lab) == {"web1"}


def test_counters_outlast_the_daemon_and_count_while_there_is_none(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start([*echo(lab.backends), service("empty", 9, [], protocol="udp")])

    def send():
        with lab.client.socket(4, socket.SOCK_DGRAM) as client:
            client.sendto(b"?", (SERVICE[4], 9))
        for _ in range(10):
            ask_udp(lab.client, SERVICE[4])

    send()
    balancer.ringlb("backend", "remove", "echo", lab.backends[0].address[4])
    balancer.daemon.stop(signal.SIGKILL)
    send()
    balancer.start()
    status = balancer.status()
    served, empty = status["services"]
    assert (served["packets"], served["bytes"]) == (20, 20 * len(bytes(20 + 8) + b"?"))
    assert (status["forwarded"], status["drops"]["no_backend"], empty["dropped"]) == (20, 2, 2)


def test_a_cold_start_builds_each_table_once_and_from_all_verdicts(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    lab.backends[2].daemons[-1].stop()
    balancer.start(echo(lab.backends, health={"type": "tcp", "fall": 1, "timeout": "10s"},
                        slow_start="1h"))
    status = balancer.status()
    slots = [backend["slots"] for backend in status["services"][0]["backends"]]
    assert slots == pytest.approx([65537 / 2, 65537 / 2, 0], rel=0.05)
    assert (status["table_builds"], status["services"][0]["watched_slots"]) == (1, 0)


@pytest.mark.parametrize("abstract", [False, True])
def test_the_service_manager_hears_of_start_reload_and_stop(lab, abstract):
    balancer = lab.balancer
    name = "@notify" if abstract else str(balancer.folder / "notify")
    with balancer.network():
        manager = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    with manager:
        manager.bind(name.replace("@", "\0"))
        manager.settimeout(30)
        balancer.configure(echo(lab.backends))
        daemon = balancer.spawn("env", f"NOTIFY_SOCKET={name}", RINGLB, "run", "-c",
                                balancer.config_path)
        assert manager.recv(256) == b"READY=1"
        assert balancer.status()["interfaces"]
        for text in (balancer.config_path.read_text(), "not: valid"):
            balancer.config_path.write_text(text)
            asked = time.monotonic_ns() // 1000
            daemon.send_signal(signal.SIGHUP)
            state, stamp = manager.recv(256).split(b"\nMONOTONIC_USEC=")
            assert state == b"RELOADING=1" and int(stamp) >= asked
            assert manager.recv(256) == b"READY=1"
        assert daemon.stop() == 0
        assert manager.recv(256) == b"STOPPING=1"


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


def test_the_log_can_be_json_down_to_the_error_that_ends_it(lab):
    balancer, name = lab.balancer, 'e"cho\\ \u00fc'
    balancer.configure([service(name, ECHO_PORT, lab.backends, health={"type": "tcp"})])
    command = ("run", "--json", "-c", balancer.config_path)
    daemon = balancer.spawn(RINGLB, *command)
    balancer.wait_until_ready(daemon)
    daemon.wait_for_log("refused")
    refusal = json.loads(balancer.ringlb(*command, check=False).stderr)
    assert refusal["level"] == "error" and "already" in refusal["message"]
    assert daemon.stop() == 0
    events = [json.loads(line) for line in daemon.log().splitlines()]
    assert all(list(event) == ["time", "level", "message"] for event in events)
    assert any(name in event["message"] and event["level"] == "warning" for event in events)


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
    balancer.configure([service(f"s{n}", n, lab.backends, table_size=655373) for n in range(1, 999)])
    expect_failure(balancer.ringlb("reload", check=False), "the limit", "table_size")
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
