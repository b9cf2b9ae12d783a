"""`proxy_protocol` against nginx and HAProxy, also under loss and with SYN cookies."""

import concurrent.futures
import socket

import pytest

from lab import FAMILIES, SERVICE
from nat_site import NatSite, start_nginx

NGINX_SERVER = """listen 8080 proxy_protocol fastopen=16;
listen [::]:8080 proxy_protocol;
return 200 "$proxy_protocol_addr $proxy_protocol_port $proxy_protocol_server_addr $http_x_pad";"""
# The second front end speaks first, as SMTP and SSH do: it stands before the echo server.
HAPROXY = """global
    nbthread 1
    maxconn 200
defaults
    timeout client 30s
    timeout server 30s
    timeout connect 5s
frontend web
    mode http
    bind 0.0.0.0:8081 accept-proxy
    bind [::]:8081 v6only accept-proxy
    http-request return status 200 content-type text/plain lf-string "%[src] %[src_port] %[dst] %[req.hdr(x-pad)]"
listen echo
    bind 0.0.0.0:8082 accept-proxy
    bind [::]:8082 v6only accept-proxy
    server echo 127.0.0.1:8007
"""
PORTS = {"nginx": 80, "haproxy": 81, "echo": 82}
PAD = "x" * 5000  # so that the first segment is a full one
TCP_FASTOPEN_CONNECT = 30


@pytest.fixture(scope="module")
def site(make_module_lab):
    site = NatSite(make_module_lab(backends=0), backends=1)
    (app,) = site.apps
    app.sysctl({"net.ipv4.tcp_fastopen": 3})
    site.start_echo()
    start_nginx(app, 8000, NGINX_SERVER)
    haproxy = app.spawn("haproxy", "-db", "-f", app.write("haproxy.cfg", HAPROXY))
    app.wait_for_port(haproxy, 8082)
    # These checks pass only if they send the header too.
    site.start([service for name, port in PORTS.items() for service in site.services(
        name, port, protocol="tcp", proxy_protocol=True, backend_port=8000 + port,
        health={"type": "tcp" if name == "echo" else "http", "interval": "1h"})])
    return site


@pytest.fixture(params=[1, 2], ids=["backlog", "cookies"])
def cookies(site, request):
    site.apps[0].sysctl({"net.ipv4.tcp_syncookies": request.param})
    yield
    site.apps[0].sysctl({"net.ipv4.tcp_syncookies": 1})


def assert_server_knows_client(site, server, family, pad=PAD, fast_open=False):
    with site.client.socket(family) as client:
        client.settimeout(30)
        client.setsockopt(socket.IPPROTO_TCP, TCP_FASTOPEN_CONNECT, fast_open)
        client.connect((SERVICE[family], PORTS[server]))
        client.sendall(f"GET / HTTP/1.0\r\nX-Pad: {pad}\r\n\r\n".encode())
        with client.makefile() as reader:
            body = reader.read().partition("\n\n")[2]
        port = client.getsockname()[1]
    assert body.split() == [site.client.address[family], str(port), SERVICE[family], pad]


def assert_server_may_speak_first(site, family):
    with site.client.socket(family) as client:
        client.connect((SERVICE[family], PORTS["echo"]))
        assert client.recv(100) == b"app1\n"
        client.sendall(b"hello")
        assert client.recv(100) == b"hello"


@pytest.mark.parametrize("family", FAMILIES)
def test_servers_learn_the_clients_address(site, cookies, family):
    for server in ("nginx", "haproxy"):
        assert_server_knows_client(site, server, family, "x")
        assert_server_knows_client(site, server, family)
    assert_server_may_speak_first(site, family)


def test_client_without_tcp_options(site, cookies):
    options = [f"net.ipv4.tcp_{name}" for name in ("timestamps", "sack", "window_scaling")]
    site.client.sysctl(dict.fromkeys(options, 0))
    for family in FAMILIES:
        assert_server_knows_client(site, "nginx", family)
    site.client.sysctl(dict.fromkeys(options, 1))


def test_fast_open(site):
    """The second connection has a cookie, and sends its request with the SYN."""
    for _ in range(3):
        assert_server_knows_client(site, "nginx", 4, "x", fast_open=True)


def lose(site, rule):
    site.apps[0].run("nft", "-f", "-", stdin="flush ruleset\n" + rule)


def losing(hook, match):
    key = "meta nfproto . tcp sport . tcp dport"
    return f"""table inet loss {{
        set seen {{ typeof {key}; flags dynamic; }}
        chain lose {{ type filter hook {hook} priority 0;
            {match} {key} != @seen add @seen {{ {key} }} counter drop;
        }}
    }}"""


@pytest.mark.parametrize("hook, match", [
    ("input", "tcp dport 8080-8081 tcp flags == ack"),
    ("input", "tcp dport 8080-8081 meta length > 1000"),
    ("postrouting", "tcp sport 8080-8081 tcp flags == ack"),
    ("postrouting", "tcp sport 8080-8081 tcp flags == syn | ack"),
], ids=["handshakes-ack", "first-segment", "headers-acknowledgement", "syn-ack"])
def test_each_connection_loses_one(site, cookies, hook, match):
    lose(site, losing(hook, match))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for done in [pool.submit(assert_server_knows_client, site, server, family)
                     for server in ("nginx", "haproxy") for family in FAMILIES]:
            done.result()
    assert "counter packets 4 " in site.apps[0].run("nft", "list", "ruleset").stdout
    lose(site, "")


def test_silent_client_whose_ack_is_lost(site):
    lose(site, losing("input", "tcp dport 8082 tcp flags == ack"))
    assert_server_may_speak_first(site, 4)
    lose(site, "")


def test_steady_loss(site):
    lose(site, """table inet loss {
        chain in { type filter hook input priority 0; tcp dport 8080-8081 numgen inc mod 11 0 drop; }
        chain out { type filter hook postrouting priority 0; tcp sport 8080-8081 numgen inc mod 13 0 drop; }
    }""")
    with concurrent.futures.ThreadPoolExecutor(40) as pool:
        for done in [pool.submit(assert_server_knows_client, site, server, family)
                     for server in ("nginx", "haproxy") for family in FAMILIES for _ in range(10)]:
            done.result()
    lose(site, "")
