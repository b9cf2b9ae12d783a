"""The last release becomes this build on the oldest kernel, whose verifier must accept the
program that carries the records over."""

import socket
import struct

import pytest

from lab import RINGLB
from lab.releases import NotInHistory, build_release
from qemu.balancer import CONFIG, configure, status
from qemu.guest import boot, unavailable
from qemu.kernels import fetch_kernel
from test_upgrade import RELEASE

CARD = bytes.fromhex("525400000000")
OLD_PORTS, NEW_PORTS = range(1000, 1060), range(2000, 2060)
DNS = {"name": "dns", "address": "192.0.2.10", "port": 53, "protocol": "udp", "forward": "l2",
       "idle_timeout": "1h",
       "backends": [{"address": f"10.0.2.2{n}", "mac": f"02:00:00:00:00:0{n}"} for n in (1, 2, 3)]}


def backend_of(guest, port):
    """The last byte of the MAC that a datagram from this port is sent to."""
    flow = socket.inet_aton("198.51.100.7") + socket.inet_aton("192.0.2.10") + struct.pack("!HH", port, 53)
    guest.wire.send(CARD + b"\2" * 6 + struct.pack("!H2BH4x2B2x", 0x0800, 0x45, 0, 60, 64, 17) + flow
                    + struct.pack("!H34x", 40))
    while (frame := guest.wire.recv(2000))[26:38] != flow:
        pass
    return frame[5]


def restart(guest, program):
    guest.run(f"""if [ -e /tmp/pid ]; then
                      kill $(< /tmp/pid)
                      while kill -0 $(< /tmp/pid) 2> /dev/null; do sleep 0.1; done
                  fi
                  {program} run -c {CONFIG} > /tmp/log 2>&1 &
                  echo $! > /tmp/pid
                  until grep -q 'is ready' /tmp/log; do kill -0 $! || {{ cat /tmp/log; exit 1; }}; sleep 0.3; done""")


def test_recorded_flows_outlast_an_upgrade_and_a_resize():
    if reason := unavailable():
        pytest.skip(reason)
    try:
        programs = {"/sbin/ringlb": RINGLB, "/sbin/released": build_release(RELEASE)}
    except NotInHistory as reason:
        pytest.skip(str(reason))
    with boot(fetch_kernel("6.1"), programs, lan=()) as guest:
        guest.wire.settimeout(60)
        guest.ip("link set wire up", "address add 10.0.2.11/24 dev wire")
        configure(guest, {"interfaces": ["wire"], "max_flows": 5000, "services": [DNS]})
        restart(guest, "released")
        before = [backend_of(guest, port) for port in OLD_PORTS]
        assert set(before) == {1, 2, 3}
        guest.run("released backend drain dns 10.0.2.21")

        restart(guest, "ringlb")
        assert guest.run("ringlb --version").split()[1] == status(guest)["version"]
        assert [backend_of(guest, port) for port in OLD_PORTS] == before
        configure(guest, {"interfaces": ["wire"], "max_flows": 20000, "services": [DNS]})
        guest.run("ringlb reload")
        assert [backend_of(guest, port) for port in OLD_PORTS] == before
        assert {backend_of(guest, port) for port in NEW_PORTS} == {2, 3}
