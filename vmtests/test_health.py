"""Health checks through the daemon, judged by `status`, the log and where clients end up."""

import json
import re
import signal
import subprocess
import time

import pytest

from lab import ECHO_PORT, FAMILIES, HTTP_PORT, SERVICE, ask_tcp, ask_udp, service, wait_for

QUICK = {"interval": "50ms", "timeout": "1s", "fall": 2}
DNS_SERVER = """
import socket, sys, threading
def serve(address):
    server = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    server.bind((address, 53))
    while True:
        query, client = server.recvfrom(512)
        server.sendto(query[:2] + b"\\x81\\x80" + query[4:], client)
for address in sys.argv[1:]:
    threading.Thread(target=serve, args=[address]).start()
"""


def echo(backends, health=QUICK, **keys):
    return [service("echo", ECHO_PORT, backends, protocol=["tcp", "udp"], health=health, **keys)]


def reached(lab):
    return {ask_tcp(lab.client, SERVICE[4]) for _ in range(80)}


def entry(lab, backend):
    return lab.balancer.backends("echo")[backend.address[4]]


def wait_for_states(lab, *states):
    def holds():
        return tuple(b["state"] for b in lab.balancer.backends("echo").values()) == states

    wait_for(holds, f"the backends to be {states}")


def wait_for_reasons(balancer, expected):
    """`expected` gives each service a pattern for each backend's reason, or None for "up"."""
    wrong = {}

    def fits(backend, pattern):
        if pattern is None:
            return backend["state"] == "up"
        return backend["state"] == "down" and re.search(pattern, backend.get("reason") or "")

    def holds():
        wrong.clear()
        for found in balancer.status()["services"]:
            for backend, pattern in zip(found["backends"], expected[found["name"]], strict=True):
                if not fits(backend, pattern):
                    wrong[found["name"], backend["address"]] = backend.get("reason"), pattern
        return not wrong

    try:
        wait_for(holds, "the verdicts")
    except TimeoutError:
        pytest.fail("\n".join(map(str, wrong.items())))


def make_certificate(folder, name):
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    subprocess.run(["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
                    "-nodes", "-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}",
                    "-out", certificate, "-keyout", key], check=True, capture_output=True)
    return str(certificate), str(key)


def start_https(lab, backend, extra=""):
    """Ports 80 and 443, as www.example.org. Returns the certificate."""
    certificate, key = make_certificate(lab.folder, "www.example.org")
    backend.start_http(extra=f"listen 443 ssl; listen [::]:443 ssl; ssl_certificate {certificate}; "
                             f"ssl_certificate_key {key}; {extra}")
    return certificate


@pytest.fixture
def servers(lab):
    """The echo server of each backend, behind the agent."""
    for backend in lab.backends:
        backend.attach_agent()
    return [backend.start_echo() for backend in lab.backends]


@pytest.mark.parametrize("way", ["direct", "l2", "ipip", "gue"])
def test_every_type_tells_a_working_backend_from_an_idle_one(make_lab, way):
    lab = make_lab(backends=2)
    working, idle = lab.backends
    for backend in lab.backends:
        backend.attach_agent()
    working.start_echo()
    certificate = start_https(lab, working)
    dns = working.spawn("python3", "-ISc", DNS_SERVER, *working.address.values(), *SERVICE.values())
    working.wait_for_port(dns, 53, "udp")
    idle.sysctl({"net.ipv4.icmp_echo_ignore_all": 1, "net.ipv6.icmp.echo_ignore_all": 1,
                 "net.ipv4.icmp_ratelimit": 0, "net.ipv6.icmp.ratelimit": 0})
    checks = {
        "tcp": {"port": ECHO_PORT},
        "http": {"port": HTTP_PORT},
        "https": {"port": 443, "host": "www.example.org", "ca_file": certificate},
        "dns": {"port": 53, "query": "example.org"},
        "udp": {"port": ECHO_PORT, "send": "marco", "expect": "marco"},
        "ping": {},
    }
    via, forward = ("direct", "ipip") if way == "direct" else ("forward", way)
    services, expected = [], {}
    for kind, keys in checks.items():
        for inner, outer in ((i, o) for i in FAMILIES for o in FAMILIES):
            name = f"{kind}-{inner}-in-{outer}"
            health = {"type": kind, "via": via, "timeout": "500ms", **keys}
            services.append(service(name, 1000 + len(services), lab.backends, outer, health=health,
                                    address=SERVICE[inner], forward=forward, table_size=101))
            expected[name] = [None, f"^{kind}.*: " + ("no answer" if kind == "ping" else ".*refused")]
    lab.balancer.start(services)
    wait_for_reasons(lab.balancer, expected)


def test_https_checks_certificates_both_ways(make_lab):
    lab = make_lab(backends=1)
    ours, key = make_certificate(lab.folder, "balancer")
    theirs = start_https(lab, lab.backends[0], f"""
        ssl_client_certificate {ours}; ssl_verify_client optional;
        location /private {{ if ($ssl_client_verify != SUCCESS) {{ return 403; }} return 200; }}
        location /sni {{ if ($ssl_server_name != www.example.org) {{ return 421; }} return 200; }}""")
    trusting = {"host": "www.example.org", "ca_file": theirs}
    cases = {
        "trusted": ({**trusting, "path": "/sni"}, None),
        "untrusted": ({"host": "www.example.org"}, "self-signed"),
        "wrong-name": ({**trusting, "host": "other.example.org"}, "other.example.org"),
        "unverified": ({"verify": False}, None),
        "anonymous": ({**trusting, "path": "/private"}, "status 403"),
        "identified": ({**trusting, "path": "/private", "cert_file": ours, "key_file": key}, None),
        "plain-port": ({"verify": False, "port": HTTP_PORT}, "version"),
        "missing-file": ({**trusting, "ca_file": str(lab.folder / "absent.pem")}, "absent.pem"),
    }
    lab.balancer.start([
        service(name, port, lab.backends, health={"type": "https", "port": 443, **keys})
        for port, (name, (keys, _)) in enumerate(cases.items(), 1)])
    wait_for_reasons(lab.balancer, {name: [pattern] for name, (_, pattern) in cases.items()})


def test_a_forwarded_check_sees_a_missing_tunnel_or_address(make_lab):
    lab = make_lab(backends=4)
    _, no_tunnel, no_address, routing = lab.backends
    for backend in lab.backends:
        backend.start_echo()
        backend.sysctl({"net.ipv4.icmp_ratelimit": 0})
        if backend is not no_tunnel:
            backend.attach_agent()
    for backend in (no_address, routing):
        backend.ip(f"address del {SERVICE[4]}/32 dev lo")
    # This one sends the probe back through the balancer, towards a backend that would answer.
    routing.sysctl({"net.ipv4.ip_forward": 1})
    health = {"via": "forward", "port": ECHO_PORT, "timeout": "500ms"}
    lab.balancer.start([
        service("direct", ECHO_PORT, lab.backends, health={}),
        *(service(forward, port, lab.backends, forward=forward, health=health)
          for port, forward in enumerate(["l2", "ipip", "gue"], 1000))])
    lacking = ["no answer", "lacks the address"]
    wait_for_reasons(lab.balancer, {
        "direct": [None] * 4,
        "l2": [None, None, *lacking],
        "ipip": [None, "does not unwrap", *lacking],
        "gue": [None, "does not unwrap", *lacking],
    })


def test_a_cold_start_probes_at_once_and_sends_nothing_to_the_dead(lab, servers):
    servers[1].stop()
    lab.balancer.start(echo(lab.backends[:2], {"interval": "24h", "timeout": "10s", "rise": 9}))
    assert entry(lab, lab.backends[1])["slots"] == 0
    wait_for_states(lab, "up", "down")
    lab.balancer.ringlb("backend", "add", "echo", lab.backends[2].address[4])
    wait_for_states(lab, "up", "down", "up")
    assert reached(lab) == {"web1", "web3"}


def test_a_dead_backend_loses_its_slots_and_flows_and_says_why(lab, servers):
    balancer = lab.balancer
    daemon = balancer.start(echo(lab.backends))
    wait_for_states(lab, "up", "up", "up")
    digest = balancer.status()["services"][0]["digest"]
    senders = {port: ask_udp(lab.client, SERVICE[4], source_port=port) for port in range(5000, 5060)}
    assert "web2" in senders.values()
    before = int(time.time())
    servers[1].stop()
    wait_for_states(lab, "up", "down", "up")
    for port, earlier in senders.items():
        now = ask_udp(lab.client, SERVICE[4], source_port=port)
        assert now in ({"web1", "web3"} if earlier == "web2" else {earlier})

    dead = entry(lab, lab.backends[1])
    assert (dead["slots"], dead["reason"]) == (0, "tcp port 7: connection refused")
    assert before <= dead["since"] <= time.time()
    assert dead["reason"] in balancer.ringlb("status").stdout
    daemon.wait_for_log("backend 10.0.2.22 of echo is down: tcp port 7: connection refused")
    lab.backends[1].start_echo()
    wait_for_states(lab, "up", "up", "up")
    assert not entry(lab, lab.backends[1]).get("reason")
    assert balancer.status()["services"][0]["digest"] == digest


def test_a_hung_backend_delays_nothing_else(lab):
    servers = [backend.start_http() for backend in lab.backends]
    servers[0].send_signal(signal.SIGSTOP)
    health = {**QUICK, "type": "http", "port": HTTP_PORT, "timeout": "1h"}
    lab.balancer.start(echo(lab.backends, health))
    wait_for_states(lab, "down", "up", "up")
    servers[1].stop()
    lab.balancer.ringlb("reload")
    wait_for_states(lab, "down", "down", "up")
    servers[0].send_signal(signal.SIGCONT)
    wait_for_states(lab, "up", "down", "up")


def test_a_backend_of_many_services_is_probed_once(make_lab):
    lab = make_lab(backends=1)
    log = lab.folder / "requests"
    lab.backends[0].start_http(extra=f"access_log {log}; location /h {{ return 500; }}")
    health = {"type": "http", "port": HTTP_PORT, "path": "/h", "interval": "24h", "timeout": "10s"}
    names = [f"s{port}" for port in range(1, 21)]
    daemon = lab.balancer.start([service(name, port, lab.backends, health=health, table_size=101)
                                 for port, name in enumerate(names, 1)])
    wait_for_reasons(lab.balancer, dict.fromkeys(names, ["status 500"]))
    assert len(wait_for(log.read_text, "the access log").splitlines()) == 1
    assert daemon.log().count("is down") == 1


def test_a_weight_changed_while_down_holds_on_recovery(lab, servers):
    balancer = lab.balancer
    services = echo(lab.backends)
    servers[0].stop()
    balancer.start(services)
    wait_for_states(lab, "down", "up", "up")
    services[0]["backends"][0] = {"address": lab.backends[0].address[4], "weight": 5}
    balancer.configure(services)
    balancer.ringlb("reload")
    assert entry(lab, lab.backends[0])["slots"] == 0
    lab.backends[0].start_echo()
    wait_for_states(lab, "up", "up", "up")
    fresh = balancer.ringlb_json("table", "-c", balancer.config_path, "echo")
    assert balancer.status()["services"][0]["digest"] == fresh["digest"]


def test_a_backend_deleted_while_down_is_gone_and_comes_back_once(lab, servers):
    balancer, address = lab.balancer, lab.backends[2].address[4]

    def reload_with(backends):
        balancer.configure(echo(backends))
        balancer.ringlb("reload")
        return [b["address"] for b in balancer.status()["services"][0]["backends"]]

    servers[2].stop()
    balancer.start(echo(lab.backends))
    wait_for_reasons(balancer, {"echo": [None, None, "refused"]})
    assert address not in reload_with(lab.backends[:2])
    wait_for(lambda: address not in (balancer.run_dir / "health.json").read_text(), "its verdict to go")
    lab.backends[2].start_echo()
    assert reached(lab) == {"web1", "web2"}
    assert reload_with(lab.backends).count(address) == 1
    wait_for_states(lab, "up", "up", "up")
    assert reached(lab) == {"web1", "web2", "web3"}


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_new_daemon_adopts_verdicts(lab, servers, ending):
    balancer = lab.balancer

    def verdicts():
        return [(b["state"], b.get("reason"), b["since"], b["slots"])
                for b in balancer.backends("echo").values()]

    balancer.start(echo(lab.backends, {**QUICK, "rise": 1000}))
    wait_for_states(lab, "up", "up", "up")
    servers[1].stop()
    wait_for_states(lab, "up", "down", "up")
    # A fresh judgement would take it back at its first success.
    lab.backends[1].start_echo()
    before = verdicts()
    wait_for(lambda: "refused" in (balancer.run_dir / "health.json").read_text(), "the stored verdict")
    balancer.daemon.stop(ending)
    balancer.start()
    assert reached(lab) == {"web1", "web3"}
    assert verdicts() == before


def test_stored_verdicts_that_are_damaged_cost_no_traffic(lab, servers):
    balancer = lab.balancer
    balancer.start(echo(lab.backends))
    wait_for_states(lab, "up", "up", "up")
    balancer.daemon.stop()
    (balancer.run_dir / "health.json").write_text(json.dumps({"version": 99}))
    for server in servers:
        server.send_signal(signal.SIGSTOP)
    balancer.configure(echo(lab.backends, {"type": "http", "timeout": "1h"}))
    assert "judged afresh" in balancer.start().log()
    assert all(backend["slots"] for backend in balancer.backends("echo").values())


def test_with_all_down_traffic_is_dropped_or_spread(lab, servers):
    balancer = lab.balancer
    failing = {**QUICK, "port": 9}
    balancer.start(echo(lab.backends, failing))
    wait_for_reasons(balancer, {"echo": ["refused"] * 3})
    with pytest.raises(TimeoutError):
        ask_udp(lab.client, SERVICE[4], timeout=0.2)
    assert balancer.status()["drops"]["no_backend"] == 1
    balancer.configure(echo(lab.backends, failing, all_down="spread"))
    balancer.ringlb("reload")
    assert reached(lab) == {"web1", "web2", "web3"}
    wait_for_states(lab, "down", "down", "down")
    lab.backends[2].start_echo(9)
    wait_for_states(lab, "down", "down", "up")
    assert reached(lab) == {"web3"}
