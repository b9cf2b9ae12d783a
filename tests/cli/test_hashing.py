"""docs/hashing-specification.md, an implementation written from it, and the program all agree."""

import random
import re
from pathlib import Path

import pytest

import hashing_reference as reference
from services import ALGORITHMS, json_lines, owners, service, write

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE = (DOCS / "hashing-specification.md").read_text("utf-8")
BACKENDS = {"A": ("10.0.2.21", 1, ""), "B": ("10.0.2.22", 2, "web-2"), "C": ("2001:db8::23", 1, "")}


def vectors(heading):
    """The rows of the first table under a heading."""
    table = re.search(rf"^### {heading}\n.*?^\|[-|]+\n(.*?)(?:\n\n|\Z)", PAGE, re.M | re.S)[1]
    return [[cell.strip(" `") for cell in row.split("|")[1:-1]] for row in table.splitlines()]


def write_ring(folder, algorithm, size, backends, vnodes):
    listed = [{"address": address, "weight": weight} | ({"name": name} if name else {})
              for address, weight, name in backends]
    keys = {"vnodes": vnodes} if vnodes else {}
    return write(folder / "ring.yaml", service(listed, algorithm=algorithm, table_size=size, **keys))


def test_the_page_has_vectors_for_every_algorithm():
    assert {row[0] for row in vectors("Tables")} == set(ALGORITHMS)


@pytest.mark.parametrize("name, value", vectors("Parts"))
def test_vectors_of_parts(name, value):
    k0, k1 = reference.key_words("ringlb")
    seed = reference.Ring("balanced", 13, [BACKENDS["A"]]).ranked[0].seed
    parts = {"k0": k0, "k1": k1, "seed": seed, "draw(seed, 0)": reference.draw(seed, 0),
             "lg(1000)": reference.lg(1000), "P(1)": reference.Circle(65537, 0).position(seed, 1)}
    assert parts[name] == int(value, 0)


@pytest.mark.parametrize("hash_key, option, text, hashed, slot", vectors("Slots"))
def test_vectors_of_slots(ringlb, tmp_path, hash_key, option, text, hashed, slot):
    if option == "--client":
        address, port = text.rsplit(":", 1)
        assert reference.client_hash(hash_key, address.strip("[]"), int(port)) == int(hashed, 0)
    else:
        assert reference.key_hash(hash_key, text.encode()) == int(hashed, 0)
    assert reference.slot_of(int(hashed, 0), 65537) == int(slot)
    keys = {} if hash_key == "ringlb" else {"hash_key": hash_key}
    path = write(tmp_path / "a.yaml", service(["10.0.0.1"]), **keys)
    assert ringlb.json("lookup", "-c", path, "web", option, text)["slot"] == int(slot)


@pytest.mark.parametrize("algorithm, vnodes, all_up, b_down, digest", vectors("Tables"))
def test_vectors_of_tables(ringlb, tmp_path, algorithm, vnodes, all_up, b_down, digest):
    backends, vnodes = list(BACKENDS.values()), 0 if vnodes == "default" else int(vnodes)
    path = write_ring(tmp_path, algorithm, 13, backends, vnodes)
    for letters, down in (all_up, []), (b_down, ["10.0.2.22"]):
        expected = [BACKENDS[letter][0] for letter in letters]
        assert reference.Ring(algorithm, 13, backends, vnodes).table(down) == expected
        flags = [f"--down={address}" for address in down]
        assert owners(ringlb.json("table", "-c", path, "web", "--slots", *flags)) == expected
    path = write_ring(tmp_path, algorithm, 65537, backends, vnodes)
    assert ringlb.json("table", "-c", path, "web")["digest"] == digest
    assert reference.digest(reference.Ring(algorithm, 65537, backends, vnodes).table()) == digest


@pytest.mark.parametrize("seed", range(0, 8, 2))
@pytest.mark.parametrize("algorithm", ALGORITHMS + ["balanced"] * 2)
def test_random_services_match_the_reference(ringlb, tmp_path, request, algorithm, seed):
    rng = random.Random(request.node.name)
    size = rng.choice([11, 17, 61, 257] + ([] if algorithm == "maglev" else [16, 100]))
    weights = rng.choice([[1], [0, 3], [1, 2, 3], range(1, 30)])
    backends = [(rng.choice(["10.0.0.", "2001:db8::"]) + str(n), rng.choice(weights),
                 rng.choice(["", f"nœud-{n}"])) for n in rng.sample(range(1, 99), 2 + seed)]
    vnodes = rng.choice([0, 0, 1, 3, 40]) if algorithm in ("balanced", "ring") else 0
    down = [address for address, _, _ in backends if rng.random() < 0.3]
    ring = reference.Ring(algorithm, size, backends, vnodes)
    common = ["-c", write_ring(tmp_path, algorithm, size, backends, vnodes), "web",
              *(f"--down={address}" for address in down)]

    table = ringlb.json("table", *common, "--slots")
    assert owners(table) == ring.table(down)
    assert table["digest"] == reference.digest(owners(table))
    keys = "".join(f"{n}\n" for n in range(30))
    done = ringlb("lookup", *common, "--keys=-", "--replicas=9", "--json", stdin=keys)
    slots = [reference.slot_of(reference.key_hash("ringlb", b"%d" % n), size) for n in range(30)]
    assert [(answer["slot"], answer["backends"]) for answer in json_lines(done.stdout)] == [
        (slot, list(ring.preference(slot, down))) for slot in slots]
