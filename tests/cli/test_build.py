"""What `make` and `make lint` tell a developer."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def test_make_names_what_is_missing(tmp_path):
    done = subprocess.run(["make", "-C", ROOT, f"O={tmp_path}", "CLANG=no-clang", "LIBRARIES=zlib libnone"],
                          capture_output=True, text=True, check=False)
    assert done.returncode
    assert "without: no-clang libnone\n" in done.stderr
    assert ".ci/install-packages build" in done.stderr


def lint(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    for rules in (".clang-format", ".clang-tidy"):
        (folder / rules).write_text((ROOT / rules).read_text())
    settings = {"LINT_CACHE": "cache", "USER_FLAGS": "-Iuser"}
    return subprocess.run([sys.executable, "-B", ROOT / ".ci/lint.py", *files], cwd=folder,
                          env=os.environ | settings, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("file, header, allowed", [
    ("cli", '"daemon/daemon.h"', True),
    ("cli", '"daemon/state.h"', False),
    ("health", '"fleet/fleet.h"', False),
    ("lib", '"config/config.h"', False),
    ("doctor", "<bpf/libbpf.h>", False),
])
def test_folders_depend_one_way(tmp_path, file, header, allowed):
    done = lint(tmp_path, {f"user/{file}/a.h": f"#include {header}\n"})
    assert (done.returncode == 0) == allowed, done.stdout


def test_a_changed_header_is_linted_again_and_nothing_else(tmp_path):
    unit = {"user/lib/a.c": '#include "lib/a.h"\n\nint a(void)\n{\n\treturn 1 / divisor();\n}\n'}
    header = "static inline int divisor(void)\n{\n\treturn %d;\n}\n"
    assert lint(tmp_path, unit | {"user/lib/a.h": header % 1}).returncode == 0
    marks = {mark: mark.stat().st_mtime_ns for mark in (tmp_path / "cache").iterdir()}
    assert lint(tmp_path, unit | {"user/lib/a.h": header % 1}).returncode == 0
    assert marks == {mark: mark.stat().st_mtime_ns for mark in (tmp_path / "cache").iterdir()}
    done = lint(tmp_path, unit | {"user/lib/a.h": header % 0})
    assert done.returncode and "Division by zero" in done.stdout
