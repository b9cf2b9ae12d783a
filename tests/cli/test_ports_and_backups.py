"""`table`, `lookup` and `plan` on backends with ports, and on backups."""

import pytest

import hashing_reference as reference
from services import ALGORITHMS, SMALL, addresses, owners, service, write

BACKUPS = [{"address": f"10.0.9.{n}", "weight": n, "backup": True} for n in (1, 2)]


def nat(backends, **keys):
    return service(backends, address="192.0.2.10", forward="nat", table_size=SMALL, **keys)


@pytest.fixture
def table(ringlb, tmp_path):
    def run(what, *down):
        path = write(tmp_path / "f", what)
        return ringlb.json("table", "-c", path, "web", "--slots", *(f"--down={d}" for d in down))

    return run


def test_own_port_is_part_of_the_identity_and_the_digest(table):
    backends = ["10.0.2.21", "10.0.2.21:81", "10.0.2.21:82"]
    report = table(nat(backends))
    expected = reference.Ring("balanced", SMALL, [(b, 1, "") for b in backends]).table()
    assert [backends[index] for index in report["slots"]] == expected
    assert report["digest"] == reference.digest(expected)
    assert [(b["address"], b.get("port")) for b in report["backends"]] == [
        ("10.0.2.21", port) for port in (None, 81, 82)
    ]


def test_nat_and_backend_port_leave_the_table_alone(table):
    direct = table(service(addresses(5), table_size=SMALL))
    assert table(nat(addresses(5), backend_port=8080)) == direct


def test_port_is_needed_only_to_tell_two_apart(ringlb, table):
    what = nat(["10.0.2.21:81", "10.0.2.21:82", "10.0.2.22:81", "10.0.2.23"])
    report = table(what, "10.0.2.21:82", "10.0.2.22", "10.0.2.23:80")
    assert [b["state"] for b in report["backends"]] == ["up", "down", "down", "down"]
    said = ringlb("table", "-c", "f", "web", "--down=10.0.2.21", status=1).stderr
    assert "10.0.2.21:81 or 10.0.2.21:82" in said


def test_plan_and_lookup_name_the_port(ringlb, tmp_path):
    write(tmp_path / "old", nat([{"address": "10.0.2.21:81", "name": "a"}]))
    write(tmp_path / "new", nat([{"address": "10.0.2.21:82", "name": "a"}]))
    (plan,) = ringlb.json("plan", "old", "new")["services"]
    assert [(r["from"], r["to"]) for r in plan["ranges"]] == [("10.0.2.21:81", "10.0.2.21:82")]
    assert "no slot moves" not in ringlb("plan", "old", "new").stdout
    assert ringlb.json("lookup", "-c", "new", "web", "--key=k")["backends"] == ["10.0.2.21:82"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_backups_have_a_table_of_their_own(table, algorithm):
    def web(backends):
        return service(backends, algorithm=algorithm, table_size=SMALL)

    others = addresses(3)
    mixed = web([BACKUPS[0], *others, BACKUPS[1]])
    for down in [], others[:2]:
        assert owners(table(mixed, *down)) == owners(table(web(others), *down))
    alone = web([backup | {"backup": False} for backup in BACKUPS])
    assert owners(table(mixed, *others)) == owners(table(alone))
    assert set(owners(table(mixed, *others, "10.0.9.2"))) == {"10.0.9.1"}


@pytest.mark.parametrize(
    "first, down, expected",
    [
        ({}, [], "10.0.0.1"),
        ({}, ["10.0.0.1"], "10.0.9.1"),
        ({"state": "drain"}, [], "10.0.9.1"),
        ({"weight": 0}, [], "10.0.9.1"),
        ({}, ["10.0.0.1", "10.0.9.1"], "10.0.0.1"),
    ],
)
def test_backup_comes_before_spreading(table, first, down, expected):
    what = service([{"address": "10.0.0.1"} | first, BACKUPS[0]], all_down="spread", table_size=7)
    report = table(what, *down)
    assert set(owners(report)) == {expected}
    assert (report["backends"][1]["state"] == "standby") == (not first and not down)
