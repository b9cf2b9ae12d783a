"""`check`: files as people save them, the message for each fault, and the limits."""

import json
import re

import pytest

CLEAN = """\
hash_key: "Zürich 😀"
services:
  - name: web
    address: [192.0.2.10, "2001:db8::"]
    port: [80, 8000-8100]
    protocol: tcp
    forward: gue
    tracking: on_change
    second_chance: true
    backends:
      - 10.0.2.21
      - address: "::2"
        weight: 3
"""
AS_DATA = {
    "hash_key": "Zürich 😀",
    "mtu": None,
    "services": [
        {
            "backends": ["10.0.2.21", {"weight": 3.0, "address": "::2"}],
            "name": "web",
            "address": ["192.0.2.10", "2001:db8::"],
            "port": [80, "8000-8100"],
            "forward": "gue",
            "tracking": "on_change",
            "second_chance": True,
        }
    ],
}
WITH_ANCHORS = """\
hash_key: Zürich 😀
defaults:
  tunnel: &tunnel {forward: gue, second_chance: true, port: 1}
  other: &other {forward: l2, tracking: on_change}
x-pool: &pool [10.0.2.21, {address: "::2", weight: 3}]
x-unused: 1
services:
  - <<: [*tunnel, *other]
    name: web
    address: [192.0.2.10, "2001:db8::"]
    port: [80, 8000-8100]
    backends: *pool
"""


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")},
    **{
        f"{name} with a mark": ("\ufeff" + CLEAN).encode(name)
        for name in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    },
    **{
        f"{name} comment": f"# {text}\n".encode(name) + CLEAN.encode()
        for name, text in (("cp1252", "café…"), ("cp1251", "сервер"), ("cp932", "表示"))
    },
    "crlf": edited("\n", "\r\n"),
    "cr": edited("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "document marks": f"%YAML 1.1\n---\n{CLEAN}...\n---\n",
    "trailing white space": edited("\n", " \t\n"),
    "tabs on idle lines": edited("    port", "\t\n\t# ports\n    port"),
    "line separator in a comment": CLEAN + "# a\u2028mtu: 9000\n",
    "no-break spaces": CLEAN.replace(" ", "\xa0").replace("h\xa0😀", "h 😀"),
    "letter case": edited("forward: gue", "Forward: GUE").replace("true", "Yes"),
    "hyphens": edited("on_change", "on-change").replace("second_chance", "second-chance"),
    "quoted numbers": edited("[80,", '["80",').replace("weight: 3", "weight: '3'"),
    "ports in another order": edited("80, 8000-8100", "8000 – 8100, 80"),
    "long ipv6": edited("2001:db8::", "2001:0DB8:0:0:0:0:0:0"),
    "bare ipv6": edited('"2001:db8::"', "2001:db8::").replace('"::2"', "::2"),
    "bracketed ipv6": edited('"::2"', "[::2]"),
    "host prefixes": edited(".21", ".21/32").replace("::2", "::2/128"),
    "defaults spelt out": CLEAN + "metrics: off\nxdp_mode: auto\nmtu: ~\n",
    "anchors": WITH_ANCHORS,
    "json": json.dumps(AS_DATA, separators=(",", ":")),
    "json with tabs": json.dumps(AS_DATA, indent="\t", ensure_ascii=False),
}


@pytest.fixture
def check(ringlb, tmp_path):
    def run(content, *flags, status=0):
        (tmp_path / "f").write_bytes(content.encode() if isinstance(content, str) else content)
        return ringlb("check", "-c", "f", *flags, status=status)

    return run


@pytest.mark.parametrize("name", SAME)
def test_gives_the_clean_files_result(check, name):
    assert check(SAME[name], "--print").stdout == CLEAN


@pytest.mark.parametrize("text", ["a\xa0b", "a, ::1", "it's # not a comment", "\\ud83d\\ude00"])
def test_quoted_text_is_never_mended(check, text):
    quoted = text.replace("'", "''")
    printed = check(f"hash_key: '{quoted}'\nservices: []", "--print").stdout
    assert json.loads(printed.splitlines()[0].removeprefix("hash_key: ")) == text


def test_reports_what_it_read(check, ringlb):
    assert check(CLEAN).stdout == "f: valid, 1 service, 2 backends\n"
    report = ringlb.json("check", "-c", "-", stdin=CLEAN)
    assert report == {"valid": True, "services": 1, "backends": 2}


def health(keys):
    return edited("    backends", f"    health: {{{keys}}}\n    backends")


def second_service(name, port):
    return CLEAN + f"  - {{name: {name}, address: 192.0.2.10, port: {port}, backends: []}}\n"


FAULTS = [
    ("", "1:1", "the file is empty"),
    ("mtu: 1500", "1:1", 'key "services" is missing'),
    ("hello", "1:1", '"hello" cannot be the top level'),
    (CLEAN + "---\nmtu: 1500", "15:1", "a second YAML document"),
    (CLEAN + "\0\0", "14:1", "NUL byte"),
    (edited(" 😀", "").encode("cp1252"), "1:11", "save the file as UTF-8"),
    (f"```yaml\n{CLEAN}```", "1:1", "code fence"),
    (edited("    port", "\tport"), "5:1", 'a tab indents "\\tport'),
    (edited("port: ", "port:"), "5:5", '"port:[80, 8000-8100]" is not valid YAML'),
    (edited("8100]", "8100"), "6:13", "starts on line 5"),
    (CLEAN + 'node: "lb', "14:7", "close the quotes"),
    (CLEAN + "metrics: [::]:9465", "14:14", "with a port in quotes"),
    (edited("web", "*web"), "3:11", 'alias "web" has no anchor'),
    (edited("web", "!env NAME"), "3:11", 'tag "!env" is not supported'),
    (edited("forward", "fowrard"), "7:5", '"fowrard" in a service; did you mean "forward"?'),
    (edited("backends", "backend"), "10:5", 'did you mean "backends"?'),
    (edited("forward", "forward\u200b"), "7:5", '"forward\\u200b"'),
    (edited("        weight", "    weight"), "13:5", '"weight" belongs in a backend'),
    ("metrcs: &m 127.0.0.1:1\nnode: *m\nservices: []", "1:1", 'did you mean "metrics"?'),
    (edited("protocol: tcp", "PORT: 81"), "6:5", '"PORT" is repeated, first on line 5'),
    (edited(" gue", ""), "7:5", 'key "forward" has no value'),
    (edited("gue", "gre"), "7:14", '"gre" is unknown; did you mean "gue"?'),
    (edited("gue", "masq"), "7:14", "use ipip, gue, l2, nat or fullnat"),
    (edited("gue", "ipip"), "9:20", "needs gue"),
    (edited("weight: 3", "weight: -3"), "13:17", 'weight "-3" is outside 0..65535'),
    (edited("weight: 3", "weight: 4294967297"), "13:17", "is outside 0..65535"),
    (edited("weight: 3", "weight: 1.5"), "13:17", '"1.5" is not a whole number'),
    (edited("[80,", "[0,"), "5:12", '"0" is outside 1..65535'),
    (edited("[80,", "[8050,"), "5:18", "repeats port 8050"),
    (edited("8000-8100", "8100-8000"), "5:16", "runs backwards; write 8000-8100"),
    (edited('"::2"', "10.0.2.21/32"), "12:9", '"10.0.2.21" is repeated, first on line 11'),
    (edited("weight: 3", "name: 10.0.2.21"), "12:9", 'name "10.0.2.21" is repeated'),
    (edited(".21", ".21:80"), "11:9", "has a port"),
    (edited(".21", ".0/24"), "11:9", "is a network"),
    (edited(".21", ".021"), "11:9", "leading zero"),
    (edited(".21", ".21, 10.0.2.22"), "11:9", "write several as a list"),
    (edited("10.0.2.21", "web-1.example.org"), "11:9", "names are not looked up"),
    (edited("10.0.2.21", "::ffff:10.0.2.21"), "11:9", "IPv4-mapped"),
    (edited("192.0.2.10", "0.0.0.0"), "4:15", "wildcard"),
    (edited('"2001:db8::"', "192.0.2.10"), "4:14", "twice"),
    (edited("weight: 3", "mac: 02:00:00"), "13:14", "is not a MAC address"),
    (edited("weight: 3", "quic_id: c46"), "13:18", "is not a server id"),
    (edited("web", '"a\\nb"'), "3:11", "control character"),
    (edited("web", "w" * 128), "3:11", "the limit of 127"),
    (second_service("web", 81), "14:12", '"web" is repeated, first on line 3'),
    (second_service("b", "any"), "14:5", '"web" of line 3 at 192.0.2.10 tcp port 80'),
    (CLEAN + "    idle_timeout: 30", "14:19", '"30" is not a duration'),
    (CLEAN + "    idle_timeout: 8d", "14:19", "is outside 1s..7d"),
    (CLEAN + "    table_size: 1", "14:17", "less than the 2 backends"),
    (CLEAN + "    table_size: 100\n    algorithm: maglev", "14:17", "use 101"),
    (health("path: /healthz"), "10:20", 'add "type: http"'),
    (health("type: http, path: healthz"), "10:32", 'start it with "/"'),
    (health("type: tcp, status: 200"), "10:33", "needs type http or https"),
    (health("type: https, cert_file: a"), "10:38", "needs key_file too"),
    (health("").replace("[80, 8000-8100]", "any"), "10:13", "the check has no port"),
    (CLEAN + "interfaces: eth0 eth1", "14:13", "write a list"),
    (CLEAN + "source: [10.0.0.1, 10.0.0.2]", "14:20", "second of its family"),
    (CLEAN + "metrics: 9465", "14:10", "write 127.0.0.1:9465"),
    (CLEAN + "etcd: {endpoints: 10.0.0.1:2379}", "14:19", "is not a URL"),
    (CLEAN + "announce: {table: 254}", "14:19", "use a spare one"),
]


@pytest.mark.parametrize("content, place, message", FAULTS, ids=[row[2] for row in FAULTS])
def test_fault_is_named_with_its_place(check, content, place, message):
    done = check(content, status=1)
    assert done.stderr.startswith(f"f:{place}: ") and message in done.stderr
    assert done.stderr.count("\n") == 1 and not done.stdout


@pytest.mark.parametrize(
    "path, cause", [("absent", "No such file"), (".", "Is a directory"), ("/dev/zero", "32 MiB")]
)
def test_file_that_cannot_be_read_is_named(ringlb, path, cause):
    message = ringlb("check", "-c", path, status=1).stderr
    assert message.startswith(f"{path}:") and cause in message


def test_long_hash_key_is_not_shown(check):
    message = check(f"hash_key: {'secret' * 100}\nservices: []", status=1).stderr
    assert "limit of 511" in message and "secret" not in message


def addresses(count):
    return "[" + ",".join(f"10.{n >> 16}.{n >> 8 & 255}.{n & 255}" for n in range(count)) + "]"


def services(count, backends=0, keys=""):
    return f"x-pool: &pool {addresses(backends)}\nservices:\n" + "".join(
        f"- {{name: s{n}, address: 192.0.2.1, port: {n + 1}, backends: *pool, {keys}}}\n"
        for n in range(count)
    )


def alias_chain(levels, width):
    return "x-0: &a0 [1]\n" + "".join(
        f"x-{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * width)}]\n" for n in range(levels)
    )


def one_service(address, port):
    return f"services: [{{name: a, address: {address}, port: {port}, backends: []}}]"


PAST_A_LIMIT = {
    "nesting": (lambda: "[" * 1_000_000, 32),
    "nesting by aliases": (lambda: alias_chain(40, 1), 32),
    "alias expansion": (lambda: alias_chain(12, 10), 4_000_000),
    "long value": (lambda: "node: " + "a" * 1_000_000, 4096),
    "anchors": (lambda: "".join(f"- &a{n} 1\n" for n in range(100_001)), 100_000),
    "directives": (lambda: "".join(f"%TAG !t{n}! a\n" for n in range(50_000)), 100),
    "services": (lambda: services(4097), 4096),
    "backends": (lambda: services(1, 10_001), 10_000),
    "all backends": (lambda: services(51, 10_000), 500_000),
    "slots": (lambda: services(200, keys="table_size: 2097152"), 270_000_000),
    "addresses": (lambda: one_service(addresses(65_537), 80), 65_536),
    "matches": (
        lambda: one_service(addresses(1000), list(range(1, 2000, 2))),
        262_144,
    ),
    "ring points": (lambda: services(1, 5, "algorithm: ring, vnodes: 1000000"), 4_194_304),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_file_past_a_limit_is_refused(check, name):
    make, limit = PAST_A_LIMIT[name]
    assert re.match(rf"f:\d+:\d+: .*limit of {limit}\b", check(make(), status=1).stderr)


def test_tables_that_would_not_fit_in_the_kernel_are_refused(check):
    message = check(services(128, 1, "table_size: 2097152"), status=1).stderr
    assert message.startswith("f: ") and "limit is 512 MB" in message


@pytest.mark.parametrize("count, backends", [(4096, 1), (1, 10_000), (1000, 100)])
def test_large_file_within_the_limits_is_accepted(check, count, backends):
    keys = "table_size: 4099" if count > 1000 else ""
    report = json.loads(check(services(count, backends, keys), "--json").stdout)
    assert (report["services"], report["backends"]) == (count, count * backends)
