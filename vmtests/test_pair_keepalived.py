"""The shipped keepalived.conf, as it is, with real keepalived."""

import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from lab import unavailable, wait_for
from lab.peers import METRICS_PORT
from lab.sandbox import PATH
from lab.vrrp import cut, is_master, put_services_on_link, start_keepalived, wait_for_master

pytestmark = pytest.mark.skipif(not shutil.which("keepalived", path=PATH), reason="needs keepalived")


@pytest.mark.parametrize("use_vmac", [False, True], ids=["plain", "use_vmac"])
def test_the_master_is_cut_comes_back_cold_and_takes_over_again(make_peers, use_vmac):
    peers = make_peers()
    lab, (lb1, lb2) = peers.lab, peers.lab.balancers
    put_services_on_link(lab)
    first, second = start_keepalived(lb1, use_vmac), start_keepalived(lb2, use_vmac)
    lb1.start()
    wait_for_master(lb1)
    peers.open()
    assert "MASTER" not in second.log() and "BACKUP" not in second.log()
    peers.start(lb2)
    peers.backend(lb1, "add", lab.backends[3])
    peers.open()
    peers.backend(lb2, "drain", lab.backends[0])
    lb1.daemon.stop(signal.SIGKILL)
    peers.start(lb1)
    assert peers.open() == {"web2", "web3", "web4"}
    assert is_master(lb1) and not is_master(lb2)

    peers.wait_until_in_sync()
    cut(lab, lb1)
    wait_for_master(lb2)
    assert lb2.http_status("/healthz", METRICS_PORT) == 200
    assert peers.open() == {"web2", "web3", "web4"}
    assert peers.broken() == {}

    lb1.forget_everything()
    before = len(first.log())
    lab.router.ip(f"link set {lb1.name} up")
    peers.start(lb1)
    wait_for(lambda: "Entering BACKUP" in first.log()[before:], "lb1 to stand by")
    assert is_master(lb2) and not is_master(lb1)
    second.stop()
    wait_for_master(lb1)
    assert peers.broken() == {}


def test_the_demo_breaks_connections_only_without_sync():
    if reason := unavailable():
        pytest.skip(reason)
    done = subprocess.run([sys.executable, Path(__file__).with_name("demo_pair.py")], text=True,
                          capture_output=True, timeout=300, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    broken = dict(re.findall(r"^(Without|With) sync: +(\d+) of 200", done.stdout, re.MULTILINE))
    assert int(broken["Without"]) > 10 and int(broken["With"]) == 0
