"""The manual's examples are accepted, and its reference has exactly the reader's keys."""

import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
MAN_PAGE = subprocess.check_output(
    ["awk", "-f", DOCS / "manual-page.awk", DOCS / "configuration.md"], encoding="utf-8"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.M | re.S)


def examples():
    """Whole configurations. A fragment has no `services` or `etcd` at the top level."""
    yield pytest.param((DOCS / "ringlb.yaml").read_text(), id="ringlb.yaml")
    yield pytest.param(MAN_PAGE.split("```\n")[1], id="ringlb.yaml(5)")
    for page in sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")]):
        for text in blocks(page, "yaml"):
            if re.search(r"^(services|etcd):", text, re.M):
                yield pytest.param(text, id=page.name)


@pytest.mark.parametrize("text", examples())
def test_example_is_accepted(ringlb, text):
    assert ringlb.json("check", "-c", "-", stdin=text)["valid"]


def test_example_file_works_with_its_optional_keys(ringlb):
    text = re.sub(r"^#(?=\w)", "", (DOCS / "ringlb.yaml").read_text(), flags=re.M)
    assert "metrics: 127.0.0.1:9465" in ringlb("check", "--print", "-c", "-", stdin=text).stdout


def test_import_prints_what_the_manual_shows(ringlb):
    page = DOCS / "migration.md"
    done = ringlb("import", "ipvs", "-", stdin=blocks(page, "ipvs")[0])
    assert done.stdout == blocks(page, "yaml")[0]


@pytest.mark.parametrize(
    "heading, template",
    [
        ("Top level", "%s"),
        ("etcd", "etcd: %s"),
        ("sync", "sync: %s"),
        ("announce", "announce: %s"),
        ("Services", "services: %s"),
        ("Backends", "services: {backends: %s}"),
        ("rate_limit", "services: {name: a, address: ::2, port: 1, backends: [], rate_limit: %s}"),
        ("Health checks", "services: {name: a, address: ::2, port: 1, backends: [], health: %s}"),
    ],
)
def test_reference_has_every_key(ringlb, heading, template):
    message = ringlb("check", "-c", "-", stdin=template % "{zzzzzzzz: 1}", status=1).stderr
    keys = set(re.split(", | or ", message.strip().split("; use ")[1]))
    section = (DOCS / "configuration.md").read_text().split(f"# {heading}\n")[1].split("\n#")[0]
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", section, re.M))
    assert set(re.findall(r"`(\w+)`", first_cells)) == keys
    assert keys <= set(re.findall(r"\*(\w+)\*", MAN_PAGE.replace("\\_", "_")))


def test_man_page_builds():
    page = subprocess.run(["scdoc"], input=MAN_PAGE.encode(), capture_output=True, check=True)
    assert b"idle_timeout" in page.stdout and b"on_change" in page.stdout
