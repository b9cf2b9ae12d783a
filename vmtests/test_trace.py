"""`trace` on live traffic."""

import json
import signal
import socket
import struct
import time

import pytest

from lab import ECHO_PORT, RINGLB, SERVICE, Pool, ask_udp, service, wait_for
from nat_site import NatSite


@pytest.fixture(scope="module")
def site(make_module_lab):
    lab = make_module_lab(backends=2)
    lab.serve_echo()
    lab.balancer.start([service("echo", ECHO_PORT, lab.backends, protocol=["tcp", "udp"]),
                        service("sink", 9, lab.backends, protocol="udp", tracking="never"),
                        service('em"pty', 11, [], protocol="udp"),
                        {**service("lost", 13, [], protocol="udp"), "backends": ["10.0.2.99"]}])
    return lab


def trace(site, *words):
    tracer = site.balancer.spawn(RINGLB, "trace", *words)
    tracer.wait_for_log("Tracing")
    return tracer


def events(tracer):
    assert tracer.stop(signal.SIGINT) == 0
    return [json.loads(line) for line in tracer.log().splitlines() if line.startswith("{")]


def send(site, port, count=1, family=4, source_port=0, size=10, to=SERVICE):
    """Returns once the balancer has seen them all."""
    with site.client.socket(family, socket.SOCK_DGRAM) as sender:
        sender.bind(("", source_port))
        for sent in range(count):
            sender.sendto(bytes(size), (to[family], port))
            if sent % 50 == 49:
                time.sleep(0.001)
    site.client.run("busybox", "ping", "-c", 1, site.balancer.address[family])


@pytest.mark.parametrize("family, endpoint", [(4, "10.0.1.2:5001"), (6, "[2001:db8:1::2]:5001")])
def test_a_clients_packet_is_explained_as_lookup_and_the_backend_say(site, family, endpoint):
    tracer = trace(site, "--json", "--client", endpoint)
    send(site, 9, source_port=5002, family=family)
    send(site, 9, source_port=5001, family=10 - family)
    answered = ask_udp(site.client, SERVICE[family], source_port=5001)
    (event,) = events(tracer)
    (backend,) = (b.address[4] for b in site.backends if b.name == answered)
    lookup = site.balancer.ringlb_json("lookup", "-c", site.balancer.config_path, "echo",
                                       "--client", endpoint)
    assert abs(event.pop("time_us") / 1e6 - time.time()) < 60
    assert event == {
        "size": 43 if family == 4 else 63, "protocol": "udp", "client": site.client.address[family],
        "client_port": 5001, "destination": SERVICE[family], "port": ECHO_PORT,
        "verdict": "forwarded", "reason": None, "service": "echo", "slot": lookup["slot"],
        "owner": backend, "backend": backend, "watched": False, "tracked": True, "choice": "new"}


def test_a_drained_backends_connection_is_shown_as_tracked(site):
    with Pool(site.client, SERVICE[4]) as pool:
        (connection,) = pool.open(1)
        (backend,) = (b.address[4] for b in site.backends if b.name == connection.backend)
        tracer = trace(site, "--client", f"10.0.1.2:{connection.port}")
        assert pool.check() == []
        site.balancer.ringlb("backend", "drain", "echo", backend)
        assert pool.check() == pool.check() == []
        site.balancer.ringlb("backend", "reset")
        assert tracer.stop() == 0
    lines = [line for line in tracer.log().splitlines() if " > 192.0.2.10:7 " in line]
    assert all(f"forwarded to {backend} " in line for line in lines)
    assert lines[0].endswith(f"owner {backend}, untracked")
    assert any(line.endswith("on record") and f"owner {backend}" not in line for line in lines)


def test_filters(site):
    def seen(*words):
        tracer = trace(site, "--json", *words)
        send(site, 9)
        send(site, 11)
        send(site, 12, to=site.balancer.address)
        return [(e["port"], e["verdict"], e["reason"], e["service"]) for e in events(tracer)
                if e["protocol"] == "udp"]

    forwarded, dropped = (9, "forwarded", None, "sink"), (11, "dropped", "no_backend", 'em"pty')
    assert seen() == seen("--client", "10.0.0.0/23") == [forwarded, dropped]
    assert seen("--client", "10.0.0.0/24") == []
    assert seen("--service", "sink") == [forwarded]
    assert seen("--drops") == [dropped]
    assert seen("--all") == [forwarded, dropped, (0, "passed", None, None)]


def test_a_flood_is_sampled_and_hides_no_drop(site):
    def forwarded():
        return sum(backend["packets"] for backend in site.balancer.backends("sink").values())

    before, started = forwarded(), time.monotonic()
    tracer = trace(site, "--json", "--rate", 5)
    send(site, 9, count=5000)
    shown = len(events(tracer))
    cpus = int(site.balancer.run("nproc", "--all").stdout)
    assert 0 < shown <= cpus * (20 + 5 * (time.monotonic() - started))
    assert forwarded() - before == 5000

    tracer = trace(site, "--json", "--rate", 1, "--drops")
    send(site, 9, count=1000)
    send(site, 11)
    send(site, 13)
    assert [event["reason"] for event in events(tracer)] == ["no_backend", "no_next_hop"]


def test_the_pcap_holds_the_frames_as_they_arrived(site):
    path = site.balancer.folder / "trace.pcap"
    tracer = trace(site, "--count", 2, "-w", path)
    send(site, 9, source_port=5003, size=1000, count=3)
    assert tracer.wait() == 0
    assert struct.unpack_from("<II", path.read_bytes(), 32) == (256, 1042)
    lines = site.balancer.run("tcpdump", "-Z", "root", "-nr", path).stdout.splitlines()
    assert [line.partition(" ")[2] for line in lines] == [
        "IP 10.0.1.2.5003 > 192.0.2.10.9: UDP, length 1000"] * 2


def test_one_at_a_time_and_a_killed_one_expires(site):
    tracer = trace(site)
    refused = site.balancer.ringlb("trace", "-d", 1, check=False)
    assert refused.returncode == 1 and "another" in refused.stderr
    tracer.stop(signal.SIGKILL)
    wait_for(lambda: not site.balancer.ringlb("trace", "-d", 1, check=False).returncode, "expiry")


def test_failures_name_their_cause(site):
    kept = site.balancer.write("kept.pcap", "earlier")
    for words, cause in [(["--service", "nope", "-w", kept], 'no service "nope"'),
                         (["-w", "/nowhere/x.pcap"], "/nowhere/x.pcap"),
                         (["-w", "/dev/full"], "No space left"),
                         (["--pin-dir", site.balancer.folder / "none"], "no balancer is pinned")]:
        done = site.balancer.ringlb("trace", *words, check=False)
        assert done.returncode == 1 and cause in done.stderr
    assert kept.read_text() == "earlier"


def test_both_directions_of_one_nat_client_are_shown_and_no_others(make_lab):
    site = NatSite(make_lab(backends=0), backends=1)
    site.start_echo()
    site.start(site.services("nat", ECHO_PORT))
    ports = (5001, 5002)
    for port in 3 * ports:
        ask_udp(site.client, SERVICE[4], source_port=port)
    tracer = trace(site, "--json", "--client", f"{site.client.address[4]}:5001")
    for port in 2 * ports:
        ask_udp(site.client, SERVICE[4], source_port=port)
    assert [(event["verdict"], event["client_port"]) for event in events(tracer)] == 2 * [
        ("forwarded", 5001), ("returned", 5001)]
