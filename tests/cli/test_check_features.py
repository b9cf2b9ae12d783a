"""`check`: the keys for NAT, a pair, persistence and guards."""

import json
import os

import pytest
import yaml

NAT = {"forward": "fullnat"}
PEERS = {"peers": ["10.0.2.11", "10.0.2.12"], "key": "a long secret"}


def text(top=None, **keys):
    service = {"name": "web", "address": "192.0.2.10", "port": 80, "backends": ["10.0.2.21"]}
    return json.dumps({"services": [service | keys], **(top or {})})


def printed(ringlb, content):
    return yaml.safe_load(ringlb("check", "--print", "-c", "-", stdin=content).stdout)


@pytest.mark.parametrize(
    "keys",
    [
        NAT | {"backend_port": 8080, "proxy_protocol": True},
        NAT | {"backends": ["10.0.2.21:81", {"address": "10.0.2.21", "port": 82, "weight": 2}]},
        NAT | {"address": "2001:db8::10", "backends": ["[2001:db8::21]:8080"]},
        NAT | {"port": "any", "backend_port": 81, "health": {"type": "tcp"}},
        NAT | {"backend_port": 81, "health": {"type": "tcp", "port": 80}},
        {"backends": ["10.0.2.21", {"address": "10.0.2.29", "backup": True}]},
        {"persistence": "10m", "persistence_prefix": {"ipv4": 24, "ipv6": 64}},
        {"allow": ["198.51.100.0/24", "2001:db8::/32"], "deny": "198.51.100.7"},
        {"allow": []},
        {"rate_limit": {"new_flows": 50, "burst": 100}},
        {"health": {"type": "tcp", "send": "PING\r\n", "expect": "+PONG", "on_down": "keep"}},
        {"health": {"type": "http", "expect": "ok", "on_down": "30s"}},
        *({"health": {"type": "http", "host": h}} for h in ("a_b.org.", "a.org:81", "::1", "[::1]:8")),
    ],
    ids=json.dumps,
)
def test_service_keys_are_kept(ringlb, keys):
    assert keys.items() <= printed(ringlb, text(**keys))["services"][0].items()


def test_top_level_keys_are_kept(ringlb):
    keys = {
        "macs": ["00:00:5e:00:01:33"],
        "source": ["10.0.9.0/24", "2001:db8:9::/64"],
        "nat_source": ["10.0.2.100", "2001:db8:2::100"],
        "sync": PEERS | {"port": 7000},
        "deny": "203.0.113.0/24",
        "status_group": "monitoring",
    }
    assert keys.items() <= printed(ringlb, text(keys)).items()


def test_burst_defaults_to_a_seconds_worth(ringlb):
    assert printed(ringlb, text(rate_limit={"new_flows": 7}))["services"][0]["rate_limit"]["burst"] == 7


FAULTS = [
    *((text(health={"type": "http", "host": h}), "is not a host") for h in ("*.a.org", "bücher.example", "a.org:http")),
    (text(health={"on_down": "stay"}), "use move, keep, or a time"),
    (text(health={"type": "http", "send": "x"}), "needs type tcp or udp"),
    (text(health={"type": "ping", "expect": "x"}), "needs type tcp, udp, http or https"),
    (text({"source": "10.0.0.0/4"}), "wildcard"),
    (text({"source": "64.0.0.0/4"}), "wider than /8"),
    (text({"macs": ["00:00:5e"]}), "is not a MAC address"),
    (text(backend_port=81), "needs nat or fullnat"),
    (text(backends=[{"address": "10.0.2.21", "port": 81}]), "ipip changes no port"),
    (text(forward="nat", proxy_protocol=True), "needs fullnat"),
    (text(**NAT, protocol="udp", proxy_protocol=True), "is for TCP"),
    (text(**NAT, backends=["2001:db8::21"]), "cannot translate between address families"),
    (text(**NAT, address=["192.0.2.10", "2001:db8::10"]), "2001:db8::10 is IPv6"),
    (text(**NAT, backends=["10.0.2.21:0"]), "port in 1..65535"),
    (text(**NAT, backends=["10.0.2.21:65536"]), "port in 1..65535"),
    (text(**NAT, backends=[{"address": "10.0.2.21:1", "port": 2}]), "second port"),
    (text(**NAT, backends=["10.0.2.21:81"] * 2), '"10.0.2.21:81" is repeated'),
    (text(**NAT, backends=["10.0.2.21", "10.0.2.21:80"]), "is repeated"),
    (text(**NAT, backend_port=81, backends=["10.0.2.21", "10.0.2.21:81"]), "is repeated"),
    (text(**NAT, port="any", health={}), "the check has no port"),
    (text({"nat_source": ["10.0.2.100"] * 2}), "list each address once"),
    (text({"sync": PEERS | {"peers": ["10.0.2.11"]}}), "fewer than two"),
    (text({"sync": PEERS | {"peers": [f"10.0.2.{n + 1}" for n in range(9)]}}), "limit of 8"),
    (text({"sync": PEERS | {"peers": ["10.0.2.11", "::2"]}}), "first peer's family"),
    (text({"sync": {"peers": PEERS["peers"]}}), "have no key"),
    (text({"sync": PEERS | {"key": "secret"}}), "fewer than 8 bytes"),
    (text({"sync": PEERS | {"key": "secret" * 99}}), "limit of 511"),
    (text({"sync": PEERS | {"key_file": "k"}}), "keep one of them"),
    (text(persistence=600), "is not a duration"),
    (text(persistence="500ms"), "less than 1s"),
    (text(persistence_prefix={"ipv4": 24}), "needs persistence too"),
    (text(persistence="1m", persistence_prefix={"ipv4": 33}), "outside 0..32"),
    (text(deny=["10.0.0.0/33"]), "is not a network"),
    (text(deny_file="absent"), "absent: cannot read the file"),
    (text(rate_limit={"burst": 5}), '"new_flows" is missing'),
]


@pytest.mark.parametrize("content, message", FAULTS, ids=[row[1] for row in FAULTS])
def test_fault_is_named(ringlb, content, message):
    said = ringlb("check", "-c", "-", stdin=content, status=1).stderr
    assert said.startswith("-:1:") and message in said
    assert "secret" not in said.replace("with a long secret", "")


@pytest.mark.parametrize("key", ['"hush', "*hush", "!hush", "@hush", "a: hush", "hush\udce9", "hush" * 2000], ids=range(7))
@pytest.mark.parametrize("start", ["sync:\n  key: ", "hash_key: ", "sync:\n\tkey: "])
def test_secret_that_is_not_valid_yaml_is_not_quoted(ringlb, start, key):
    said = ringlb("check", "-c", "-", stdin=f"services: []\n{start}{key}\n", status=1).stderr
    assert said.startswith("-:") and "hush" not in said


def test_list_file_is_found_beside_the_configuration_and_its_bad_line_named(ringlb, tmp_path):
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc" / "lb.yaml").write_text(text({"deny_file": "deny"}))
    (tmp_path / "etc" / "deny").write_text("# mine\n192.0.2.0/24\n192.0.2.300\n")
    assert 'etc/deny:3: "192.0.2.300"' in ringlb("check", "-c", "etc/lb.yaml", status=1).stderr


def test_pipe_as_a_list_file_does_not_hang(ringlb, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    said = ringlb("check", "-c", "-", stdin=text(deny_file="pipe"), status=1).stderr
    assert "not a regular file" in said


@pytest.mark.parametrize(
    "content, warning",
    [
        (text(allow=[]), 'service "web" admits no IPv4 client'),
        (text({"allow": "10.0.0.0/8"}, address="2001:db8::10"), "admits no IPv6 client"),
        (text({"allow": "10.0.0.0/8"}, allow="10.1.0.0/16"), ""),
    ],
)
def test_allow_list_that_shuts_out_a_whole_family_gets_a_warning(ringlb, content, warning):
    said = ringlb("check", "-c", "-", stdin=content).stderr
    assert warning in said and bool(said) == bool(warning)
