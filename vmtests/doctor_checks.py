"""What the tests of `doctor` share."""

import json
from collections.abc import Sequence
from typing import Any

from lab import RINGLB, Host

Finding = dict[str, Any]
ROOMY = 1600  # an MTU with room for every tunnel


def findings(host: Host, *words: object, before: Sequence[str] = ()) -> list[Finding]:
    """All of them, after checking that the rest of the report agrees."""
    done = host.run(*before, RINGLB, "doctor", "--json", *words, check=False)
    report = json.loads(done.stdout)
    found = [f for f in report["findings"] if f["level"] in ("warning", "error")]
    assert report["errors"] == sum(f["level"] == "error" for f in found)
    assert report["warnings"] == len(found) - report["errors"]
    assert done.returncode == (not report["ok"]) == (report["errors"] > 0)
    assert all(f["fix"] for f in found)
    return list(report["findings"])


def faults(host: Host, *words: object, before: Sequence[str] = ()) -> list[Finding]:
    return [f for f in findings(host, *words, before=before) if f["level"] in ("warning", "error")]


def named(found: Sequence[Finding]) -> list[tuple[str, str, str]]:
    return [(f["level"], f["check"], f["subject"]) for f in found]


def mend(host: Host, found: Sequence[Finding]) -> None:
    for finding in found:
        host.run("sh", "-ec", f'ringlb() {{ "$0" "$@"; }}\n{finding["fix"]}', RINGLB)


def names_and_mends(host: Host, expected: Sequence[tuple[str, str, str]],
                    *words: object) -> list[Finding]:
    found = faults(host, *words)
    assert named(found) == expected, found
    mend(host, found)
    assert not (left := faults(host, *words)), left
    return found
