"""The agent's commands, and the agent on a wire. Its decisions are in tests/test_agent.c."""

import ipaddress
import json
import socket
import struct

import pytest

from lab import ECHO_PORT, FAMILIES, RINGLB, SERVICE, ask_tcp, service, wait_for
from lab.addresses import FAR_SUBNET


@pytest.fixture
def backend(make_lab):
    return make_lab(balancers=0, backends=1).backends[0]


def agents(host, *words):
    return host.ringlb_json("agent", "status", *words)["interfaces"]


def counted(host):
    (agent,) = agents(host)
    return {name: packets for name, packets in agent["packets"].items() if packets}


def stray_segment(hops):
    """The payload of a GUE datagram, with an ACK that belongs to no connection."""
    ip = struct.pack("!BBHIBBH4s4s", 0x45, 0, 40, 0, 64, socket.IPPROTO_TCP, 0,
                     socket.inet_aton("10.0.1.2"), socket.inet_aton(SERVICE[4]))
    tcp = struct.pack("!HHIIHHI", 40000, 80, 1, 1, 0x5010, 1, 0)
    addresses = b"".join(ipaddress.ip_address(hop).packed for hop in hops)
    kind = 0x8006 if ":" in hops[0] else 0
    gue = struct.pack("!BBHHBB", 1 + len(addresses) // 4, 4, 0, kind, 0, len(hops))
    return gue + addresses + ip + tcp


@pytest.mark.parametrize("family", FAMILIES)
def test_hands_on_to_unresolved_neighbours_and_across_a_router(make_lab, family):
    lab = make_lab(balancers=0, backends=2)
    first, second, far = *lab.backends, lab.add_backend(FAR_SUBNET)
    for backend in lab.backends:
        backend.attach_agent()
    hops = [host.address[family] for host in (lab.client, second, far)]
    for sender in (lab.client, lab.router):
        with sender.socket(family, socket.SOCK_DGRAM) as tunnel:
            tunnel.sendto(stray_segment(hops), (first.address[family], 6080))
    assert wait_for(lambda: counted(far), "the last hop to get the packet") == {"unclaimed": 1}
    assert counted(second) == {"handed_on": 1}
    assert counted(first) == {"handed_on": 1, "wrong_source": 1}


def test_attaching_again_replaces_the_lists_and_detach_removes_all(backend):
    backend.attach_agent()
    (old,) = agents(backend)
    done = backend.ringlb("agent", "attach", "eth0", "--address", "192.0.2.99", "--address",
                          f"{SERVICE[4]}/32", "--from", "10.1.2.3/8", "--from", "2001:DB8::1",
                          "--from", "10.0.0.0/8", "--gue-port", 7000, "--gue-port", 6081)
    assert done.stdout == ""
    assert "ip address add 192.0.2.99" in done.stderr and SERVICE[4] not in done.stderr
    (new,) = agents(backend, "eth0")
    assert new["prog_id"] != old["prog_id"]
    assert new["addresses"] == [SERVICE[4], "192.0.2.99"]
    assert new["from"] == ["10.0.0.0/8", "2001:db8::1/128"]
    assert (old["gue_ports"], new["gue_ports"]) == ([6080], [7000, 6081])
    assert "10.0.0.0/8 2001:db8::1/128" in backend.ringlb("agent", "status").stdout

    backend.ringlb("agent", "detach", "eth0")
    assert agents(backend) == []
    assert backend.run("tc", "filter", "show", "dev", "eth0", "ingress").stdout == ""
    again = backend.ringlb("agent", "detach", "eth0", check=False)
    assert again.returncode == 1 and "eth0: no agent is attached" in again.stderr


def test_shares_the_interface_with_other_filters_and_instances(make_lab):
    lab = make_lab(balancers=0, backends=1)
    (backend,) = lab.backends
    backend.start_echo()
    backend.run("tc", "qdisc", "add", "dev", "eth0", "ingress")
    other_filter = ["tc", "filter", "add", "dev", "eth0", "ingress", "priority", 7, "protocol", "ip",
                    "u32", "match", "ip", "protocol", 99, "0xff", "classid", "1:1"]
    backend.run(*other_filter)
    refused = backend.ringlb("agent", "attach", "eth0", "--address", SERVICE[4], "--from",
                             "10.0.2.0/24", check=False)
    assert refused.returncode == 1 and "another kind has priority 7" in refused.stderr

    backend.run("tc", "filter", "delete", "dev", "eth0", "ingress", "priority", 7)
    backend.run(*(1 if word == 7 else word for word in other_filter))
    backend.attach_agent()
    backend.attach_agent("--pin-dir", "/sys/fs/bpf/other")
    assert ask_tcp(lab.client, backend.address[4]) == backend.name
    backend.ringlb("agent", "detach", "eth0", "--pin-dir", "/sys/fs//bpf/other/")
    assert len(agents(backend)) == 1
    backend.ringlb("agent", "detach", "eth0")
    assert "u32" in backend.run("tc", "filter", "show", "dev", "eth0", "ingress").stdout


def test_state_of_another_layout_is_refused_and_left_working(backend):
    def bpftool(*words):
        return json.loads(backend.run("bpftool", "--json", *words).stdout)

    backend.attach_agent()
    (agent,) = agents(backend)
    (settings,) = (number for number in bpftool("prog", "show", "id", agent["prog_id"])["map_ids"]
                   if bpftool("map", "show", "id", number)["name"] == "agent_settings")
    bpftool("map", "update", "id", settings, "key", *bytes(4), "value", *[99] * 20)
    refused = backend.ringlb("agent", "attach", "eth0", "--address", SERVICE[4], "--from",
                             "10.0.2.0/24", check=False)
    assert refused.returncode == 1 and "`ringlb agent detach` first" in refused.stderr
    filters = backend.run("tc", "filter", "show", "dev", "eth0", "ingress").stdout
    assert f" id {agent['prog_id']} " in filters
    backend.ringlb("agent", "detach", "eth0")
    backend.attach_agent()


def test_mistakes_are_named_and_attach_nothing(backend):
    backend.ip("tuntap add tun0 mode tun")
    good = f"--address {SERVICE[4]} --from 10.0.2.0/24"
    nine_ports = " ".join(f"--gue-port {port}" for port in range(1, 10))
    for words, status, message in [
        (f"eth0 --address {SERVICE[4]}", 2, "one --from"),
        ("eth0 --from 10.0.2.0/24", 2, "one --address"),
        (f"eth0 {good} --address 192.0.2.0/24", 2, '--address "192.0.2.0/24"'),
        (f"eth0 {good} --from 10.0.2.0/33", 2, '--from "10.0.2.0/33"'),
        (f"eth0 {good} --gue-port 0", 2, '--gue-port "0"'),
        (f"eth0 {good} {nine_ports}", 2, "limit of 8"),
        (f"eth9 {good}", 1, "eth9: no such interface"),
        (f"tun0 {good}", 1, "not an Ethernet interface"),
    ]:
        done = backend.ringlb("agent", "attach", *words.split(), check=False)
        assert done.returncode == status and message in done.stderr, words
    done = backend.run("setpriv", "--bounding-set=-all", RINGLB, "agent", "attach", "eth0",
                       *good.split(), check=False)
    assert done.returncode == 1 and "CAP_NET_ADMIN" in done.stderr
    assert agents(backend) == []


def addresses_on_lo(host):
    (lo,) = json.loads(host.run("ip", "-j", "address", "show", "dev", "lo", "scope", "global").stdout)
    return {entry["local"]: entry for entry in lo["addr_info"] if entry}


def test_setup_prepares_a_backend_that_has_just_booted(make_lab):
    lab = make_lab(backends=1)
    (backend,) = lab.backends
    backend.run("ip", "address", "flush", "dev", "lo", "scope", "global")
    backend.run("sysctl", "-w", "net.ipv4.conf.all.arp_ignore=0", "net.ipv4.conf.all.arp_announce=0")
    file = backend.write("agent.yaml", f"address: [{SERVICE[4]}, '{SERVICE[6]}']\n"
                                       "interfaces: eth0\nfrom: 10.0.2.0/24\n")
    done = backend.ringlb("agent", "setup", "-c", file)
    assert done.stdout + done.stderr == ""
    assert backend.run("sysctl", "-n", "net.ipv4.conf.all.arp_ignore",
                       "net.ipv4.conf.all.arp_announce").stdout == "1\n2\n"
    assert addresses_on_lo(backend)[SERVICE[6]]["deprecated"]
    backend.start_echo()
    lab.balancer.start([service("echo", ECHO_PORT, lab.backends)])
    assert [ask_tcp(lab.client, address) for address in SERVICE.values()] == [backend.name] * 2


def test_setup_removes_only_its_own_addresses_and_says_what_went(backend):
    backend.run("sysctl", "-w", "net.ipv4.conf.all.arp_ignore=2")
    tunnels = "interfaces: [eth0]\nfrom: [10.0.2.0/24]\n"
    backend.ringlb("agent", "setup", "-c", backend.write(
        "agent.yaml", f"address: [{SERVICE[4]}, 192.0.2.77, '2001:db8::77']\ngue_port: 7000\n{tunnels}"))
    assert backend.ringlb_json("agent", "setup", "-c", backend.folder / "agent.yaml")["interfaces"] == agents(backend)
    said = backend.ringlb("agent", "setup", "-c",
                          backend.write("agent.yaml", f"address: 192.0.2.78\n{tunnels}")).stderr
    assert set(addresses_on_lo(backend)) == {*SERVICE.values(), "192.0.2.78"}
    assert backend.run("sysctl", "-n", "net.ipv4.conf.all.arp_ignore").stdout == "2\n"
    for words in ("removed 192.0.2.77", "removed 2001:db8::77", "replaced the agent",
                  f"no longer unwraps packets for {SERVICE[4]}", "GUE on port 7000"):
        assert words in said


@pytest.mark.parametrize("text, complaint", [
    ("", "agent.yaml:1:1: the file is empty"),
    ("adress: 192.0.2.77", '"address"'),
    ("address: 192.0.2.77\ninterfaces: eth0", "from"),
    ("address: 192.0.2.77\ninterfaces: eth0\nfrom: 10.0.2.0/33", 'agent.yaml:3:7: from "10.0.2.0/33"'),
    ("address: 192.0.2.77\ninterfaces: eth9\nfrom: 10.0.2.0/24", "eth9: no such interface"),
])
def test_setup_with_a_bad_file_changes_nothing(backend, text, complaint):
    done = backend.ringlb("agent", "setup", "-c", backend.write("agent.yaml", text), check=False)
    assert done.returncode == 1 and complaint in done.stderr
    assert set(addresses_on_lo(backend)) == set(SERVICE.values()) and agents(backend) == []
