"""Wrong usage of doctor, trace and top, and bash completion."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

COMPLETION = Path(__file__).resolve().parents[2] / "debian/completion.bash"
LIBRARY = Path("/usr/share/bash-completion/bash_completion")
SERVICES = """services:
  - {name: web, address: 192.0.2.1, port: 80, backends: [{address: 10.0.0.1, name: west}]}
  - {name: web two, address: 192.0.2.2, port: 80, backends: []}
"""


def test_every_command_has_help_and_json(ringlb):
    commands = re.findall(r"^  (\S+(?: \S+)?)  ", ringlb("--help").stdout, re.MULTILINE)
    assert "fleet register" in commands
    assert [c for c in commands if "--json" not in ringlb(*c.split(), "--help").stdout] == []


@pytest.mark.parametrize("line, cause", [
    ("doctor --address 192.0.2.1", "--address needs --backend"),
    ("doctor -b -c x --port 80", "exclude each other"),
    ("doctor -b --forward vxlan", '"vxlan" is not ipip, gue, l2, nat or fullnat'),
    ("doctor -b --port 65536", '"65536"'),
    ("doctor -b --from 10.0.0", '"10.0.0"'),
    ("trace --client 10.0.0.1:x", '"10.0.0.1:x"'),
    ("trace --rate 0", '--rate "0"'),
    ("trace --json -w -", "standard output"),
    ("trace --all --drops", "--all excludes"),
    ("top -i nan", '"nan"'),
    ("top -i 0", '--interval "0"'),
    ("top -n -1", '"-1"'),
])
def test_wrong_usage_is_named(ringlb, line, cause):
    assert cause in ringlb(*line.split(), status=2).stderr


def test_top_needs_a_daemon(ringlb):
    assert "daemon" in ringlb("top", status=1).stderr


@pytest.mark.skipif(not LIBRARY.exists(), reason="needs bash-completion")
@pytest.mark.parametrize("line, expected", [
    ("do", ["doctor"]),
    ("bac", ["backend"]),
    ("backend dr", ["drain"]),
    ("trace --d", ["--drops", "--duration"]),
    ("agent attach --a", ["--address"]),
    ("agent detach lo", ["lo"]),
    ("doctor --forward g", ["gue"]),
    ("check -c li", ["live.yaml"]),
    ("plan --json live.yaml li", ["live.yaml"]),
    ("table -c live.yaml we", ["web", "web\\ two"]),
    ("table -c live.yaml web we", []),
    ("nonsense x y", []),
])
def test_completion(ringlb, line, expected):
    (ringlb.folder / "live.yaml").write_text(SERVICES)
    script = f"""source {LIBRARY}; source {shlex.quote(str(COMPLETION))}
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1)) COMP_LINE="$*"; COMP_POINT=${{#COMP_LINE}}
        _ringlb; printf '%s\\n' "${{COMPREPLY[@]}}" """
    done = subprocess.run(["bash", "-c", script, "bash", ringlb.path, *line.split()], check=True,
                          cwd=ringlb.folder, env=ringlb.env, capture_output=True, text=True)
    assert (done.stdout.strip().splitlines(), done.stderr) == (expected, "")
