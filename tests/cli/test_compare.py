"""`compare`. tests/test_ring_figures.c holds each algorithm to its published figures."""

import pytest

from services import ALGORITHMS, SMALL, service, write

QUICK = ["--table-size=4096", "--trials=2"]


def test_made_up_backends_show_each_algorithms_character(ringlb):
    report = ringlb.json("compare", *QUICK)
    rows = {row["name"]: row for row in report["algorithms"]}
    assert (report["backends"], report["trials"], list(rows)) == (10, 2, ALGORITHMS)
    assert rows["maglev"]["size"] == 4099
    assert rows["balanced"]["busiest"] < 1.002 < rows["ring"]["busiest"]
    for name, row in rows.items():
        assert row["add"]["moved"] == pytest.approx(10 / 11 if name == "modulo" else 1 / 11, abs=0.03)
        assert row["remove"]["least"] == pytest.approx(0.1, abs=0.03)
        assert row["fail"]["needless"] == 0 < row["fail"]["moved"]
        assert row["build_ms"] > 0
        assert row["memory_bytes"] > 2 * 4096
    deviation = {row["vnodes"]: row["ring"]["deviation"] for row in report["vnodes"]}
    assert deviation[1] > deviation[10] > deviation[200]

    lines = [line.split() for line in ringlb("compare", *QUICK).stdout.splitlines()]
    for name, row in rows.items():
        balance, movement = (line for line in lines if line[:1] == [name] and line[1][0].isdigit())
        assert balance[1:3] == [f"{row['busiest']:.3f}", f"{row['idlest']:.3f}"]
        assert movement[3:5] == [f"{row['remove']['moved']:.2%}", f"({row['remove']['needless']:.2%})"]


def test_a_service_is_measured_on_its_own_table(ringlb, tmp_path):
    backends = [{"address": f"10.0.0.{weight + 1}", "weight": weight} for weight in range(4)]
    path = write(tmp_path / "a.yaml", service(backends, algorithm="ring", vnodes=5, table_size=SMALL))
    report = ringlb.json("compare", "-c", path, "web", "--trials=1")
    loads = [backend["share"] * 6 / backend["weight"]
             for backend in ringlb.json("table", "-c", path, "web")["backends"][1:]]
    assert (report["service"], report["backends"], report["size"]) == ("web", 3, SMALL)
    assert report["algorithms"][1]["busiest"] == pytest.approx(max(loads))


@pytest.mark.parametrize("arguments, status, message", [
    (["--backends=0"], 2, "from 1 to 10000"),
    (["--backends=20", "--table-size=10"], 2, "from 20 to"),
    (["web", "--backends=3"], 2, "not both"),
    (["-c", "a.yaml"], 2, "name the SERVICE"),
    (["-c", "a.yaml", "web"], 1, "no backend with weight"),
])
def test_mistakes_are_named(ringlb, tmp_path, arguments, status, message):
    write(tmp_path / "a.yaml", service([]))
    assert message in ringlb("compare", *arguments, status=status).stderr
