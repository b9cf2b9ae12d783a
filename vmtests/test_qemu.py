"""ringlb on Debian's own kernels, under QEMU. Each kernel boots once, for all of its tests."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from lab import RINGLB, SERVICE
from qemu.balancer import CONFIG, balancing, configure, status
from qemu.guest import boot, unavailable
from qemu.initramfs import find_tool
from qemu.kernels import PACKAGES, fetch_kernel, run
from qemu.site import ADDRESS, BACKENDS, REQUESTS, site
from qemu.wire import compare, first_difference

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests/data/replay"
PACKET_TESTS = sorted(path.stem for path in ROOT.glob("tests/test_packets*.c"))
# A load verifies the features that are on. So of the newest clang, each BPF object is loaded with
# none of them and with all.
IN_THE_GUEST = [*(f"tests/{name}" for name in PACKET_TESTS),
                *(f"clang-19/tests/test_{name}" for name in ("packets", "packets_together", "agent"))]

on_the_oldest_kernel = pytest.mark.parametrize("guest", list(PACKAGES)[:1], indirect=True)
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="loading BPF on the host needs root")


@pytest.fixture(scope="module")
def programs():
    if reason := unavailable():
        pytest.skip(reason)
    subprocess.run(["make", "-s", f"O={os.path.relpath(RINGLB.parent, ROOT)}", "vm-programs"],
                   cwd=ROOT, check=True)
    return {"/sbin/ringlb": RINGLB, "/sbin/curl": find_tool("curl"),
            **{f"/{name}": RINGLB.parent / name for name in [*IN_THE_GUEST, "tests/test_routes"]}}


@pytest.fixture(scope="module", params=PACKAGES)
def guest(request, programs):
    with boot(fetch_kernel(request.param), programs) as booted:
        assert booted.run("uname -r").startswith(f"{request.param}.")
        yield booted


def expect_all_cases_passed(output):
    print(*re.findall("the verifier followed.*", output))
    assert 0 < output.count("[       OK ]") == output.count("[ RUN      ]")


@pytest.mark.parametrize("name", IN_THE_GUEST)
def test_packet_cases(guest, name):
    expect_all_cases_passed(guest.run(f"/{name} 2>&1"))


@needs_root
@pytest.mark.parametrize("name", PACKET_TESTS)
def test_packet_cases_of_the_newest_clang_on_the_host(programs, name):
    expect_all_cases_passed(run(RINGLB.parent / "clang-19/tests" / name))


@on_the_oldest_kernel
def test_routes_through_vlan_devices(guest):
    expect_all_cases_passed(guest.run("modprobe --all 8021q veth; /tests/test_routes 'vlan*' 2>&1"))


@needs_root
def test_card_sends_what_replay_writes(guest):
    result = compare(guest, RINGLB, DATA / "every-way.yaml", DATA / "site.pcap.gz")
    assert not result.difference, result.difference
    assert result.status["interfaces"][0]["mode"] == "native"
    report = result.report
    assert result.came_out == report["forwarded"] + report["replied"]
    assert report["replies"].keys() == {"ping", "too_big"}
    assert report["passed"] and report["dropped"]
    assert {reason: n for reason, n in result.status["drops"].items() if n} == report["drops"]
    for live, replayed in zip(result.status["services"], report["services"], strict=True):
        assert replayed["packets"] or not replayed["backends"]
        assert ([(b["address"], b["packets"], b["bytes"]) for b in live["backends"]]
                == [(b["address"], b["packets"], b["bytes"]) for b in replayed["backends"]])
    assert bool(result.too_long) == (guest.kernel.series == "6.1")


def test_an_mtu_too_large_for_native_mode_is_named_with_a_remedy_that_works(guest):
    if guest.kernel.series != "6.1":
        pytest.skip("this kernel's virtio-net has native XDP at a jumbo MTU")
    settings = {"interfaces": ["lan0", "lan1"], "max_flows": 10000, "services": []}
    guest.ip("link set lan1 mtu 9000")
    configure(guest, {**settings, "xdp_mode": "native"})
    refused = guest.attempt(f"timeout 120 ringlb run -c {CONFIG}")
    assert refused.status == 1
    for phrase in ("lan1: cannot attach", "MTU (9000)", "`ip link set lan1 mtu 1500`"):
        assert phrase in refused.stderr
    assert "xdp" not in guest.run("ip link show")

    configure(guest, {**settings, "interfaces": []})
    with balancing(guest, "lan1"):
        notice = guest.run("ringlb attach lan1 2>&1")
        assert "lan1: falling back to generic" in notice and "MTU (9000)" in notice
        guest.run("ringlb detach lan1; ip link set lan1 mtu 1500; ringlb attach lan1")
        assert status(guest)["interfaces"][0]["mode"] == "native"


def test_a_changed_missing_or_extra_frame_is_a_difference():
    assert first_difference([b"a", b"b"], [b"a", b"b"]) is None
    for received in ([b"a", b"c"], [b"a"]):
        assert first_difference([b"a", b"b"], received).startswith("frame 2 differs")
    assert "replay: nothing" in first_difference([], [b"a"])


RECEIVERS = {
    "ip6tnl": (["address", "ip6tnl"], 6, {}),
    "fou": (["address", "ipip", "sit", "fou"], 4, {"forward": "gue", "second_chance": True}),
    "fou6": (["address", "ip6tnl", "fou6"], 6, {"forward": "gue", "second_chance": True}),
    "agent": (["address", "agent"], 4, {"forward": "gue", "second_chance": True}),
    "ipip-on-a-vlan": (["vlan", "address", "ipip", "sit"], 4, {}),
}


class TestDocumentedBackends:
    """One daemon follows as the site is built anew around it."""

    SETTINGS = {"interfaces": ["lan0"], "xdp_mode": "native", "max_flows": 10000}

    @pytest.fixture(scope="class")
    def daemon(self, guest):
        configure(guest, {**self.SETTINGS, "services": []})
        with balancing(guest, "lan0"):
            yield

    @pytest.mark.parametrize("receiver", RECEIVERS)
    def test_serve_http(self, guest, daemon, receiver):
        steps, backend_family, keys = RECEIVERS[receiver]
        with site(guest, steps) as hosts:
            configure(guest, {**self.SETTINGS, "services": [
                {"name": receiver, "address": list(SERVICE.values()), "port": 80, "table_size": 251,
                 "backends": [ADDRESS[name][backend_family] for name in BACKENDS], **keys}]})
            guest.run("ringlb reload")
            assert hosts.answers((4, 80), (6, 80)) == [set(BACKENDS)] * 2
            sent, got = hosts.upload()
            assert got == [sent] * 2


IPVS_RULES = """
-A -t 192.0.2.10:80 -s mh -b mh-port
-a -t 192.0.2.10:80 -r 10.0.2.21 -g -w 2
-a -t 192.0.2.10:80 -r 10.0.2.22 -g -w 3
-A -t [2001:db8:ffff::10]:80 -s wrr
-a -t [2001:db8:ffff::10]:80 -r [2001:db8:2::21]:80 -g
-a -t [2001:db8:ffff::10]:80 -r [2001:db8:2::22]:80 -g
-A -t 192.0.2.10:81 -s wrr
-a -t 192.0.2.10:81 -r 10.0.2.21 -i -w 0
-a -t 192.0.2.10:81 -r 10.0.2.22 -i -w 5
-A -t [2001:db8:ffff::10]:81 -s wrr -p 300
-a -t [2001:db8:ffff::10]:81 -r [2001:db8:2::21]:81 -i
-a -t [2001:db8:ffff::10]:81 -r [2001:db8:2::22]:81 -i
-A -t 192.0.2.10:82 -s wrr
-a -t 192.0.2.10:82 -r 10.0.2.21 -i --tun-type gue --tun-port 6080
-a -t 192.0.2.10:82 -r 10.0.2.22 -i --tun-type gue --tun-port 6080
""".lstrip()


def expect_the_ipvs_set_up(hosts):
    *spread, weighted, persistent = hosts.answers((4, 80), (6, 80), (4, 82), (4, 81), (6, 81))
    assert spread == [set(BACKENDS)] * 3
    assert weighted == {"web2"}
    assert len(persistent) == 1


@on_the_oldest_kernel
def test_ringlb_takes_over_the_backends_of_ipvs(guest):
    addresses = [f"{address} dev lo" for address in SERVICE.values()]
    with site(guest, ["address", "ipip", "ip6tnl", "fou"], ports=(80, 81, 82)) as hosts:
        guest.write("/tmp/rules", IPVS_RULES.strip())
        guest.run("".join(f"ip address add {address}\n" for address in addresses)
                  + "modprobe --all crc32c_generic ip_vs ip_vs_mh ip_vs_wrr\n"
                  + "ipvsadm -R < /tmp/rules")
        expect_the_ipvs_set_up(hosts)

        guest.run(f"""ipvsadm -Sn > /tmp/saved
                      ringlb import ipvs --strict /tmp/saved > {CONFIG}
                      echo 'interfaces: [lan0]' >> {CONFIG}
                      ipvsadm -C
                      """ + "".join(f"ip address delete {address}\n" for address in addresses))
        with balancing(guest, "lan0"):
            expect_the_ipvs_set_up(hosts)
            backends = [b for service in status(guest)["services"] for b in service["backends"]]
    assert sorted(backend["weight"] for backend in backends) == [0, *[1] * 6, 2, 3, 5]
    assert sum(backend["packets"] for backend in backends) > 5 * REQUESTS * 3
