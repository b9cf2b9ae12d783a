"""The switch-over of docs/migration.md in a guest: from keepalived with IPVS to a pair, and back.

    client 10.0.2.2    lb1 10.0.2.11    lb2 10.0.2.12    web1 10.0.2.21    web2 10.0.2.22

Each is a network namespace with a virtio card, and a hub joins the cards.
"""

import json
import re
import shlex

from lab import SERVICE, wait_for
from lab.vrrp import SHIPPED
from qemu.fixtures import guest_fixture
from qemu.guest import Card

HOSTS = {"client": 2, "lb1": 11, "lb2": 12, "web1": 21, "web2": 22}
DIRECTORS = ("lb1", "lb2")
VRRP = f"""
vrrp_instance web {{
    interface eth0
    virtual_router_id 51
    advert_int 1
    state BACKUP
    nopreempt
    virtual_ipaddress {{
        {SERVICE[4]}
    }}
    # track
}}
"""
REAL_SERVER = """
    real_server 10.0.2.{} 80 {{
        TCP_CHECK {{
            connect_timeout 20
        }}
    }}"""
BEFORE = f"""global_defs {{
    vrrp_version 3
    lvs_sync_daemon eth0 inst web
}}
{VRRP}
virtual_server {SERVICE[4]} 80 {{
    protocol TCP
    lb_algo rr
    lb_kind DR
    delay_loop 5{REAL_SERVER.format(21)}{REAL_SERVER.format(22)}
}}
"""
ADDITIONS = """
interfaces: [eth0]
hash_key: our own
max_flows: 1000
metrics: 127.0.0.1:9465
sync: {peers: [10.0.2.11, 10.0.2.12], key: correct horse battery staple}
"""
# Each connection has sent half a request when it is told to go on.
CLIENTS = f"""
for fd in $(seq $1 $(($1 + 11))); do
    eval "exec $fd<>/dev/tcp/{SERVICE[4]}/80"; printf 'GET / HTTP/1.0\\r\\n' >&$fd
done
: > /tmp/open.$1; read < /tmp/go.$1
for fd in $(seq $1 $(($1 + 11))); do
    printf '\\r\\n' >&$fd; while read -t 20 -u $fd line; do name=$line; done; echo $name; name=
done > /tmp/answers.$1
"""

guest = guest_fixture(tools=["curl", "keepalived", "ipvsadm"], modules=["ip_vs_rr"],
                      lan=[Card()] * len(HOSTS), kernels=["6.1"])


def on(guest, name, script):
    return guest.run(f"export RINGLB_PIN_DIR=/bpf/{name} RINGLB_RUN_DIR=/run/{name}; cd /tmp/{name}\n"
                     f"nsenter --net=/run/netns/{name} bash -e -c {shlex.quote(script)}")


def until(guest, name, condition):
    on(guest, name, f"until {condition}; do ((SECONDS < 90)) || {{ cat *.log >&2; exit 1; }}; "
                    "sleep 0.3; done")


def build_site(guest):
    guest.run("modprobe ip_vs_rr; mkdir -p /usr/bin; ln -s /sbin/curl /usr/bin/curl\n"
              "echo nobody:x:65534:65534::/:/bin/sh > /etc/passwd; echo nogroup:x:65534: > /etc/group")
    for card, (name, number) in enumerate(HOSTS.items()):
        guest.run(f"mkdir /tmp/{name}; ip netns add {name}; ip link set lan{card} netns {name} name eth0")
        on(guest, name, f"ip -batch - <<< 'link set lo up\nlink set eth0 up\n"
                        f"address add 10.0.2.{number}/24 dev eth0\nroute add default dev eth0'")
    for name in ("web1", "web2"):
        on(guest, name, "sysctl -q -w net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2\n"
                        f"ip address add {SERVICE[4]} dev lo; echo {name} > index.html; httpd -h .")
    guest.write("/tmp/clients", CLIENTS)


def start_keepalived(guest, name):
    on(guest, name, "keepalived --dont-fork --log-console --no-syslog -f $PWD/keepalived.conf "
                    "-p $PWD/main.pid -r $PWD/vrrp.pid -c $PWD/check.pid > keepalived.log 2>&1 &")


def reload_keepalived(guest, name, text):
    guest.write(f"/tmp/{name}/keepalived.conf", text)
    on(guest, name, "kill -HUP $(< main.pid)")


def wait_for_master(guest, name):
    until(guest, name, f"ip -4 address | grep -q {SERVICE[4]}")


def wait_for_ipvs(guest, name, servers):
    until(guest, name, f"[[ $(ipvsadm -Ln | grep -c Route) == {servers} ]]")


def open_connections(guest, batch):
    on(guest, "client", f"mkfifo /tmp/go.{batch}; bash /tmp/clients {batch} > clients.log 2>&1 &")
    until(guest, "client", f"[[ -e /tmp/open.{batch} ]]")


def finish_connections(guest, batch):
    guest.run(f"echo > /tmp/go.{batch}")
    until(guest, "client", f"[[ $(grep -c '' /tmp/answers.{batch}) == 12 ]]")
    return guest.run(f"cat /tmp/answers.{batch}").split("\n")


def fetch(guest):
    """The backends that answer 16 requests, each on a connection of its own."""
    return set(on(guest, "client", f"curl -fsS -m 60 --fail-early 'http://{SERVICE[4]}/?[1-16]'").split())


def ipvs_connections(guest, name):
    return len(on(guest, name, "cat /proc/net/ip_vs_conn").splitlines()) - 1


def status(guest, name):
    return json.loads(on(guest, name, "ringlb status --json"))


def shipped_check():
    """With the patience that emulation needs."""
    script = re.search(r"^vrrp_script .*?^}", SHIPPED.read_text(), re.DOTALL | re.MULTILINE)[0]
    return script.replace("interval 1", "interval 4").replace("timeout 2", "timeout 4")


def test_from_ipvs_to_a_pair_and_back(guest):
    build_site(guest)
    for name in DIRECTORS:
        guest.write(f"/tmp/{name}/keepalived.conf", BEFORE)
        start_keepalived(guest, name)
        wait_for_master(guest, "lb1")
        wait_for_ipvs(guest, name, 2)
    assert fetch(guest) == {"web1", "web2"}
    assert ipvs_connections(guest, "lb1") == 16

    for name in reversed(DIRECTORS):
        on(guest, name, "ringlb import keepalived keepalived.conf > ringlb.yaml 2> notes\n"
                        f"grep -q sync notes; echo '{ADDITIONS}' >> ringlb.yaml\n"
                        "ringlb check -c ringlb.yaml")
        findings = on(guest, name, "ringlb doctor -c ringlb.yaml --json || true")
        assert [f for f in json.loads(findings)["findings"] if f["level"] == "error"
                or f"add {SERVICE[4]}" in (f.get("fix") or "")] == []
        on(guest, name, "ringlb run -c ringlb.yaml > ringlb.log 2>&1 & echo $! > ringlb.pid")
        until(guest, name, "grep -q 'is ready' ringlb.log")
    wait_for(lambda: status(guest, "lb1")["sync"]["peers"][0]["in_sync"], "the pair to be in sync", 60)
    assert fetch(guest) == {"web1", "web2"}
    assert ipvs_connections(guest, "lb1") <= 16 and status(guest, "lb1")["forwarded"] > 16

    open_connections(guest, 20)
    after = "global_defs {\nvrrp_version 3\nscript_user nobody nogroup\n}\n" + shipped_check() \
        + VRRP.replace("# track", "track_script {\nringlb\n}")
    for name in reversed(DIRECTORS):
        reload_keepalived(guest, name, after)
        wait_for_ipvs(guest, name, 0)
        until(guest, name, "grep -q 'Script(ringlb) succeeded' keepalived.log")
    (master,) = [n for n in DIRECTORS if SERVICE[4] in on(guest, n, "ip -4 address")]
    assert master == "lb1"
    on(guest, "lb1", "ringlb backend drain tcp-192.0.2.10-80 10.0.2.21")
    open_connections(guest, 40)
    guest.set_carrier("lan1", False)
    wait_for_master(guest, "lb2")
    older = finish_connections(guest, 20)
    assert set(older) == {"web1", "web2"}
    assert finish_connections(guest, 40) == ["web2"] * 12
    guest.set_carrier("lan1", True)

    for name in DIRECTORS:
        reload_keepalived(guest, name, BEFORE)
        wait_for_ipvs(guest, name, 2)
    for name in DIRECTORS:
        on(guest, name, "kill $(< ringlb.pid)")
        until(guest, name, "! kill -0 $(< ringlb.pid)")
        on(guest, name, "ringlb detach eth0; ! ip link show eth0 | grep xdp")
    assert fetch(guest) == {"web1", "web2"}
    assert ipvs_connections(guest, "lb2") >= 16
