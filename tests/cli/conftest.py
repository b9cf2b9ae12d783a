"""Fixtures for the tests that run the program on files."""

import json
import os
import subprocess
from pathlib import Path

import pytest

from imports import Result

ROOT = Path(__file__).resolve().parents[2]


class Program:
    """Runs ringlb in a test's own folder, where it meets no real daemon."""

    def __init__(self, folder):
        self.path = Path(os.environ.get("RINGLB", ROOT / "build" / "ringlb")).resolve()
        self.folder = folder
        self.env = dict(
            os.environ, RINGLB_RUN_DIR=str(folder / "run"), RINGLB_PIN_DIR=str(folder / "pins")
        )

    def __call__(self, *arguments, status=0, stdin=""):
        """The finished process, which must exit with `status` unless that is None."""
        done = subprocess.run(
            [self.path, *map(str, arguments)],
            input=stdin,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            cwd=self.folder,
            env=self.env,
            timeout=120,
            check=False,
        )
        assert status in (None, done.returncode), f"exit {done.returncode}: {done.stderr}"
        return done

    def json(self, *arguments, **options):
        """What the command prints with --json."""
        return json.loads(self(*arguments, "--json", **options).stdout)


@pytest.fixture
def ringlb(tmp_path):
    """`ringlb("check", "-c", path, status=1)` runs $RINGLB in tmp_path."""
    return Program(tmp_path)


@pytest.fixture
def convert(ringlb):
    """`convert("ipvs", text)` is the Result of an import that succeeds."""

    def run(kind, text, *flags):
        return Result(ringlb.json("import", kind, "-", *flags, stdin=text))

    return run
