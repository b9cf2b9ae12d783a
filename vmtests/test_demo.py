"""The demo runs, and what it prints is what the product promises."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from lab import unavailable


def test_demo_spreads_moves_little_and_fails_no_request():
    if reason := unavailable():
        pytest.skip(reason)
    done = subprocess.run([sys.executable, Path(__file__).with_name("demo.py")], text=True,
                          capture_output=True, timeout=300, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    shares = [int(share) for share in re.findall(r"web\d +\d+ +(\d+)%", done.stdout)]
    assert shares[:2] == pytest.approx([50] * 2, abs=10)
    assert shares[2:] == pytest.approx([33] * 3 + [25] * 4, abs=5)
    by_nat, direct = map(int, re.findall(r"(\d+) packets of the replies passed", done.stdout))
    assert by_nat >= 600 and direct == 0
    to_new, needless = re.search(r"(\d+) clients moved to web4, (\d+) moved", done.stdout).groups()
    assert int(needless) < int(to_new) / 20
    assert done.stdout.count("restarted") == 4
    assert re.search(r"made [1-9]\d{2,} requests, and 0 failed", done.stdout)
