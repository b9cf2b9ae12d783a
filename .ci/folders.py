"""Holds the folders of user/ to their order. docs/architecture.md says what each is for."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

BASE = {"lib", "ring", "config", "import", "dataplane", "net", "control"}
PARTS = {"health", "fleet", "sync"}
TOOLS = {"replay", "plan", "doctor"}
# Folders, or single headers.
MAY_USE: dict[str, set[str]] = {
    "lib": set(),
    "ring": set(),
    "config": {"lib"},
    "import": {"lib", "config"},
    "dataplane": {"lib", "ring", "config"},
    "net": {"lib", "config", "dataplane/next_hop.h"},
    "control": {"lib", "config"},
    **dict.fromkeys(PARTS, BASE),
    **dict.fromkeys(TOOLS, BASE | PARTS),
    "daemon": BASE | PARTS | TOOLS,
    "cli": BASE | PARTS | TOOLS | {"daemon/daemon.h"},
}
MOST_FILES_NAMING_A_MODE = 6
INCLUDE = re.compile(r'#include (?:"|<(?=bpf/))(([a-z_]+)/.+)[">]')
MODE = re.compile(r"\bFORWARD_(IPIP|GUE|L2|NAT|FULLNAT)\b")


def include_faults(path: Path) -> Iterator[str]:
    home = path.parts[1]
    if home not in MAY_USE:
        yield f"{path}: user/{home} is not in the table of .ci/folders.py"
        return
    for number, line in enumerate(path.read_text().splitlines(), 1):
        header, folder = match.groups() if (match := INCLUDE.match(line)) else ("", "")
        if folder == "bpf" and home != "dataplane":
            yield f"{path}:{number}: only user/dataplane may use libbpf"
        if folder in MAY_USE and folder != home and not {folder, header} & MAY_USE[home]:
            yield f"{path}:{number}: user/{home} may not include {header}"


def faults(files: Iterable[Path]) -> Iterator[str]:
    sources = [path for path in files if path.parts[0] == "user" and path.suffix in (".c", ".h")]
    for path in sources:
        yield from include_faults(path)
    naming = [str(path) for path in sources
              if path.parts[1] != "import" and MODE.search(path.read_text())]
    if len(naming) > MOST_FILES_NAMING_A_MODE:
        yield f"too many files name a forwarding mode; ask config/forward.h: {' '.join(naming)}"
