"""The shipped unit for `fleet register`, in a guest with real systemd and etcd."""

import base64
import json
import time
from pathlib import Path

import pytest

from lab import RINGLB, wait_for
from qemu.fixtures import guest_fixture
from test_operations_vm import START_SYSTEMD, SYSTEMD

UNIT = Path(__file__).parents[1] / "debian/ringlb-register@.service"
KEY = base64.b64encode(b"/ringlb/backends/web/10.0.2.24").decode()
# What the manual tells the operator to add, for a server whose unit is server.service.
DROP_IN = "[Unit]\nBindsTo=server.service\nAfter=server.service\n"
READ_KEY = f"wget -qO- --post-data '{json.dumps({'key': KEY})}' 127.0.0.1:2379/v3/kv/range"
SERVER = "[Service]\nExecStart=/bin/sh -c 'sleep 999'\nExecStop=/bin/sh /etc/stop\nTimeoutStopSec=60"
DRAIN = 4
FILES = {path: Path(path) for path in [*SYSTEMD, "/usr/bin/etcd"]}

pytestmark = pytest.mark.skipif(not all(path.exists() for path in FILES.values()),
                                reason="needs systemd and etcd")
guest = guest_fixture(files={**FILES, "/usr/bin/ringlb": RINGLB}, kernels=["6.1"])


def test_the_server_stops_only_after_a_drain_longer_than_the_default_timeout(guest):
    def systemctl(words):
        return guest.attempt(f"nsenter -t $(pidof systemd) -m -p /bin/systemctl {words}")

    def weight():
        pairs = json.loads(guest.attempt(READ_KEY).stdout or "{}").get("kvs")
        return base64.b64decode(pairs[0]["value"]).decode() if pairs else None

    units = "/etc/systemd/system"
    guest.run(f"ip link set lo up; mkdir -p /etc/ringlb/register {units}/ringlb-register@web.service.d\n"
              "echo 127.0.0.1 localhost > /etc/hosts\n"
              "setsid /usr/bin/etcd --data-dir /tmp/etcd >/tmp/etcd.log 2>&1 &")
    guest.write("/etc/systemd/system.conf", "[Manager]\nDefaultTimeoutStopSec=1")
    guest.write(f"{units}/{UNIT.name}", UNIT.read_text())
    guest.write(f"{units}/ringlb-register@web.service.d/server.conf", DROP_IN)
    guest.write(f"{units}/server.service", SERVER)
    guest.write("/etc/stop", f"{READ_KEY} > /etc/at-stop")
    guest.write("/etc/ringlb/ringlb.yaml", "etcd: {endpoints: ['http://127.0.0.1:2379']}")
    guest.write("/etc/ringlb/register/web", f"ADDRESS=10.0.2.24\nOPTIONS=--weight 2 --drain {DRAIN}")
    guest.run(START_SYSTEMD)
    wait_for(lambda: not systemctl("is-active default.target").status, "systemd", 120)
    assert systemctl("add-wants server.service ringlb-register@web.service").status == 0
    assert systemctl("start server").status == 0
    wait_for(lambda: weight() == "2", "the registration", 60)

    stopped_at = time.monotonic()
    assert systemctl("stop --no-block server").status == 0
    wait_for(lambda: weight() == "0", "the drain")
    wait_for(lambda: systemctl("is-active server").stdout == "inactive", "the server to stop", 60)
    assert time.monotonic() - stopped_at >= DRAIN
    at_stop = json.loads(guest.run("cat /etc/at-stop"))
    assert "header" in at_stop and "kvs" not in at_stop
