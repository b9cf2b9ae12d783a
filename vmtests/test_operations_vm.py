"""What needs a guest: `doctor` with the kernel's tunnels and VLANs, and the unit under systemd."""

import json
from pathlib import Path

import pytest

from lab import RINGLB, wait_for
from qemu.guest import boot, unavailable
from qemu.kernels import VmError, fetch_kernel

UNIT = Path(__file__).parents[1] / "debian/ringlb.service"
SYSTEMD = ["/lib/systemd/systemd", "/lib/systemd/systemd-journald", "/bin/systemctl",
           "/bin/journalctl"]
# The balancer has lan0, and the namespaces `web` and `client` have lan1 and lan2.
NETWORK = """
ip address add 10.0.2.11/24 dev lan0; ip link set lan0 up
ip netns add web; ip link set lan1 netns web up
ip -n web link set lo up; ip -n web address add 10.0.2.21/24 dev lan1
ip -n web route add default via 10.0.2.1; ip -n web -6 route add default dev lan1
ip -n web address add 192.0.2.10 dev lo; ip -n web address add 2001:db8:ffff::10 dev lo
ip netns exec web sysctl -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2
ip netns add client; ip link set lan2 netns client up
ip -n client address add 10.0.2.1/24 dev lan2; ip -n client route add default via 10.0.2.11
mkdir /www; echo served > /www/index.html; ip netns exec web httpd -h /www
"""
START_SYSTEMD = """
mkdir -p /etc/ringlb /etc/systemd/system /var/tmp; cd /etc/systemd/system
echo ID=test > /etc/os-release; echo 0123456789abcdef0123456789abcdef > /etc/machine-id
echo root:x:0:0::/:/bin/sh > /etc/passwd
for name in sysinit basic; do printf '[Unit]\\nDefaultDependencies=no\\n' > $name.target; done
printf '[Unit]\\nWants=systemd-journald.service\\n' > default.target
printf '[Unit]\\nDefaultDependencies=no\\n[Service]\\nType=notify\\nStandardOutput=null
ExecStart=/lib/systemd/systemd-journald\\n' > systemd-journald.service
mount -t bpf bpf /sys/fs/bpf; mount -t cgroup2 cgroup /sys/fs/cgroup
container=test setsid unshare -pfm --mount-proc /lib/systemd/systemd >/tmp/systemd.log 2>&1 &
"""


@pytest.fixture(scope="module")
def guest():
    if reason := unavailable():
        pytest.skip(reason)
    try:
        kernel = fetch_kernel("6.1")
    except VmError as error:
        pytest.skip(str(error))
    programs = {path: Path(path) for path in SYSTEMD if Path(path).exists()}
    with boot(kernel, {**programs, "/sbin/ringlb": RINGLB, "/usr/bin/ringlb": RINGLB}) as booted:
        booted.run(NETWORK)
        yield booted


def faults(guest, command):
    findings = json.loads(guest.attempt(command + " --json").stdout)["findings"]
    return [f for f in findings if f["level"] in ("warning", "error")]


def names_and_mends(guest, words, expected):
    found = faults(guest, f"ip netns exec web ringlb doctor --backend {words}")
    assert [finding["check"] for finding in found] == expected
    for finding in found:
        guest.write("/tmp/fix", finding["fix"])
        guest.run("ip netns exec web bash -e /tmp/fix")


def is_served(guest, patience=30):
    fetch = f"ip netns exec client timeout {patience} wget -qO- 192.0.2.10"
    return guest.attempt(fetch).stdout == "served"


def test_the_unit_runs_reloads_and_logs_under_systemd(guest):
    if not all(Path(path).exists() for path in SYSTEMD):
        pytest.skip("needs systemd")

    def inside(command):
        return guest.attempt("unset RINGLB_PIN_DIR\n"
                             f"nsenter -t $(pidof systemd) -m -p /sbin/bash -ec '{command}'")

    def must(command):
        done = inside(command)
        assert done.status == 0, done.stderr + inside("journalctl -n 40").stdout
        return done.stdout

    guest.run(START_SYSTEMD)
    guest.write("/etc/systemd/system/ringlb.service", UNIT.read_text())
    guest.write("/etc/ringlb/ringlb.yaml", json.dumps({
        "interfaces": ["lan0"], "max_flows": 1024, "metrics": "127.0.0.1:9465",
        "announce": {"table": 100},
        "services": [{"name": "web", "address": "192.0.2.10", "port": 80, "forward": "l2",
                      "health": {"type": "http", "via": "forward", "timeout": "10s"},
                      "backends": ["10.0.2.21"]}]}))
    wait_for(lambda: not inside("systemctl is-active default.target").status, "systemd", 120)
    must("systemctl start ringlb")
    assert is_served(guest)
    assert guest.run("wget -qO- 127.0.0.1:9465/healthz") == "ok"
    assert "192.0.2.10" in guest.run("ip route show table 100")
    status = guest.run("cat /proc/$(pidof ringlb)/status")
    assert "CapEff:\t000000c000003000" in status and "Seccomp:\t2" in status

    must("rm -r /sys/fs/bpf/ringlb")
    wait_for(lambda: not inside("cd /sys/fs/bpf/ringlb; ls arena link_*").status, "the pins", 60)

    must("ringlb backend weight web 10.0.2.21 7; systemctl reload ringlb; systemctl stop ringlb")
    assert is_served(guest)
    assert '"weight": 7' in must("systemctl start ringlb; ringlb status --json")
    assert inside("echo nonsense >> /etc/ringlb/ringlb.yaml; systemctl reload ringlb").status
    grave = wait_for(lambda: must("journalctl -q -t ringlb -p warning"), "the journal", 60)
    assert "ringlb.yaml:2:" in grave and "is ready" not in grave
    must("ringlb detach lan0; systemctl stop ringlb")


def test_doctor_leads_to_working_kernel_receivers(guest):
    guest.write("/tmp/gue.yaml", json.dumps({
        "interfaces": ["lan0"], "max_flows": 1024,
        "services": [{"name": "web", "address": "192.0.2.10", "port": 80, "forward": "gue",
                      "backends": ["10.0.2.21"]}]}))
    guest.run("export RINGLB_RUN_DIR=/tmp/run RINGLB_PIN_DIR=/bpf/gue\n"
              "ringlb run -c /tmp/gue.yaml 2>/tmp/gue.log &\n"
              "until grep -q ready /tmp/gue.log; do kill -0 $!; sleep 0.2; done; kill $!; wait\n"
              "modprobe -a ipip sit ip6_tunnel\n"
              "ip netns exec web sysctl -w net.ipv4.conf.all.rp_filter=2")
    names_and_mends(guest, "-c /tmp/gue.yaml", ["tunnel", "rp_filter"])
    names_and_mends(guest, "-c /tmp/gue.yaml", ["tunnel"])
    assert is_served(guest)

    guest.run("ip netns exec web sysctl -w net.ipv4.conf.tunl0.rp_filter=2")
    assert not is_served(guest, 1)
    names_and_mends(guest, "-c /tmp/gue.yaml", ["rp_filter"])
    assert is_served(guest)

    names_and_mends(guest, "--address 2001:db8:ffff::10", ["tunnel"])
    for _ in "device", "mode":
        names_and_mends(guest, "--address 192.0.2.10 --from 2001:db8::1 -i lan1", ["tunnel"])
    names_and_mends(guest, "--from 2001:db8::1 -i lan1", [])


def test_doctor_names_vlan_offload(guest):
    guest.run("ip link add v0 up type veth peer v1; ip link set v1 up\n"
              "ip link add link v0 name v0.7 type vlan id 7; ethtool -K v1 gro on tx off\n"
              "echo 'interfaces: [v0]\nservices: []' > /tmp/vlan.yaml")
    doctor = "ringlb doctor -c /tmp/vlan.yaml --pin-dir /bpf/vlan"
    (found,) = (f for f in faults(guest, doctor) if f["subject"] == "v0")
    assert found["check"] == "vlan"
    guest.run(found["fix"])
    assert not [f for f in faults(guest, doctor) if f["subject"] == "v0"]
