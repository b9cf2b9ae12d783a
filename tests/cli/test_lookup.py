"""`lookup`: clients, keys, replicas and the summary."""

import json
import select
import subprocess
from collections import Counter

import pytest

from services import ALGORITHMS, SMALL, addresses, json_lines, owners, service, write

KEYS = "".join(f"user:{n}\n" for n in range(300))


@pytest.fixture
def configure(tmp_path):
    def write_file(backends=addresses(5), **keys):
        write(tmp_path / "a.yaml", service(backends, table_size=SMALL, **keys))

    write_file()
    return write_file


@pytest.fixture
def lookup(ringlb, configure):
    return lambda *flags, **options: ringlb("lookup", "-c", "a.yaml", "web", *flags, **options)


def answers(lookup, *flags, stdin=""):
    return json_lines(lookup(*flags, "--json", stdin=stdin).stdout)


def lists(lookup, *flags):
    return [answer["backends"] for answer in answers(lookup, "--keys=-", *flags, stdin=KEYS)]


def test_client_that_a_list_shuts_out_gets_a_warning(ringlb, tmp_path):
    write(tmp_path / "f", service(["10.0.0.1"], allow="198.51.100.0/24"), deny="198.51.100.0/28")

    def said(client):
        return ringlb("lookup", "-c", "f", "web", "--client", f"{client}:1").stderr

    assert "denied by 198.51.100.0/28" in said("198.51.100.7")
    assert "allow list" in said("203.0.113.1") and not said("198.51.100.99")


def test_a_key_goes_to_its_slots_owner(ringlb, lookup):
    table = owners(ringlb.json("table", "-c", "a.yaml", "web", "--slots"))
    found = answers(lookup, "--keys=-", stdin=KEYS)
    assert [answer["key"] for answer in found] == KEYS.split()
    assert all(answer["backends"] == [table[answer["slot"]]] for answer in found)
    assert answers(lookup, "--key=user:0", "--key=user:1") == found[:2]
    assert [line.split() for line in lookup("--keys=-", stdin=KEYS).stdout.splitlines()] == [
        [str(answer["slot"]), *answer["backends"], answer["key"]] for answer in found]


def test_hash_on_client_ignores_the_port(lookup, configure):
    clients = ["--client=198.51.100.7:1", "--client=198.51.100.7:2"]
    assert len({answer["slot"] for answer in answers(lookup, *clients)}) == 2
    configure(hash_on="client")
    assert len({answer["slot"] for answer in answers(lookup, *clients, "--client=198.51.100.7")}) == 1


def test_a_mapped_address_is_the_ipv4_client(lookup):
    plain, mapped = answers(lookup, "--client=198.51.100.7:9", "--client=[::ffff:198.51.100.7]:9")
    assert plain["slot"] == mapped["slot"]


def test_a_client_that_cannot_reach_the_service_gets_a_warning(lookup, configure):
    assert lookup("--client=[2001:db8::7]:9").stderr == ""
    configure(address="192.0.2.10")
    assert "has no IPv6 address" in lookup("--client=[2001:db8::7]:9").stderr


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_next_replica_takes_over(lookup, configure, algorithm):
    configure(algorithm=algorithm)
    before = lists(lookup, "--replicas=3")
    assert all(len(set(backends)) == 3 for backends in before)
    assert lists(lookup, "--replicas=2", "--down=10.0.0.2") == [
        [address for address in backends if address != "10.0.0.2"][:2] for backends in before]


def test_too_few_backends_give_a_shorter_list_and_a_warning(lookup, configure):
    configure(["10.0.0.1", {"address": "10.0.0.2", "weight": 0}])
    done = lookup("--key=a", "--replicas=3", "--json")
    assert json.loads(done.stdout)["backends"] == ["10.0.0.1"]
    assert "has 1 usable backend" in done.stderr
    assert answers(lookup, "--key=a", "--down=10.0.0.1")[0]["backends"] == []
    assert lookup("--key=a", "--down=10.0.0.1").stdout.split()[1:] == ["none", "a"]


def test_replicas_use_every_zone_before_any_twice(lookup, configure):
    zones = dict(zip(addresses(8), ["a", "a", "a", "a", "b", "b", None, None]))
    configure([{"address": a} | ({"zone": zone} if zone else {}) for a, zone in zones.items()])
    for plain, spread in zip(lists(lookup, "--replicas=8"),
                             lists(lookup, "--replicas=7", "--spread-zones"), strict=True):
        turn = {a: [zones[b] or b for b in plain[:i]].count(zones[a] or a) for i, a in enumerate(plain)}
        assert spread == sorted(plain, key=turn.get)[:7]


@pytest.mark.parametrize("data", [
    "a\nnaïve\n😀 b".encode(),
    "a\r\nnaïve\r\n\r\n😀 b\r\n".encode("utf-8-sig"),
    "a\rnaïve\r😀 b\r".encode(),
    "a\r\nnaïve\r\n😀 b\r\n".encode("utf-16"),
    "\ufeffa\nnaïve\n😀 b".encode("utf-16-be"),
], ids=["unix", "notepad", "mac", "powershell", "big-endian"])
def test_a_file_of_keys_may_be_saved_in_any_usual_way(lookup, tmp_path, data):
    (tmp_path / "keys").write_bytes(data)
    assert answers(lookup, "--keys=keys") == answers(lookup, "--key=a", "--key=naïve", "--key=😀 b")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_keys_are_whole_across_the_ends_of_buffers(lookup, tmp_path, encoding):
    keys = [f"{n}" + "😀" * (n % 50) for n in range(3000)] + ["x" * 65536, "last"]
    (tmp_path / "keys").write_bytes("\r\n".join(keys).encode(encoding))
    assert [answer["key"] for answer in answers(lookup, "--keys=keys")] == keys


def test_any_bytes_in_a_key_give_valid_json(lookup, tmp_path):
    (tmp_path / "keys").write_bytes(b'"\\\t\x1b\n\xe9t\xe9\n\xed\xa0\x80\n')
    expected = ['"\\\t\x1b', "\ufffdt\ufffd", "\ufffd" * 3]
    assert [answer["key"] for answer in answers(lookup, "--keys=keys")] == expected
    (summary,) = answers(lookup, "--keys=keys", "--summary")
    assert [entry["key"] for entry in summary["hottest_keys"]] == expected


@pytest.mark.parametrize("data, message", [
    (b"a\r\n\r\nb\0", "keys:3: a zero byte"),
    (b"a\n" + b"x" * 65537, "keys:2: the key is longer than 65536"),
    (b"\xff\xfea\0\0\xd8", "broken UTF-16"),
], ids=["binary", "long", "cut"])
def test_a_file_that_is_not_keys_is_refused_with_its_place(lookup, tmp_path, data, message):
    (tmp_path / "keys").write_bytes(data)
    assert message in lookup("--keys=keys", status=1).stderr


def test_a_likely_slip_is_pointed_out_once(lookup):
    assert lookup("--keys=-", stdin="a b\nnaïve\n").stderr == ""
    blanks, encoding = lookup("--keys=-", stdin="a\nb \n c\ncaf\udce9\n\udce9\n").stderr.splitlines()
    assert blanks.startswith("standard input:2: warning: blanks")
    assert encoding.startswith("standard input:4: warning: not UTF-8")


def test_a_stream_is_answered_key_by_key(ringlb, configure):
    with subprocess.Popen([ringlb.path, "lookup", "-c", "a.yaml", "web", "--keys=-", "--json"],
                          cwd=ringlb.folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          bufsize=0) as process:
        for key in "a", "b":
            process.stdin.write(f"{key}\n".encode())
            assert select.select([process.stdout], [], [], 30)[0]
            assert json.loads(process.stdout.readline())["key"] == key
    assert process.returncode == 0


@pytest.mark.parametrize("replicas", [1, 2])
def test_the_summary_adds_up_the_answers(lookup, replicas):
    keys, flags = KEYS + "hot\n" * 90 + "warm\n" * 10, ["--keys=-", f"--replicas={replicas}"]
    found = answers(lookup, *flags, stdin=keys)
    load = Counter(address for answer in found for address in answer["backends"])
    (summary,) = answers(lookup, *flags, "--summary", "--top=2", stdin=keys)
    assert (summary["keys"], summary["count_error"]) == (400, 0)
    assert {b["address"]: b["keys"] for b in summary["backends"]} == load
    assert [b["load"] for b in summary["backends"]] == pytest.approx(
        [load[address] / (80 * replicas) for address in addresses(5)])
    assert [(e["key"], e["count"]) for e in summary["hottest_keys"]] == [("hot", 90), ("warm", 10)]
    assert [(e["slot"], e["count"]) for e in summary["hottest_slots"]] == Counter(
        answer["slot"] for answer in found).most_common(2)
    rows = [line.split() for line in lookup(*flags, "--summary", stdin=keys).stdout.splitlines()]
    assert ["90", "22.50%", str(found[300]["slot"]), found[300]["backends"][0], "hot"] in rows


def test_no_keys_is_no_error(lookup):
    assert lookup("--keys=-").stdout == ""
    assert answers(lookup, "--keys=-", "--summary")[0]["keys"] == 0


@pytest.mark.parametrize("arguments, status, message", [
    ([], 2, "give one of"),
    (["--key=a", "--client=10.1.1.1:1"], 2, "give one of"),
    (["--client=10.1.1.1"], 2, "not an address and a port"),
    (["--client=10.1.1.1:65536"], 2, "not an address and a port"),
    (["--client=2001:db8::7:80"], 2, "[2001:db8::7]:40000"),
    (["--key=a", "--replicas=0"], 2, '--replicas "0"'),
    (["--key=a", "--summary"], 2, "--summary needs --keys"),
    (["--keys=-", "--top=3"], 2, "--top needs --summary"),
    (["--key=a", "--spread-zones"], 1, "has a zone"),
    (["--keys=absent"], 1, "absent: cannot read keys"),
])
def test_mistakes_are_named(lookup, arguments, status, message):
    done = lookup(*arguments, status=status)
    assert message in done.stderr
    assert done.stdout == ""
