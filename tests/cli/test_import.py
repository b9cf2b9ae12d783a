"""`import ipvs` and `import keepalived`: what carries over, and a note for all that does not."""

import json
from pathlib import Path

import pytest
import yaml

from imports import Result, real_server, virtual_server

CORPUS = Path(__file__).resolve().parents[1] / "fuzz" / "corpus"
SAMPLES = {
    "ipvs": CORPUS / "ipvs" / "good-rules.txt",
    "keepalived": CORPUS / "keepalived" / "good-director.conf",
}
SERVICE = "-A -t 192.0.2.10:80 -s mh\n"
SERVER = "-a -t 192.0.2.10:80 -r "


def test_ipvs_rules_carry_over(convert):
    result = convert("ipvs", SAMPLES["ipvs"].read_text())
    assert result.services == yaml.safe_load(
        """
        - {name: tcp-192.0.2.10-80, address: 192.0.2.10, port: 80, protocol: tcp, forward: l2,
           backends: [10.0.2.21, {address: 10.0.2.22, weight: 3}]}
        - {name: tcp-192.0.2.10-443, address: 192.0.2.10, port: 443, protocol: tcp, forward: ipip,
           hash_on: client, persistence: 5m, backends: [10.0.2.21, {address: 10.0.2.22, weight: 0}]}
        - {name: "udp-2001:db8::53-53", address: "2001:db8::53", port: 53, protocol: udp,
           forward: gue, gue_port: 6081, algorithm: maglev,
           backends: [{address: "2001:db8:2::31", weight: 2}, 10.0.2.32]}
        - {name: tcp-192.0.2.11-80, address: 192.0.2.11, port: 80, protocol: tcp, forward: nat,
           backends: ["10.0.2.41:8080"]}
        """
    )
    assert result.lines("changed") == [1, 4, 10] and '"wlc"' in result.said(4)
    assert result.lines("left_out") == [12, 13]
    assert "firewall marks" in result.said(12)


def test_keepalived_blocks_carry_over(convert):
    result = convert("keepalived", SAMPLES["keepalived"].read_text())
    assert result.services == yaml.safe_load(
        """
        - {name: tcp-192.0.2.10-80, address: 192.0.2.10, port: 80, protocol: tcp, forward: l2,
           hash_on: client, persistence: 50s, backends: [{address: 10.0.2.21, weight: 3}, 10.0.2.22],
           health: {type: http, interval: 4s, timeout: 2500ms, rise: 1, path: /healthz,
                    host: www.example.org, status: [200, 301-302]}}
        - {name: "udp-2001:db8::53-53", address: "2001:db8::53", port: 53, protocol: udp,
           forward: gue, gue_port: 6081, algorithm: maglev, backends: ["2001:db8:2::31"],
           health: {type: dns, interval: 1m, timeout: 5s, fall: 4, rise: 1, query: example.org}}
        """
    )
    assert (result.lines("left_out"), result.lines("changed")) == ([2, 6], [15])


@pytest.mark.parametrize("kind", SAMPLES)
def test_result_passes_check_and_keeps_its_notes(ringlb, kind):
    done = ringlb("import", kind, SAMPLES[kind])
    assert "valid" in ringlb("check", "-c", "-", stdin=done.stdout).stdout
    assert done.stderr and all(f"# {note}\n" in done.stdout for note in done.stderr.splitlines())
    assert "secret" not in done.stdout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("kind", SAMPLES)
def test_file_saved_on_windows_gives_the_same(ringlb, tmp_path, kind, encoding):
    (tmp_path / "f").write_text(SAMPLES[kind].read_text(), encoding=encoding, newline="\r\n")
    expected = ringlb.json("import", kind, SAMPLES[kind])["config"]
    assert ringlb.json("import", kind, "f")["config"] == expected


def test_odd_file_name_stays_in_its_comment(ringlb, tmp_path):
    name = "a\nmtu: 9000 \udcff"
    (tmp_path / name).write_text("-A -t 192.0.2.10:80\n")
    assert list(yaml.safe_load(ringlb("import", "ipvs", name).stdout)) == ["services"]
    assert ringlb.json("import", "ipvs", name)["notes"][0]["file"] == "a mtu: 9000 \ufffd"


def test_strict_fails_only_where_a_line_is_left_out(ringlb):
    assert not ringlb("import", "ipvs", "--strict", SAMPLES["ipvs"], status=1).stdout
    assert "changed" in ringlb("import", "ipvs", "--strict", "-", stdin="-A -t 10.0.0.1:1").stderr


def test_nothing_to_carry_over_is_a_failure(ringlb):
    rules = SERVICE + SERVER + "10.0.2.1 -i --tun-type gre"
    done = ringlb("import", "ipvs", "--json", "-", stdin=rules, status=1)
    report = json.loads(done.stdout)
    assert report["config"] is None and len(report["notes"]) == 2


@pytest.mark.parametrize(
    "rule, kind, words",
    [
        (SERVER + "10.0.2.2:8080 -g", "changed", "port 8080"),
        (SERVER + "10.0.2.2:80 -i", "left_out", "one forwarding method"),
        (SERVER + "10.0.2.2:80 -i --tun-type gre", "left_out", "GRE"),
        (SERVER + "10.0.2.2:80 -g -x 100", "left_out", "thresholds"),
        (SERVER + "10.0.2.1:81 -g", "left_out", "already"),
        ("-A --sctp-service 192.0.2.10:9", "left_out", "SCTP"),
        ("-A -u 192.0.2.10:53 -o", "left_out", "one-packet"),
        ("-A -u 192.0.2.10:5060 -p 60 --pe sip", "left_out", "engine"),
        ("-A -t 192.0.2.10:81 -p 60 -M 255.0.255.0", "changed", "mask"),
        ("-A -t 192.0.2.10:81 -s fo", "changed", "none stands by"),
        ("ipvsadm --set 900 120 300", "left_out", "idle_timeout"),
    ],
)
def test_ipvs_rule_that_differs_is_named(convert, rule, kind, words):
    result = convert("ipvs", f"{SERVICE}{SERVER}10.0.2.1:80 -g\n{rule}\n")
    assert result.lines(kind) == [3] and words in result.said(3)


def test_port_zero_takes_what_other_services_leave(convert):
    result = convert("ipvs", SERVICE + "-A -t 192.0.2.10:0 -p\n-A -u 192.0.2.10:0 -p\n")
    assert [s["port"] for s in result.services] == [80, ["1-79", "81-65535"], "any"]


def test_large_weights_keep_their_ratios(convert):
    weights = (300_000, 100_000, 1, 0)
    rules = "".join(f"{SERVER}10.0.2.{n + 1} -w {weight}\n" for n, weight in enumerate(weights))
    result = convert("ipvs", SERVICE + rules)
    backends = result.services[0]["backends"]
    assert [b["weight"] if isinstance(b, dict) else 1 for b in backends] == [65535, 21845, 1, 0]
    assert result.lines("changed") == [2, 3, 4]


@pytest.mark.parametrize(
    "checker, expected",
    [
        ("TCP_CHECK {\nconnect_port 81\n}", {"type": "tcp", "port": 81}),
        ("SSL_GET {\nurl { path /a }\n}", {"type": "https", "verify": False, "status": "200-299"}),
        ("UDP_CHECK {\npayload 70696e67\nrequire_reply 6f6b\n}", {"send": "ping", "expect": "ok"}),
        ("PING_CHECK {\n}\nretry 4", {"type": "ping", "fall": 5}),
    ],
)
def test_checks_carry_over(convert, checker, expected):
    result = convert("keepalived", virtual_server(real_server(checker)))
    assert expected.items() <= result.services[0]["health"].items() and not result.notes


@pytest.mark.parametrize(
    "body, line, words",
    [
        ("sorry_server 127.0.0.1 80", 5, "the director itself"),
        ("quorum 2", 5, '"quorum" has no equivalent'),
        ("delay_loop 6 retry 3", 5, "needs its own line"),
        (real_server("MISC_CHECK {\n}"), 6, "MISC_CHECK"),
        (real_server("lvs_method FNAT"), 5, "NAT"),
        (real_server("TCP_CHECK {\nconnect_ip 10.9.9.9\n}"), 7, "connect_ip"),
        (real_server("HTTP_GET {\nurl {\ndigest ff\n}\n}"), 8, "not at the body"),
        (real_server("TCP_CHECK {\n}\nPING_CHECK {\n}"), 8, "the first is kept"),
        (real_server() + real_server("TCP_CHECK {\n}", "10.0.2.22"), 5, "gets the check of"),
        ("}", 6, "closes no block"),
        ("include none/*.conf", 5, "matches no readable file"),
    ],
)
def test_keepalived_line_that_differs_is_named(convert, body, line, words):
    other = "virtual_server 192.0.2.11 80 {\n}\n"
    assert words in convert("keepalived", virtual_server(body) + other).said(line)


def test_groups_parameters_and_loops_are_worked_out(convert):
    text = (CORPUS / "keepalived" / "good-expansions.conf").read_text()
    services = convert("keepalived", text).services
    assert [(s["address"], s["port"]) for s in services] == [
        (["192.0.2.1", "192.0.2.2", "192.0.2.3"], 80),
        (["192.0.2.8", "192.0.2.9"], 443),
        (["2001:db8::1", "2001:db8::2"], "any"),
    ]
    weighted = [{"address": f"10.0.2.{n}", "weight": n} for n in (3, 5)]
    assert services[0]["backends"] == ["10.0.2.1", *weighted, "10.0.3.1", "10.0.3.2"]


@pytest.mark.parametrize("name, weight", [("main", 2), ("spare", 3)])
def test_config_id_selects_lines(convert, name, weight):
    text = virtual_server(real_server("@main weight 2\n@^main weight 3"))
    backends = convert("keepalived", text, "--config-id", name).services[0]["backends"]
    assert backends[0]["weight"] == weight


def test_includes_are_relative_to_the_file_that_holds_them(ringlb, tmp_path):
    folder = tmp_path / "etc [old]"
    (folder / "conf.d").mkdir(parents=True)
    (folder / "main.conf").write_text("include conf.d/*.conf\n")
    (folder / "conf.d" / "web.conf").write_text(virtual_server("include servers"))
    (folder / "conf.d" / "servers").write_text(real_server("notify_up /bin/true"))
    result = Result(ringlb.json("import", "keepalived", folder / "main.conf"))
    assert result.services[0]["backends"] == ["10.0.2.21"]
    assert [(n["file"], n["line"]) for n in result.notes] == [(f"{folder}/conf.d/servers", 2)]


TRIPLING = "$A0=a\n" + "".join(f"$A{n + 1}=" + f"${{A{n}}}" * 3 + "\n" for n in range(25))
FAULTS = [
    ("ipvs", "IP Virtual Server version 1.2.1 (size=4096)", 1, "ipvsadm -Sn"),
    ("ipvs", "-A -t www.example.org:http -s rr", 1, "ipvsadm -Sn"),
    ("ipvs", SERVER + "10.0.2.1", 1, "put its -A rule first"),
    ("ipvs", SERVICE * 2, 2, "first on line 1"),
    ("ipvs", SERVICE + SERVER + "10.0.2.1 -w many", 2, '"many" is not a number'),
    ("ipvs", SERVICE + SERVER + "10.0.2.1 -i --tun-type gue", 2, "add --tun-port"),
    ("ipvs", "".join(f"-A -t 192.0.2.1:{n}\n" for n in range(5000)), 4097, "limit of 4096"),
    ("keepalived", virtual_server("")[:-2], 1, "never closed"),
    ("keepalived", "vrrp_instance a {\n" + virtual_server("") + "}", 2, "opened on line 1"),
    ("keepalived", virtual_server("") + real_server(), 7, "not directly inside"),
    ("keepalived", virtual_server("", "www 80"), 1, '"www" is not an IP address'),
    ("keepalived", virtual_server("", "group web"), 1, "no virtual_server_group"),
    ("keepalived", "include absent.conf", 1, "cannot be found"),
    ("keepalived", "include f", 1, "limit of 32"),
    ("keepalived", "$A=$A\n$A", 2, "limit of 32"),
    ("keepalived", "a {\n" * 100, 17, "limit of 16"),
    ("keepalived", TRIPLING + "$A25", 27, "limit of 64 MiB"),
    ("keepalived", "~SEQ(N, 2000000000) @x a", 1, "limit of 100000"),
    (
        "keepalived",
        "virtual_server_group g {\n2001:db8::/32 80\n}\n" + virtual_server("", "group g"),
        2,
        "limit of 262144",
    ),
]


@pytest.mark.parametrize("kind, text, line, words", FAULTS, ids=[row[3] for row in FAULTS])
def test_fault_is_named_with_its_line(ringlb, tmp_path, kind, text, line, words):
    (tmp_path / "f").write_text(text)
    done = ringlb("import", kind, "f", status=1)
    assert done.stderr.startswith(f"f:{line}: ") and words in done.stderr and not done.stdout
