"""The refusal that no veth gives: on Linux 6.1, virtio-net has no native XDP at a jumbo MTU."""

import pytest

from lab import RINGLB
from qemu.balancer import CONFIG, balancing, configure, status
from qemu.guest import boot, unavailable
from qemu.kernels import fetch_kernel


def test_an_mtu_too_large_for_native_mode_is_named_with_a_remedy_that_works():
    if reason := unavailable():
        pytest.skip(reason)
    settings = {"interfaces": ["lan0", "lan1"], "max_flows": 10000, "services": []}
    with boot(fetch_kernel("6.1"), {"/sbin/ringlb": RINGLB}) as guest:
        guest.ip("link set lan0 up", "link set lan1 up mtu 9000")
        configure(guest, {**settings, "xdp_mode": "native"})
        refused = guest.attempt(f"timeout 120 ringlb run -c {CONFIG}")
        assert refused.status == 1
        for phrase in ("lan1: cannot attach", "MTU (9000)", "`ip link set lan1 mtu 1500`"):
            assert phrase in refused.stderr
        assert "xdp" not in guest.run("ip link show")

        configure(guest, {**settings, "interfaces": ["lan0"]})
        with balancing(guest, "lan0"):
            notice = guest.run("ringlb attach lan1 2>&1")
            assert "lan1: falling back to generic" in notice and "MTU (9000)" in notice
            guest.run("ringlb detach lan1; ip link set lan1 mtu 1500; ringlb attach lan1")
            assert [link["mode"] for link in status(guest)["interfaces"]] == ["native"] * 2
