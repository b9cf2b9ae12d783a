"""Runs each linter on those of the given files that it understands. `make lint` calls it.

A check that has passed leaves a mark in LINT_CACHE, named by a digest of its command, its tool and
every file that it read. It is run again only when one of those has changed.
"""

import functools
import hashlib
import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import folders

CACHE = Path(os.environ["LINT_CACHE"])
TIDY_BATCH = 10
INCLUDE = re.compile(rb'^#include "(.+)"', re.MULTILINE)
SHELL = re.compile(rb"#!.*\b(ba)?sh\n")


@dataclass(frozen=True)
class Check:
    command: list[str]
    inputs: frozenset[Path]

    def mark(self) -> Path:
        tool = Path(shutil.which(self.command[0]) or sys.exit(f"{self.command[0]} is missing"))
        digest = hashlib.sha256(f"{self.command} {tool.stat().st_mtime}".encode())
        for path in sorted(self.inputs):
            digest.update(b"%s %d %s" % (bytes(path), len(content(path)), content(path)))
        return CACHE / digest.hexdigest()


@functools.cache
def content(path: Path) -> bytes:
    return path.read_bytes()


@functools.cache
def included(path: Path, search: tuple[Path, ...]) -> list[Path]:
    """Skeletons are system headers: no finding lies in one, so they are not followed."""
    names = [name.decode() for name in INCLUDE.findall(content(path))]
    places = [Path(os.path.normpath(f / name)) for name in names for f in (path.parent, *search)]
    return [place for place in places if place.is_file()]


def tidy(unit: Path) -> Check:
    flags = shlex.split(os.environ["BPF_FLAGS" if unit.name.endswith(".bpf.c") else "USER_FLAGS"])
    search = tuple(Path(flag[2:]) for flag in flags if flag.startswith("-I"))
    read, unread = set(), [unit]
    while unread:
        if (path := unread.pop()) not in read:
            read.add(path)
            unread += included(path, search)
    read |= {rules for folder in unit.parents if (rules := folder / ".clang-tidy").exists()}
    return Check(["clang-tidy", "--quiet", str(unit), "--", *flags], frozenset(read))


def together(command: list[str], files: list[Path], *rules: Path) -> Iterator[Check]:
    if files:
        yield Check([*command, *map(str, files)], frozenset([*files, *rules]))


def is_typed(path: Path) -> bool:
    return path.suffix == ".py" and not path.name.startswith("test_") and path.name != "conftest.py"


def list_checks(files: list[Path]) -> Iterator[Check]:
    """The slow ones come first, so that none is left running alone at the end."""
    mypy = [sys.executable, "-B", "-m", "mypy", "--strict", "--no-error-summary"]
    yield from together(mypy, [path for path in files if is_typed(path)],
                        *filter(is_typed, Path("vmtests").rglob("*.py")))
    units = [path for path in files if path.suffix == ".c"]
    yield from map(tidy, sorted(units, key=lambda unit: (".bpf" not in unit.suffixes, unit)))
    yield from together(["shellcheck", "-x"], [
        path for path in files if path.suffix in (".sh", ".bash") or SHELL.match(content(path))])
    yield from together(["clang-format", "--dry-run", "--Werror"],
                        [path for path in files if path.suffix in (".c", ".h")],
                        Path(".clang-format"))


def batches(checks: list[Check]) -> Iterator[list[Check]]:
    """One clang-tidy takes several units, since it is slow to start."""
    for rest, alike in itertools.groupby(checks, lambda check: check.command[3:]):
        group, size = list(alike), TIDY_BATCH if rest[:1] == ["--"] else 1
        yield from (group[start:start + size] for start in range(0, len(group), size))


def passes(batch: list[Check]) -> bool:
    first = batch[0].command
    settings = {"MYPYPATH": "vmtests", "MYPY_CACHE_DIR": str(CACHE / "mypy")}
    done = subprocess.run([*first[:2], *(check.command[2] for check in batch), *first[3:]],
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                          env=os.environ | settings, check=False)
    if done.returncode:
        print(re.sub(r"(?m)^\d+ warnings? generated\.\n", "", done.stdout), end="", flush=True)
        return False
    for check in batch:
        check.mark().touch()
    return True


def main() -> int:
    files = sorted(Path(name) for name in sys.argv[1:] if not name.endswith(".pyc"))
    faults = list(folders.faults(files))
    print(*faults, sep="\n", end="\n" * bool(faults), flush=True)
    CACHE.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        stale = [check for check in list_checks(files) if not check.mark().exists()]
        results = list(pool.map(passes, batches(stale)))
    return 0 if all(results) and not faults else 1


if __name__ == "__main__":
    sys.exit(main())
