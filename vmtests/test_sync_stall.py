"""A peer that stops reading while half a million flows come in."""

import re
import signal
from pathlib import Path

from lab import SERVICE, wait_for
from lab.flood import SINK_MAC, Flood
from lab.peers import KEY


def test_a_stalled_peer_costs_bounded_memory_and_then_gets_everything_again(make_lab):
    lab = make_lab(balancers=2, backends=0)
    lb1, lb2 = lab.balancers
    # Near max_flows a few flows in a million may find no place, and the count must be exact.
    for balancer in (lb1, lb2):
        balancer.start([{"name": "sink", "address": SERVICE[4], "port": 80, "forward": "l2",
                         "tracking": "always", "backends": [{"address": "10.0.2.99", "mac": SINK_MAC}]}],
                       max_flows=1500000, sync={"peers": ["10.0.2.11", "10.0.2.12"], "key": KEY})
    wait_for(lb1.is_in_sync, "the peers to be in sync")

    def heap():
        status = Path(f"/proc/{lb1.daemon.process.pid}/status").read_text()
        return int(re.search(r"RssAnon:\s*(\d+)", status)[1]) << 10

    flood, before = Flood(lab, lb1, 80), heap()
    lb2.daemon.send_signal(signal.SIGSTOP)
    flood.send(500000)
    flood.close()
    wait_for(lambda: not lb1.is_in_sync(), "the stall to be seen")
    assert heap() - before < 6 << 20
    lb2.daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: lb2.ask("status")["flows"] == flood.flows, "the peer to have every record")
    wait_for(lb1.is_in_sync, "the peers to be in sync")
