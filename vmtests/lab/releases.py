"""Earlier releases of ringlb, built from the repository's history and kept in the user's cache."""

import os
import subprocess
import tempfile
from pathlib import Path

from .sandbox import PATH

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ringlb/releases"
REPOSITORY = Path(__file__).parents[2]


class NotInHistory(Exception):
    pass


def _sources(commit: str) -> bytes:
    words = ["git", "-c", "safe.directory=*", "-C", str(REPOSITORY), "archive", commit,
             "Makefile", "bpf", "include", "user"]
    try:
        return subprocess.run(words, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        raise NotInHistory(f"release {commit} is not in this tree's git history") from error


def build_release(commit: str) -> Path:
    """The release's program. Only its BPF code is optimised, which makes the build short."""
    program = CACHE / commit / "ringlb"
    if program.exists():
        return program
    sources = _sources(commit)
    program.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=sources, check=True)
        # A bare environment, so that the settings of an outer make do not reach this one.
        subprocess.run(["make", "-s", f"-j{os.cpu_count()}", "-C", folder, "CFLAGS=-O0"],
                       env={"PATH": PATH}, check=True)
        Path(folder, "build/ringlb").rename(program)
    return program
