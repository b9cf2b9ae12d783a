"""`table --svg` and `plan --svg`."""

import re
from pathlib import Path
from xml.etree import ElementTree

import pytest

from services import SMALL, addresses, service, write

DOCS = Path(__file__).resolve().parents[2] / "docs"


def parse(svg):
    root = ElementTree.fromstring(svg)
    tags = {element.tag.removeprefix("{http://www.w3.org/2000/svg}") for element in root.iter()}
    assert tags <= {"svg", "style", "rect", "g", "path", "text", "tspan", "title"}
    assert not re.search(r"nan|inf", svg)
    return root


def texts(root):
    return ["".join(element.itertext()) for element in root.iterfind(".//{*}text")]


@pytest.mark.parametrize("count", [1, 3, 100])
def test_a_table_shows_every_backend_and_its_share(ringlb, tmp_path, count):
    path = write(tmp_path / "a.yaml", service(addresses(count), table_size=SMALL))
    svg = ringlb("table", "-c", path, "web", "--svg").stdout
    shown = texts(parse(svg))
    for backend in ringlb.json("table", "-c", path, "web")["backends"]:
        assert shown[shown.index(backend["address"]) + 1] == f"{backend['share']:.2%}"
    assert "prefers-color-scheme:dark" in svg


def test_a_plan_has_an_arrow_from_each_giver(ringlb, tmp_path):
    old, new = (write(tmp_path / f"{n}.yaml", service(addresses(n), algorithm="ring")) for n in (3, 4))
    root = parse(ringlb("plan", old, new, "--svg").stdout)
    assert len({arrow.get("color") for arrow in root.iterfind(".//*[@class='ribbon']")}) == 3
    assert "10.0.0.4 added" in texts(root)


def test_a_crowded_legend_keeps_the_backends_that_change(ringlb, tmp_path):
    old, new = (write(tmp_path / f"{n}.yaml", service(addresses(n), table_size=SMALL))
                for n in (500, 501))
    shown = texts(parse(ringlb("plan", old, new, "--svg").stdout))
    assert {"10.0.1.245 added", "and 365 more"} <= set(shown)


@pytest.mark.parametrize("backends", [[], [{"address": "10.0.0.1", "weight": 0}]])
def test_an_empty_table_can_be_drawn(ringlb, tmp_path, backends):
    empty = write(tmp_path / "a.yaml", service(backends, table_size=SMALL))
    full = write(tmp_path / "b.yaml", service(addresses(2), table_size=SMALL))
    for command in ["table", "-c", empty, "web"], ["plan", empty, full], ["plan", full, empty]:
        assert "web" in texts(parse(ringlb(*command, "--svg").stdout))


def test_names_stay_text(ringlb, tmp_path):
    name = "<b>&\"é'"
    path = write(tmp_path / "a.yaml", service([{"address": "10.0.0.1", "name": name}], name=name))
    assert texts(parse(ringlb("table", "-c", path, name, "--svg").stdout)).count(name) == 2


def test_the_picture_in_the_docs_is_what_plan_draws(ringlb, tmp_path):
    backends = [f"10.0.2.{n}" for n in range(21, 25)]
    old, new = (write(tmp_path / f"{n}.yaml", service(backends[:n])) for n in (3, 4))
    assert ringlb("plan", old, new, "--svg").stdout == (DOCS / "ring.svg").read_text()
