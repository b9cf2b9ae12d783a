"""Checks that hold a conversation, against real Redis, nginx and HAProxy."""

import shutil

import pytest

from lab import SERVICE, wait_for
from test_health import make_certificate, wait_for_reasons

HAPROXY = """defaults
    mode http
    timeout client 5s
frontend front
    bind :8090 accept-proxy
    bind :::8090 v6only accept-proxy
    http-request return status 200 content-type text/plain string "from haproxy"
"""


def numbered(cases, **common):
    """A service for each case, and the patterns for wait_for_reasons()."""
    services = [{"name": name, "address": SERVICE[4], "port": port, "table_size": 101, **common, **keys}
                for port, (name, (keys, _)) in enumerate(cases.items(), 1)]
    return services, {name: patterns for name, (_, patterns) in cases.items()}


@pytest.mark.parametrize("via", ["direct", "forward"])
def test_redis_is_asked_for_its_role(make_lab, via):
    if not shutil.which("redis-server"):
        pytest.skip("needs redis-server")
    lab = make_lab(backends=2)
    for backend in lab.backends:
        backend.attach_agent()
        backend.wait_for_port(backend.spawn("redis-server", "--protected-mode", "no", "--save", "",
                                            "--dir", backend.folder), 6379)
    lab.backends[1].run("redis-cli", "replicaof", "127.0.0.1", 1)
    health = {"via": via, "port": 6379, "interval": "100ms", "timeout": "500ms"}
    role = {**health, "send": "INFO replication\r\n", "expect": "role:master"}
    services, expected = numbered({
        "ping": ({"health": {**health, "send": "PING\r\n", "expect": "+PONG"}}, [None, None]),
        "role": ({"health": role}, [None, 'lacks "role:master"']),
    }, backends=[backend.address[4] for backend in lab.backends])
    lab.balancer.start(services, max_flows=1024)
    wait_for_reasons(lab.balancer, expected)
    lab.backends[1].run("redis-cli", "replicaof", "no", "one")
    lab.backends[0].run("redis-cli", "config", "set", "requirepass", "word")
    wait_for_reasons(lab.balancer, {"ping": ['lacks "\\+PONG"', None], "role": ["lacks", None]})


@pytest.mark.parametrize("via", ["direct", "forward"])
def test_nat_services_are_probed_on_the_backends_ports_with_the_proxy_header(make_lab, via):
    if not shutil.which("haproxy"):
        pytest.skip("needs haproxy")
    lab = make_lab(backends=1)
    (backend,), log = lab.backends, lab.folder / "requests"
    certificate, key = make_certificate(lab.folder, "www.example.org")
    backend.start_http(8080, extra=f"""
        listen 8081 proxy_protocol; listen [::]:8081 proxy_protocol;
        listen 8443 ssl proxy_protocol; ssl_certificate {certificate}; ssl_certificate_key {key};
        location /who {{ access_log {log}; return 200; }}""")
    backend.wait_for_port(backend.spawn("haproxy", "-f", backend.write("haproxy.cfg", HAPROXY)), 8090)
    # As on a host that is no part of direct return.
    backend.ip(f"address del {SERVICE[4]}/32 dev lo")

    def case(ports, patterns, proxy=False, keys=None, **health):
        return {"backends": [f"{backend.address[4]}:{port}" for port in ports], **(keys or {}),
                "proxy_protocol": proxy, "health": {"type": "http", "via": via, **health}}, patterns

    bare = {"backends": [backend.address[4]]}
    six = {"address": SERVICE[6], "backends": [f"[{backend.address[6]}]:8081"]}
    services, expected = numbered({
        "own": case([8080, 8082], [None, "port 8082.*refused"], path="/who"),
        "nat": case([8080], [None], keys={"forward": "nat"}),
        "own-address": case([8080], [None], keys={"address": lab.balancer.address[4], "forward": "nat"}),
        "shared": case([], [None], keys={**bare, "backend_port": 8080}),
        "given": case([8082], [None], port=8080),
        "lacking": case([8081, 8090], ["port 8081", "port 8090"]),
        "proxied": case([8081, 8090, 8080], [None, None, "status 400"], True),
        "six": case([], [None], True, six),
        "body": case([8081, 8090], ["lacks", None], True, expect="haproxy"),
        "tls": case([8443], [None], True, type="https", verify=False),
        "tcp": case([8090], [None], True, type="tcp", send="GET / HTTP/1.0\r\n\r\n", expect="200 OK"),
        "handshake": case([8090], [None], True, type="tcp"),
        "elsewhere": case([8081], [None], True, port=8080),
    }, forward="fullnat")
    lab.balancer.start(services, max_flows=1024, nat_source=["10.0.2.101", "10.0.2.100"])
    wait_for_reasons(lab.balancer, expected)
    assert wait_for(log.read_text, "the access log").split()[0] == lab.balancer.address[4]
    if via == "forward":
        lab.balancer.ip("address add 10.0.2.100/24 dev eth0")
        wait_for(lambda: "10.0.2.100 " in log.read_text(), "a probe from nat_source")
