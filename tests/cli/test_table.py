"""`table`: what a file gives."""

import itertools

import pytest

from services import ALGORITHMS, SMALL, addresses, owners, service, write


@pytest.fixture
def table(ringlb, tmp_path):
    def report(backends, *flags, **keys):
        path = write(tmp_path / "a.yaml", service(backends, **keys))
        return ringlb.json("table", "-c", path, "web", *flags)

    return report


def slots(report):
    return [backend["slots"] for backend in report["backends"]]


def test_every_order_gives_one_table(table):
    assert len({table(order)["digest"] for order in itertools.permutations(addresses(3))}) == 1


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_only_jump_and_modulo_heed_the_order_and_they_say_so(ringlb, table, algorithm):
    digests = {table(addresses(3)[::step], algorithm=algorithm, table_size=SMALL)["digest"]
               for step in (1, -1)}
    says_so = "file's order" in ringlb("table", "-c", "a.yaml", "web").stdout
    assert (len(digests) == 2) == says_so == (algorithm in ("jump", "modulo"))


def test_the_spelling_of_an_address_is_irrelevant(table):
    assert table(["2001:0DB8:0:0::0001", "10.0.0.1"]) == table(["2001:db8::1", "10.0.0.1"])


def test_a_named_backend_keeps_its_slots_at_a_new_address(table):
    old, new = (table([{"address": address, "name": "a"}, "10.0.0.5"], "--slots", table_size=SMALL)
                for address in ("10.0.0.1", "10.0.0.9"))
    assert old["slots"] == new["slots"]
    assert old["digest"] != new["digest"]


@pytest.mark.parametrize("weights", [(1, 10), (100, 1000)])
def test_slots_follow_the_ratio_of_weights(table, weights):
    report = table([{"address": a, "weight": w} for a, w in zip(addresses(2), weights)], "--slots")
    assert slots(report) == [5958, 59579] == [report["slots"].count(i) for i in (0, 1)]
    assert report["size"] == 65537
    assert tuple(backend["weight"] for backend in report["backends"]) == weights


def test_down_and_draining_give_the_same_table(table):
    named = {"address": "10.0.0.9", "name": "nine"}
    reports = [table([*addresses(3), named], "--down=10.0.0.9"),
               table([*addresses(3), named], "--down=nine"),
               table([*addresses(3), named | {"state": "drain"}])]
    assert len({report["digest"] for report in reports}) == 1
    assert [report["backends"][3]["state"] for report in reports] == ["down", "down", "draining"]
    assert slots(reports[0])[3] == 0


@pytest.mark.parametrize("backends, flags", [
    ([], []),
    ([{"address": "10.0.0.1", "weight": 0}], []),
    (["10.0.0.1"], ["--down=10.0.0.1"]),
])
def test_a_table_with_nobody_in_it_says_so(ringlb, table, backends, flags):
    assert owners(table(backends, "--slots", *flags, table_size=7)) == [None] * 7
    assert "dropped" in ringlb("table", "-c", "a.yaml", "web", *flags).stdout


def test_text_shows_what_json_does(ringlb, table):
    report = table(["10.0.0.1", {"address": "2001:db8::2", "weight": 3, "name": "b"}], "--slots",
                   table_size=8)
    heading, backends, listing = ringlb("table", "-c", "a.yaml", "web", "--slots").stdout.split("\n\n")
    assert heading == f"web: balanced, 8 slots, digest {report['digest']}"
    assert backends.splitlines() == ["BACKEND      WEIGHT    SLOTS    SHARE  STATE     NAME",
                                     "10.0.0.1          1        2   25.00%  up",
                                     "2001:db8::2       3        6   75.00%  up        b"]
    assert [line.split()[1] for line in listing.splitlines()[1:]] == owners(report)


@pytest.mark.parametrize("arguments, status, message", [
    ([], 2, "expected SERVICE"),
    (["wbe"], 1, 'no service "wbe"; the configuration has "web"'),
    (["web", "--down=10.0.0.7"], 1, "has no backend 10.0.0.7"),
    (["web", "--down=seven"], 2, "neither an address nor"),
    (["web", "--svg", "--json"], 2, "--svg goes with neither"),
])
def test_mistakes_are_named(ringlb, tmp_path, arguments, status, message):
    done = ringlb("table", "-c", write(tmp_path / "a.yaml", service(addresses(2))), *arguments,
                  status=status)
    assert message in done.stderr
    assert done.stdout == ""
