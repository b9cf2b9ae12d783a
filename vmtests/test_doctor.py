"""Causes each fault, expects `doctor` to name it, and runs the fix that it prints."""

import os

import pytest

from doctor_checks import ROOMY, faults, mend, named, names_and_mends
from lab import ECHO_PORT, RINGLB, SERVICE, ask_tcp, echo_bulk, service


@pytest.fixture
def site(make_lab):
    """A balancer, not yet started, and a backend that serves."""
    lab = make_lab(backends=1, mtu=ROOMY)
    lab.serve_echo()
    return lab


def start(lab, settings=None, **keys):
    lab.balancer.start([service("echo", ECHO_PORT, lab.backends, **keys)], **(settings or {}))
    return lab.balancer


def host_state(host):
    return host.run("sh", "-c", f"""
        ip -d link; ip address; ip route show table all; ip -6 route show table all; tc qdisc
        ethtool -k eth0; sysctl net.ipv4.conf net.ipv6.conf; cat /proc/mounts
        find {host.run_dir} {host.pin_dir.parent}; true""").stdout


@pytest.mark.parametrize("forward, family", [("ipip", 4), ("gue", 6), ("l2", 4)])
def test_a_sound_site_has_no_fault(site, forward, family):
    balancer = start(site, forward=forward, family=family, health={"type": "tcp", "via": "forward"})
    assert faults(balancer) == []
    assert faults(site.backends[0], "--backend", "-c", balancer.config_path) == []
    assert faults(site.backends[0], "--backend") == []
    text = balancer.ringlb("doctor", "--strict").stdout
    assert "2 answered through the backends" in text
    assert text.endswith("0 errors, 0 warnings\n") and "\033" not in text


def test_nothing_is_changed(site):
    site.balancer.configure([service("echo", ECHO_PORT, site.backends)])
    for host, words in (site.balancer, []), (site.backends[0], ["--backend"]):
        before = host_state(host)
        host.ringlb("doctor", "-c", site.balancer.config_path, *words)
        assert host_state(host) == before
    assert named(faults(site.balancer, "-c", site.balancer.config_path)) == [
        ("warning", "daemon", "")]
    strict = site.balancer.ringlb("doctor", "-c", site.balancer.config_path, "--strict", check=False)
    assert strict.returncode == 1


def test_faults_of_the_host(site):
    balancer = start(site)
    file = ["-c", balancer.config_path, "--no-probe"]
    assert named(faults(balancer, *file, before=["setarch", "--uname-2.6"])) == [
        ("error", "kernel", "")]

    (lack,) = faults(balancer, *file, before=["setpriv", "--bounding-set=-all"])
    assert lack["check"] == "privileges" and "CAP_BPF" in lack["message"]

    pins = balancer.folder / "it's not bpffs"
    found = [f for f in faults(balancer, *file, "--pin-dir", pins) if f["check"] == "bpffs"]
    assert named(found) == [("error", "bpffs", str(pins))]
    mend(balancer, found)
    assert "bpffs" not in [f["check"] for f in faults(balancer, *file, "--pin-dir", pins)]

    (broken,) = faults(balancer, "-c", balancer.write("bad.yaml", "services: 7\n"))
    assert broken["check"] == "config" and "bad.yaml:1:" in broken["message"]


def test_faults_of_the_interface(site):
    balancer = start(site)
    (foreign,) = faults(balancer, "--pin-dir", balancer.pin_dir.with_name("other"))
    assert foreign["check"] == "xdp"
    assert f"({balancer.status()['interfaces'][0]['prog_id']})" in foreign["message"]

    balancer.ringlb("detach", "eth0")
    names_and_mends(balancer, [("error", "xdp", "eth0")], "-c", balancer.config_path)

    balancer.configure([service("echo", ECHO_PORT, site.backends)], interfaces=["eth0", "eth7"])
    assert named(faults(balancer, "-c", balancer.config_path)) == [("error", "interface", "eth7")]

    site.router.ip("link set lb1 down")
    assert "has no carrier" in faults(balancer, "--no-probe")[0]["message"]
    balancer.ip("link set eth0 down")
    assert faults(balancer, "--no-probe")[0]["fix"] == "ip link set dev eth0 up"


@pytest.mark.parametrize("mode, level", [("auto", "warning"), ("native", "error")])
def test_a_driver_without_native_xdp(site, mode, level):
    site.balancer.ip("link add br9 up type bridge", "link add p0 up master br9 type veth peer p1",
                     "link set p1 up")
    site.balancer.configure([], interfaces=["br9"], xdp_mode=mode)
    site.balancer.run("ethtool", "-K", "p0", "gro", "on")
    found = named(faults(site.balancer, "-c", site.balancer.config_path))
    assert (level, "mode", "br9") in found
    assert ("error", "gro", "p0") in found


def test_gro_in_generic_mode(site):
    balancer = start(site, {"xdp_mode": "generic"})
    balancer.run("ethtool", "-K", "eth0", "gro", "on")
    names_and_mends(balancer, [("warning", "gro", "eth0")])


def test_a_veth_peer_that_cannot_receive(site):
    balancer = start(site)
    site.router.run("ethtool", "-K", "lb1", "gro", "off")
    with pytest.raises(OSError):
        ask_tcp(site.client, SERVICE[4], timeout=0.3)
    if tuple(map(int, os.uname().release.split(".")[:2])) >= (6, 4):
        contained = ["unshare", "--pid", "--fork", "--mount-proc"]
        assert named(faults(balancer, before=contained)) == [("error", "veth", "eth0")]
    names_and_mends(balancer, [("error", "veth", "eth0")])
    assert ask_tcp(site.client, SERVICE[4]) == "web1"


def test_a_veth_peer_that_offloads_checksums(site):
    balancer = start(site)
    site.router.run("ethtool", "-K", "lb1", "tx", "on")
    names_and_mends(balancer, [("warning", "veth", "eth0")])
    assert echo_bulk(site.client, SERVICE[4], size=100_000) == "web1"


def test_a_second_interface_that_cannot_take_redirects(site):
    site.balancer.ip("link add out0 mtu 1600 up type veth peer out1 mtu 1600", "link set out1 up",
                     "address add 10.9.0.1/24 dev out0",
                     "neighbour add 10.9.0.2 lladdr 02:00:00:00:09:02 dev out0")
    site.balancer.start([{**service("echo", ECHO_PORT, []), "backends": ["10.9.0.2"]}])
    names_and_mends(site.balancer, [("error", "veth", "out0")], "--no-probe")


@pytest.mark.parametrize("keys", [{}, {"family": 6}, {"forward": "gue"},
                                  {"forward": "gue", "family": 6, "second_chance": True}], ids=str)
def test_the_mtu_that_is_advised_is_the_least_that_fits(site, keys):
    site.balancer.ip("link set eth0 mtu 1500")
    balancer = start(site, **keys)
    (found,) = names_and_mends(balancer, [("warning", "mtu", "eth0")], "--no-probe")
    needed = int(found["fix"].split()[6])
    for mtu, refused in (needed, False), (needed - 1, True):
        balancer.ip(f"link set eth0 mtu {mtu}")
        balancer.ringlb("reload")
        assert echo_bulk(site.client, SERVICE[4], size=20_000) == "web1"
        assert ("mtu" in site.client.run("ip", "route", "get", SERVICE[4]).stdout) == refused
    assert named(faults(balancer, "--no-probe")) == [("warning", "mtu", "eth0")]


def test_faults_of_routes_and_neighbours(site):
    site.balancer.ip("route add unreachable 10.8.0.0/16")
    strays = ["10.8.0.1", "10.0.2.99", site.balancer.address[4]]
    site.balancer.start([{**service("a", 1, []), "backends": strays},
                         {**service("b", 2, []), "backends": strays},
                         {**service("c", 3, [], forward="l2"), "backends": ["10.0.3.5"]}])
    found = [f for f in faults(site.balancer) if f["check"] != "service"]
    assert named(found) == [("error", "route", "10.8.0.1"), ("error", "neighbour", "10.0.2.99"),
                            ("error", "route", "10.0.2.11"), ("error", "route", "10.0.3.5")]


def test_a_service_address_that_nobody_answers_arp_for(site):
    balancer = start(site, address="10.0.2.200")
    site.backends[0].ip("address add 10.0.2.200 dev lo")
    site.backends[0].attach_agent("--address=10.0.2.200")
    names_and_mends(balancer, [("warning", "address", "10.0.2.200")])
    assert ask_tcp(site.client, "10.0.2.200") == "web1"


def test_a_service_without_a_usable_backend(site):
    balancer = start(site)
    balancer.ringlb("backend", "drain", "echo", site.backends[0].address[4])
    assert named(faults(balancer)) == [("error", "service", "echo")]
    with pytest.raises(OSError):
        ask_tcp(site.client, SERVICE[4], timeout=0.1)
    assert "no_backend" in balancer.ringlb("doctor", check=False).stdout


def test_a_failing_health_check(site):
    balancer = start(site, health={"type": "tcp", "port": 9})
    assert named(faults(balancer)) == [("error", "service", "echo"), ("warning", "check", "echo"),
                                       ("error", "health", "10.0.2.21")]


BACKEND_FAULTS = [
    (4, f"ip address delete {SERVICE[4]}/32 dev lo", "address"),
    (6, f"ip address delete {SERVICE[6]}/128 dev lo", "address"),
    (4, f"{RINGLB} agent detach eth0", "tunnel"),
    (4, f"{RINGLB} agent attach eth0 --address 192.0.2.99 --from 10.0.2.0/24", "tunnel"),
    (4, f"{RINGLB} agent attach eth0 --address {SERVICE[4]} --from 10.0.2.12/30", "tunnel"),
    (4, f"{RINGLB} agent attach eth0 --address {SERVICE[4]} --from 10.0.2.0/24 --gue-port 9",
     "tunnel"),
]


def test_the_probe_leads_to_the_backends_fault(site):
    balancer, (backend,) = start(site, forward="gue"), site.backends
    for family, cause, check in BACKEND_FAULTS:
        backend.run("sh", "-c", cause)
        (probe,) = (f for f in faults(balancer) if SERVICE[family] in f["message"])
        assert named([probe]) == [("error", "probe", backend.address[4])], cause
        words = probe["fix"].partition("#")[0].split()
        assert words[:2] == ["ringlb", "doctor"]
        names_and_mends(backend, [("error", check, SERVICE[family])], *words[2:])
        assert ask_tcp(site.client, SERVICE[family]) == "web1"
        backend.attach_agent()
    assert faults(balancer) == []


def test_fixes_for_the_agent_do_not_undo_each_other(site):
    start(site)
    (backend,) = site.backends
    backend.ringlb("agent", "detach", "eth0")
    names_and_mends(backend, [("error", "tunnel", address) for address in SERVICE.values()],
                    "--backend", "--from", site.balancer.address[4])
    assert [ask_tcp(site.client, address) for address in SERVICE.values()] == ["web1"] * 2


def test_more_backends_than_probe_ports_are_all_probed(site):
    (backend,) = site.backends
    mac = backend.run("cat", "/sys/class/net/eth0/address").stdout.strip()
    site.balancer.ip("route add 10.8.0.0/16 via 10.0.2.21")
    many = [{"address": f"10.8.{n // 250}.{n % 250 + 1}", "mac": mac} for n in range(5000)]
    site.balancer.configure([{**service("many", 53, [], forward="l2", protocol="udp"),
                              "address": SERVICE[4], "backends": many}])
    assert "5000 answered" in site.balancer.ringlb("doctor", "-c", site.balancer.config_path).stdout


def test_rp_filter_that_drops_clients(site):
    start(site)
    (backend,) = site.backends
    backend.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    assert faults(backend, "--backend") == []
    site.router.ip(f"link add back up type veth peer eth1 netns {backend.namespace}",
                   "address add 10.9.0.1/24 dev back")
    backend.ip("link set eth1 up", "address add 10.9.0.2/24 dev eth1",
               "route replace default via 10.9.0.1")
    with pytest.raises(OSError):
        ask_tcp(site.client, SERVICE[4], timeout=0.3)
    assert faults(backend, "--backend", "--client", "10.0.2.1") == []
    names_and_mends(backend, [("error", "rp_filter", "eth0")], "--backend")
    assert ask_tcp(site.client, SERVICE[4]) == "web1"


def test_faults_that_only_a_backend_shows(site):
    (backend,) = site.backends
    backend.sysctl({"net.ipv4.conf.all.arp_ignore": 0, "net.ipv4.conf.all.arp_announce": 0})
    assert named(faults(backend, "--backend")) == [("warning", "arp", "eth0")] * 2
    names_and_mends(backend, [("error", "arp", "eth0")] * 2, "--backend", "--forward", "l2")

    backend.ip(f"address delete {SERVICE[4]}/32 dev lo", f"address add {SERVICE[4]}/24 dev eth0")
    names_and_mends(backend, [("error", "address", SERVICE[4])], "--backend", "--forward", "l2")

    for bound, deaf in (backend.address[4], [4, 6]), (SERVICE[4], [6]), (SERVICE[6], [4]):
        with backend.socket(6 if ":" in bound else 4) as server:
            server.bind((bound, 8000))
            server.listen()
            assert named(faults(backend, "--backend", "--port", 8000)) == [
                ("error", "server", SERVICE[family]) for family in deaf]
    assert faults(backend, "--backend", "--port", ECHO_PORT, "--udp") == []

    site.balancer.configure([service("echo", ECHO_PORT, site.backends)], mtu=1700)
    names_and_mends(backend, [("error", "mtu", "eth0")], "-b", "-c", site.balancer.config_path)

    backend.ip("route delete default")
    assert named(faults(backend, "--backend")) == [("warning", "route", "")]
    assert named(faults(backend, "-b", "--client", "10.0.1.2")) == [("error", "route", "10.0.1.2")]

    assert named(faults(site.client, "--backend")) == [("error", "address", "")]
    assert named(faults(site.client, "-b", "-c", site.balancer.config_path)) == [
        ("error", "config", "")]


def test_a_flood_of_findings_is_cut_only_in_text(site):
    site.balancer.ip("route add unreachable 10.8.0.0/16")
    strays = [f"10.8.0.{n}" for n in range(1, 51)]
    site.balancer.configure([{**service("many", 80, []), "backends": strays}])
    words = ["-c", site.balancer.config_path, "--no-probe"]
    assert [f["subject"] for f in faults(site.balancer, *words) if f["check"] == "route"] == strays
    assert "and 30 more" in site.balancer.ringlb("doctor", *words, check=False).stdout
