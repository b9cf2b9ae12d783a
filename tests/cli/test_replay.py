"""`replay`, on the project's own recording and on small made-up ones."""

import contextlib
import csv
import fcntl
import gzip
import ipaddress
import json
import os
import pty
import random
import re
import shutil
import signal
import struct
import subprocess
import termios
import time
from collections import defaultdict
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SITE, SITE_CONFIG = ROOT / "tests/data/replay/site.pcap.gz", ROOT / "tests/data/replay/site.yaml"
PUBLIC = Path(os.environ.get("RINGLB_CAPTURES", ROOT.parent / "shared/captures"))
OUTCOMES = ("forwarded", "replied", "passed", "dropped", "skipped")
A, B, C = "10.0.2.21", "10.0.2.22", "10.0.2.23"
SYN, ACK, UDP = 0x02, 0x10, None
START = 1700000000
PORTS = range(1000, 1060)

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="loading the program needs root")


def packet(port, flags=ACK, client=0xC6336407):
    """From a port of the client to 192.0.2.10:80."""
    rest = struct.pack("!HH", 8, 0) if flags is UDP else struct.pack("!8xBB6x", 0x50, flags)
    return struct.pack("!12xH2BH4x2B2x2I2H", 0x0800, 0x45, 0, 24 + len(rest), 64,
                       17 if flags is UDP else 6, client, 0xC000020A, port, 80) + rest


def record(seconds, frame):
    return struct.pack("=4I", *divmod(round((START + seconds) * 10**6), 10**6), len(frame),
                       len(frame)) + frame


def pcap(timed_frames=(), link_type=1):
    return (struct.pack("=I2H8x2I", 0xA1B2C3D4, 2, 4, 65535, link_type)
            + b"".join(record(*each) for each in timed_frames))


def read_pcap(data):
    """(microseconds, frame) for each record of a file in the host's byte order."""
    assert struct.unpack_from("=I16xI", data) == (0xA1B2C3D4, 1)
    at, records = 24, []
    while at < len(data):
        seconds, micro, size, length = struct.unpack_from("=4I", data, at)
        assert size == length <= len(data) - at - 16
        records.append((seconds * 10**6 + micro, data[at + 16:at + 16 + size]))
        at += 16 + size
    return records


def rounds(*timed_flags):
    """In each round, every port sends one packet."""
    return [(seconds, packet(port, flags)) for seconds, flags in timed_flags for port in PORTS]


def backend_of(frame):
    """Of a frame in IP in IP over IPv4."""
    return str(ipaddress.ip_address(frame[30:34]))


@pytest.fixture
def config(tmp_path):
    def write(name, backends=(A, B, C), **keys):
        service = {"name": "web", "address": "192.0.2.10", "port": 80, "protocol": ["tcp", "udp"],
                   "backends": list(backends), **keys}
        (tmp_path / name).write_text(json.dumps({"max_flows": 10000, "services": [service]}))
        return name

    return write


@pytest.fixture
def replay(ringlb, tmp_path):
    """Returns the report, with the frames written under "sent"."""
    def run(config_path, capture, *more):
        if isinstance(capture, list):
            (tmp_path / "in.pcap").write_bytes(pcap(capture))
            capture = "in.pcap"
        report = ringlb.json("replay", "-c", config_path, capture, "-w", "out.pcap", *more)
        report["sent"] = read_pcap((tmp_path / "out.pcap").read_bytes())
        assert sum(report[outcome] for outcome in OUTCOMES) == report["packets"]
        assert sum(report["drops"].values()) == report["dropped"]
        assert len(report["sent"]) == report["forwarded"] + report["replied"]
        return report

    return run


@contextlib.contextmanager
def started(ringlb, *arguments, **streams):
    with subprocess.Popen([ringlb.path, "replay", *map(str, arguments)], cwd=ringlb.folder,
                          env=ringlb.env, **{"stdin": subprocess.PIPE, "stdout": subprocess.PIPE,
                                             "stderr": subprocess.PIPE, **streams}) as process:
        try:
            yield process
        finally:
            process.kill()


def test_recording_of_real_traffic(replay, tmp_path):
    report = replay(SITE_CONFIG, SITE)
    addresses = [ipaddress.ip_address(a).packed for a in ("192.0.2.10", "2001:db8:ffff::10")]
    recorded = read_pcap(gzip.decompress(SITE.read_bytes()))
    # Less two pings and two SYNs to port 22.
    ours = [(at, f[14:]) for at, f in recorded
            if addresses[0] == f[30:34] or addresses[1] == f[38:54]]
    tunnelled = [(at, frame[34:]) for at, frame in report["sent"] if frame[23] in (4, 41)]
    assert (report["packets"], report["forwarded"]) == (len(recorded), len(ours) - 4)
    assert tunnelled == [each for each in ours if each in set(tunnelled)]
    assert report["replies"] == {"ping": 2}
    assert [(s["name"], s["flows"]) for s in report["services"]] == [("web", 66), ("echo", 16)]
    for address in (A, B, C):
        sizes = [len(f) - 34 for _, f in report["sent"]
                 if f[23] in (4, 41) and backend_of(f) == address]
        counted = [b for s in report["services"] for b in s["backends"] if b["address"] == address]
        assert sum(b["packets"] for b in counted) == len(sizes)
        assert sum(b["bytes"] for b in counted) == sum(sizes)
    assert not (tmp_path / "run").exists() and not (tmp_path / "pins").exists()


@pytest.mark.skipif(not shutil.which("editcap"), reason="needs Wireshark's editcap")
@pytest.mark.parametrize("options", ["-F pcapng", "-F nsecpcap", "-F modpcap", "-s 128",
                                     "-C 14 -L -T rawip"])
def test_wiresharks_conversions_give_the_same_counts(replay, tmp_path, options):
    subprocess.run(["editcap", *options.split(), SITE, tmp_path / "converted"], check=True)
    report = replay(SITE_CONFIG, "converted")
    assert report["services"] == replay(SITE_CONFIG, SITE)["services"]
    assert bool(report["padded"]) == (options == "-s 128")


def public_rows():
    if not PUBLIC.exists():
        return [pytest.param(None, marks=pytest.mark.skip("set RINGLB_CAPTURES to the recordings"))]
    rows = csv.DictReader((PUBLIC / "index.tsv").read_text().splitlines(), delimiter="\t")
    return [pytest.param(row, id=f"{row['file']}-{row['port']}") for row in rows]


def client_end(ip):
    """The source address and port, of a packet with no extension header that has ports."""
    if ip[0] >> 4 == 6:
        return ip[8:24] + ip[40:42] if ip[6] in (6, 17) else None
    return None if ip[6] & 0x1F or ip[7] else ip[12:16] + ip[(ip[0] & 15) * 4:][:2]


@pytest.mark.parametrize("row", public_rows())
def test_public_recordings(replay, config, row):
    keys = {key: row[key] for key in ("address", "port", "protocol")}
    report = replay(config("a.yaml", **keys), PUBLIC / row["file"])
    assert (report["forwarded"], report["moved_flows"]) == (int(row["forwarded"]), 0)
    backends = defaultdict(set)
    for _, frame in report["sent"]:
        backends[client_end(frame[34:])].add(backend_of(frame))
    assert all(len(reached) == 1 for end, reached in backends.items() if end)


def test_text_report_has_the_same_counts(ringlb, config, replay):
    change = f"--change=61:{config('b.yaml', [])}"
    report = replay(config("a.yaml"), rounds((0, SYN), (1, ACK)), change)
    lines = ringlb("replay", "-c", "a.yaml", "in.pcap", change).stdout.splitlines()
    words = [line.split() for line in lines]
    assert ["packets", "120"] in words and ["dropped", "60", "no_backend", "60"] in words
    assert "web: 60 flows, 60 packets forwarded, 60 dropped, 60 flows moved" in lines
    assert lines[-1] == "b.yaml, before packet 61: moves 60 of 60 open flows"
    for backend in report["services"][0]["backends"]:
        assert [*map(str, backend.values()), f"{backend['packets'] / 0.6:.1f}%"] in words


def really_moved(report):
    backends = defaultdict(set)
    for _, frame in report["sent"]:
        backends[client_end(frame[34:])].add(backend_of(frame))
    return sum(len(reached) > 1 for reached in backends.values())


@pytest.mark.parametrize("flags, keys, pause, after, moves", [
    (ACK, {}, 1, [A, B, C, "10.0.2.24"], False),
    (ACK, {}, 1, [A, B, {"address": C, "state": "drain"}], False),
    (ACK, {}, 14 * 60, [A, {"address": B, "weight": 9}, C], False),
    (ACK, {}, 40 * 60, [A, {"address": B, "weight": 9}, C], True),
    (ACK, {}, 1, [A, B], True),
    (ACK, {"tracking": "never"}, 1, [A, B, C, "10.0.2.24"], True),
    (UDP, {}, 20, [A, B, C, "10.0.2.24"], False),
    (UDP, {}, 20, [A, B], True),
])
def test_change_reports_the_flows_that_it_moves(replay, config, flags, keys, pause, after, moves):
    # The change comes with a packet of another client, and the flows then stay silent.
    frames = [*rounds((0, flags)), (1, packet(1, flags, client=1 << 24)),
              *rounds((1 + pause, flags))]
    report = replay(config("a.yaml", **keys), frames,
                    f"--change=61:{config('b.yaml', after, **keys)}")
    assert report["changes"] == [{"packet": 61, "file": "b.yaml", "applied": True, "open_flows": 60,
                                  "moved_flows": really_moved(report)}]
    assert report["moved_flows"] == report["services"][0]["moved_flows"] == really_moved(report)
    assert bool(report["moved_flows"]) == moves


@pytest.mark.parametrize("frames", [rounds((0, ACK), (1, SYN)), rounds((0, UDP), (120, UDP))],
                         ids=["a new SYN", "UDP after a pause"])
def test_new_flow_on_a_used_port_has_not_moved(replay, config, frames):
    report = replay(config("a.yaml", [A]), frames, f"--change=61:{config('b.yaml', [B])}")
    assert really_moved(report) == 60
    assert (report["flows"], report["moved_flows"]) == (120, 0)
    assert report["changes"][0]["open_flows"] == 0


@pytest.mark.parametrize("keys, moved", [({"address": "192.0.2.11"}, 60), ({"port": 81}, 60),
                                         ({"name": "www"}, 0)])
def test_flow_that_loses_its_service_has_moved(replay, tmp_path, config, keys, moved):
    renamed = json.loads((tmp_path / config("b.yaml")).read_text())
    renamed["services"][0].update(keys)
    (tmp_path / "b.yaml").write_text(json.dumps(renamed))
    report = replay(config("a.yaml"), rounds((0, ACK), (1, ACK)), "--change=61:b.yaml")
    assert (report["flows"], report["passed"], report["moved_flows"]) == (60, moved, moved)
    assert all(service["flows"] == 60 for service in report["services"])


def test_changes_apply_just_before_their_packet_and_in_the_order_given(replay, config):
    a, b, c = (config(f"{address}.yaml", [address]) for address in (A, B, C))
    changes = [f"5:{b}", f"3:{a}", f"3:{c}", f"1:{b}", f"6:{a}"]
    report = replay(a, [(0, packet(1))] * 5, *(f"--change={change}" for change in changes))
    assert [backend_of(frame) for _, frame in report["sent"]] == [B, B, C, C, B]
    assert [(c["packet"], c["applied"], c["moved_flows"]) for c in report["changes"]] == [
        (1, True, 0), (3, True, 0), (3, True, 1), (5, True, 1), (6, False, 0)]
    assert report["moved_flows"] == 1


def test_random_additions_drains_and_weights_move_no_flow(replay, config):
    chance, frames, changes = random.Random(3), [], []
    for step in range(12):
        backends = [{"address": f"10.0.2.{21 + i}", "weight": chance.randint(1, 5),
                     "state": "drain" if i and chance.random() < 0.3 else "enabled"}
                    for i in range(3 + step // 3)]
        changes.append(f"--change={len(frames) + 1}:{config(f'{step}.yaml', backends)}")
        frames += [(60 * step, packet(1000 + 20 * step + i, SYN)) for i in range(20)]
        frames += [(60 * step, packet(port)) for port in range(1000, 1020 + 20 * step)
                   if port >= 1000 + 20 * step or chance.random() < 0.4]
    report = replay("0.yaml", frames, *changes)
    assert (report["flows"], report["moved_flows"], really_moved(report)) == (240, 0, 0)
    assert all(change["open_flows"] for change in report["changes"][1:])


def test_slow_start_runs_on_the_recordings_clock(replay, config):
    before, after = (config(name, backends, slow_start="1h", tracking="never")
                     for name, backends in [("a.yaml", [A]), ("b.yaml", [A, B])])
    sent = replay(before, rounds((0, SYN), (1, SYN), (1800, SYN), (7200, SYN)),
                  f"--change=61:{after}")["sent"]
    none, first, half, whole = (sum(backend_of(frame) == B for _, frame in sent[at:at + 60])
                                for at in range(0, 240, 60))
    assert none == 0 and first < half < whole


def test_truncated_recording_gives_a_warning_and_damage_a_failure(ringlb, config, tmp_path):
    whole = pcap(rounds((0, SYN)))
    for tail, status, text in [(record(1, packet(1))[:-1], 0, "warning: in.pcap: is truncated"),
                               (b"\xff" * 16, 1, "in.pcap: damaged at byte 4224, after packet 60")]:
        (tmp_path / "in.pcap").write_bytes(whole + tail)
        done = ringlb("replay", "-c", config("a.yaml"), "in.pcap", "--json", "-w", "out",
                      status=status)
        report = json.loads(done.stdout)
        assert (report["forwarded"], report["complete"]) == (60, False)
        assert text in done.stderr and len(read_pcap((tmp_path / "out").read_bytes())) == 60


def test_warnings_say_why_nothing_happened(ringlb, config, tmp_path):
    (tmp_path / "in.pcap").write_bytes(pcap([(0, packet(1))]) + pcap([(0, b"radio")], 127))
    done = ringlb("replay", "-c", config("a.yaml", port=81), "in.pcap", "--change=3:a.yaml",
                  "--json")
    assert json.loads(done.stdout)["skips"] == {"unknown_link_type": 1}
    for text in ("unknown link type, such as 127", "no packet is for a service",
                 "a.yaml was not applied"):
        assert text in done.stderr


@pytest.mark.parametrize("arguments, status, text", [
    ("missing.pcap", 1, "missing.pcap: cannot open: No such file"),
    (".", 1, ".: cannot read: Is a directory"),
    ("a.yaml", 1, "a.yaml: is JSON text"),
    ("-", 1, "standard input: is empty"),
    ("in.pcap --change 5:bad.yaml", 1, "bad.yaml:1:"),
    ("in.pcap --change 5:missing.yaml", 1, "missing.yaml"),
    ("in.pcap --change a.yaml", 2, "is not N:FILE"),
    ("in.pcap --change 5:", 2, "is not N:FILE"),
    ("in.pcap --change 0:a.yaml", 2, "from 1 to"),
    ("in.pcap --change x:a.yaml", 2, '"x" is not a number'),
    ("in.pcap -w ./in.pcap", 2, "would overwrite an input"),
    ("in.pcap -w a.yaml", 2, "would overwrite an input"),
    ("in.pcap -w b.yaml --change 1:b.yaml", 2, "would overwrite an input"),
    ("in.pcap -w - --json", 2, "both need standard output"),
    ("in.pcap -w no/folder", 1, "no/folder: cannot write"),
    ("in.pcap -w /dev/full", 1, "/dev/full: cannot write: No space left"),
])
def test_mistake_is_named_and_loses_no_file(ringlb, config, tmp_path, arguments, status, text):
    config("a.yaml"), config("b.yaml"), config("bad.yaml", port=70000)
    (tmp_path / "in.pcap").write_bytes(pcap([(0, packet(1))]))
    (tmp_path / "out").write_text("earlier results")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = ringlb("replay", "-c", "a.yaml", "-w", "out", *arguments.split(), status=status)
    assert text in done.stderr
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_file_name_that_is_not_utf8_still_gives_json(replay, config):
    report = replay(config("a.yaml"), [(0, packet(1))], "--change=1:" + config('"\udce9:.yaml'))
    assert report["changes"][0]["file"] == '"?:.yaml'


def test_live_pipe_flows_through_and_an_interrupt_gives_the_results_so_far(ringlb, config):
    with started(ringlb, "-c", config("a.yaml"), "-", "-w", "-") as process:
        process.stdin.write(pcap([(0, packet(1))]))
        process.stdin.flush()
        ((_, frame),) = read_pcap(process.stdout.read(24 + 16 + 20 + len(packet(1))))
        assert frame[34:] == packet(1)[14:]
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 1
        errors = process.stderr.read().decode()
    assert "1 packet forwarded" in errors and "standard input: interrupted" in errors


def peak_memory(process):
    """In kB, once the process has read all that was written to it."""
    process.stdin.flush()
    while fcntl.ioctl(process.stdin, termios.FIONREAD, bytes(4)) != bytes(4):
        assert process.poll() is None
        time.sleep(0.01)
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0])


def test_memory_does_not_grow_with_the_recording(ringlb, config):
    megabyte = record(0, packet(1).ljust(1000, b"\0")) * 1000
    with started(ringlb, "-c", config("a.yaml"), "-", "--json", "-w", os.devnull) as process:
        process.stdin.write(pcap() + megabyte)
        early = peak_memory(process)
        for _ in range(49):
            process.stdin.write(megabyte)
        assert peak_memory(process) - early < 2000
        assert json.loads(process.communicate(timeout=60)[0])["forwarded"] == 50000


def test_progress_shows_only_on_a_terminal(ringlb):
    assert ringlb("replay", "-c", SITE_CONFIG, SITE).stderr == ""
    screen, terminal = pty.openpty()
    with open(screen, "rb", 0) as shown, open(terminal, "wb") as stderr:
        with started(ringlb, "-c", SITE_CONFIG, SITE, stderr=stderr) as process:
            assert b"%" in process.communicate(timeout=60)[0]
        drawn = shown.read(4096)
    assert drawn.startswith(b"\r[#") and b"100%" in drawn


def test_examples_of_the_manual_print_what_it_shows(ringlb):
    ringlb.folder = SITE.parent
    examples = re.findall(r"^# ringlb (.*)\n(?:\.\.\.\n)?([^`]*)",
                          (ROOT / "docs/replay.md").read_text(), re.MULTILINE)
    assert len(examples) == 2
    for command, output in examples:
        assert ringlb(*command.split()).stdout.endswith(output)


def replay_made_up(ringlb, tmp_path, frames, top=None, **keys):
    """The report, and the frames that would be sent."""
    web = {"name": "web", "address": "192.0.2.10", "port": 80, "protocol": ["tcp", "udp"], "backends": [A]}
    (tmp_path / "made.yaml").write_text(json.dumps({"services": [web | keys], **(top or {})}))
    (tmp_path / "made.pcap").write_bytes(pcap(frames))
    done = ringlb("replay", "--json", "-c", tmp_path / "made.yaml", tmp_path / "made.pcap", "-w",
                  tmp_path / "out.pcap")
    return json.loads(done.stdout), [frame for _, frame in read_pcap((tmp_path / "out.pcap").read_bytes())]


def test_guards_are_rehearsed_on_the_recordings_clock(ringlb, tmp_path):
    frames = rounds((0, SYN), (0.1, ACK), (2.01, SYN)) + [(3, packet(1, client=0xCB007109))]
    report, _ = replay_made_up(ringlb, tmp_path, frames, deny="203.0.113.0/24",
                               rate_limit={"new_flows": 5, "burst": 20})
    assert report["drops"] == {"denied": 1, "rate_limit": (60 - 20) + (60 - 10)}


def test_a_packet_that_is_sent_in_pieces_is_written_in_pieces(ringlb, tmp_path):
    big = bytearray(packet(1000) + bytes(1460))
    big[16:18] = struct.pack("!H", 1500)
    report, sent = replay_made_up(ringlb, tmp_path, [(0, bytes(big))], {"mtu": 1500})
    assert report["forwarded"] == 1
    assert len(sent) == 2 and sum(len(frame) - 14 - 20 - 20 for frame in sent) == 1480
