"""`plan` on files, checked against `table` and `lookup`."""

import random
from collections import Counter

import pytest

from services import ALGORITHMS, SMALL, addresses, json_lines, owners, service, write

KEYS = "".join(f"user:{n}\n" for n in range(1000))


def small(backends, **keys):
    return service(backends, **{"table_size": SMALL, **keys})


@pytest.fixture
def files(tmp_path):
    """Writes the files `old` and `new`, each with a service or a list of them."""

    def write_both(old, new, **new_keys):
        write(tmp_path / "old", *(old if isinstance(old, list) else [old]))
        write(tmp_path / "new", *(new if isinstance(new, list) else [new]), **new_keys)

    return write_both


def table(ringlb, path):
    return owners(ringlb.json("table", "-c", path, "web", "--slots"))


def moves(before, after):
    return [(slot, a, b) for slot, (a, b) in enumerate(zip(before, after, strict=True)) if a != b]


def random_backends(rng):
    return [{"address": address, "weight": rng.choice([0, 1, 1, 2, 7]),
             "state": rng.choice(["enabled"] * 5 + ["drain"])}
            for address in rng.sample(addresses(8), rng.randint(0, 8))]


@pytest.mark.parametrize("seed", range(12))
def test_a_plan_is_the_difference_of_two_tables(ringlb, files, seed):
    rng = random.Random(seed)
    files(*(small(random_backends(rng), algorithm=ALGORITHMS[seed % 6]) for _ in range(2)))
    before, after = table(ringlb, "old"), table(ringlb, "new")
    (plan,) = ringlb.json("plan", "old", "new")["services"]
    assert [(slot, r["from"], r["to"]) for r in plan["ranges"]
            for slot in range(r["first"], r["last"] + 1)] == moves(before, after)
    assert plan["moved_slots"] == len(moves(before, after))
    assert plan["least_slots"] == (Counter(after) - Counter(before)).total()
    assert {b["address"] for b in plan["backends"]} >= {*before, *after} - {None}
    for backend in plan["backends"]:
        had, has = before.count(backend["address"]), after.count(backend["address"])
        assert [backend["share_before"], backend["share_after"]] == pytest.approx(
            [had / SMALL, has / SMALL])
        assert backend["takes"] - backend["gives"] == has - had


def test_needless_moves_are_between_backends_that_stay(ringlb, files):
    files(small(addresses(10)), small(addresses(9)))
    between = [move for move in moves(table(ringlb, "old"), table(ringlb, "new"))
               if move[1] != "10.0.0.10"]
    assert ringlb.json("plan", "old", "new")["services"][0]["needless_slots"] == len(between) > 0


def test_every_service_of_either_file_is_listed(ringlb, files):
    kept = small(addresses(3), name="kept", port=1)
    files([kept, small(addresses(2), name="gone")], [small(addresses(2), name="fresh"), kept])
    assert [(s["name"], s["service"], s["moved_slots"])
            for s in ringlb.json("plan", "old", "new")["services"]] == [
        ("fresh", "added", SMALL), ("kept", "kept", 0), ("gone", "removed", SMALL)]
    assert "kept: no slot moves" in ringlb("plan", "old", "new").stdout
    assert len(ringlb.json("plan", "old", "new", "--service=gone")["services"]) == 1
    assert "--service" in ringlb("plan", "old", "new", "--keys=-", status=1).stderr


def test_text_shows_shares_and_ranges(ringlb, files):
    files(small(addresses(3)), small(addresses(4)))
    (plan,) = ringlb.json("plan", "old", "new")["services"]
    text = ringlb("plan", "old", "new").stdout
    assert text.startswith(f"web: {plan['moved_slots']} of 1009 slots move")
    assert "least possible 24.98%" in text
    assert "10.0.0.4    0.00%   24.98%        0      252  added" in text
    assert "FIRST" not in text
    listing = ringlb("plan", "old", "new", "--ranges").stdout.split("\n\n")[-1].splitlines()[1:]
    assert [row.split() for row in listing] == [[*map(str, r.values())] for r in plan["ranges"]]


@pytest.mark.parametrize("new, settings", [
    (small(addresses(5)), {}),
    (small(addresses(4), table_size=2003), {}),
    (small(addresses(4), algorithm="maglev"), {}),
    (small(addresses(4)), {"hash_key": "another"}),
], ids=["backend", "size", "algorithm", "hash_key"])
def test_the_keys_that_migrate_are_those_whose_lookup_changes(ringlb, files, new, settings):
    files(small(addresses(4)), new, **settings)
    before, after = (json_lines(ringlb("lookup", "-c", path, "web", "--keys=-", "--json",
                                       stdin=KEYS).stdout) for path in ("old", "new"))
    expected = [{"from": a["backends"][0], "to": b["backends"][0], "key": a["key"]}
                for a, b in zip(before, after) if a["backends"] != b["backends"]]
    assert json_lines(ringlb("plan", "old", "new", "--keys=-", "--json", stdin=KEYS).stdout) == expected
    done = ringlb("plan", "old", "new", "--keys=-", stdin=KEYS)
    assert [row.split() for row in done.stdout.splitlines()] == [[*e.values()] for e in expected]
    assert f"{len(expected)} of 1000 keys must migrate" in done.stderr
    (plan,) = ringlb.json("plan", "old", "new")["services"]
    assert plan["moved_share"] == pytest.approx(len(expected) / 1000, abs=0.05)
    assert plan["rehashed"] == bool(settings)


@pytest.mark.parametrize("algorithm, old, new, most_steps", [
    ("balanced", addresses(10), addresses(50), 6),
    ("balanced", addresses(50), addresses(10), 6),
    ("balanced", addresses(3), addresses(6)[3:], 7),
    ("balanced", addresses(2), [{"address": "10.0.0.1", "state": "drain"}, "10.0.0.2"], 4),
    ("maglev", addresses(10), addresses(50), 6),
    ("rendezvous", addresses(10), addresses(50), 5),
    ("ring", addresses(10), addresses(50), 9),
    ("jump", addresses(50), addresses(10), 10),
])
def test_steps_keep_to_the_limit_and_end_at_the_new_file(ringlb, files, tmp_path, algorithm, old,
                                                         new, most_steps):
    files(small(old, algorithm=algorithm), small(new, algorithm=algorithm))
    steps = ringlb.json("plan", "old", "new", "--max-move=20%", "--write-steps=steps")["steps"]
    paths = sorted((tmp_path / "steps").iterdir())
    tables = [table(ringlb, path) for path in ["old", *paths]]
    moved = [len(moves(a, b)) for a, b in zip(tables, tables[1:])]
    assert moved == [step["services"][0]["moved_slots"] for step in steps]
    assert max(moved) <= 0.2 * SMALL
    assert len(steps) <= most_steps
    assert ringlb.json("table", "-c", paths[-1], "web") == ringlb.json("table", "-c", "new", "web")


def test_step_files_are_private_and_replace_nothing(ringlb, files, tmp_path):
    files(small(addresses(2)), small(addresses(3)))
    text = ringlb("plan", "old", "new", "--max-move=0.2", "--write-steps=steps").stdout
    assert "2 steps, moving at most 20%" in text
    first, second = sorted((tmp_path / "steps").iterdir())
    assert first.stat().st_mode & 0o077 == 0
    first.unlink()
    second.write_text("mine")
    done = ringlb("plan", "old", "new", "--max-move=1", "--write-steps=steps", status=1)
    assert "step-002.yaml exists" in done.stderr
    assert (first.exists(), second.read_text()) == (False, "mine")


@pytest.mark.parametrize("old, new, message", [
    (small(addresses(4), algorithm="modulo"), small(addresses(5), algorithm="modulo"),
     "the smallest step that modulo can take"),
    (small(addresses(4)), small(addresses(4), table_size=2003), "table_size cannot be split"),
    (small([{"address": "10.0.0.1", "name": "a"}]), small([{"address": "10.0.0.2", "name": "a"}]),
     "a named backend's address cannot be split"),
    (*(small([{"address": address, "quic_id": "c4605e"}], protocol="udp") for address in addresses(2)),
     "cannot serve side by side"),
])
def test_a_change_that_cannot_be_split_says_why(ringlb, files, tmp_path, old, new, message):
    files(old, new)
    done = ringlb("plan", "old", "new", "--max-move=10%", "--write-steps=steps", status=1)
    assert message in done.stderr
    assert not (tmp_path / "steps").exists()


@pytest.mark.parametrize("arguments, status, message", [
    (["old"], 2, "expected OLD NEW"),
    (["old", "absent"], 1, "absent: cannot read"),
    (["old", "new", "--service=wbe"], 1, 'neither side has a service "wbe"'),
    (["old", "new", "--max-move=10"], 2, "not a share"),
    (["old", "new", "--max-move=nan"], 2, "not a share"),
    (["old", "new", "--write-steps=steps"], 2, "needs --max-move"),
    (["old", "new", "--svg", "--keys=-"], 2, "only one of"),
])
def test_mistakes_are_named(ringlb, files, arguments, status, message):
    files(small(addresses(2)), small(addresses(3)))
    done = ringlb("plan", *arguments, status=status)
    assert message in done.stderr
    assert done.stdout == ""
