"""A guest for the tests of one file, which is booted once for each kernel.

    guest = guest_fixture(tools=["curl", "keepalived"], modules=["ip_vs_rr"])

    def test_something(guest):
        guest.run("ringlb --version")

Every guest has `ringlb`, busybox, and initramfs.TOOLS. site.py builds a client and backends in it,
and balancer.py runs the daemon.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytest

from lab import RINGLB

from .guest import Card, Guest, boot, unavailable
from .initramfs import find_tool
from .kernels import PACKAGES, fetch_kernel


def guest_fixture(tools: Sequence[str] = (), modules: Sequence[str] = (),
                  files: Mapping[str, Path] | None = None, lan: Sequence[Card] = (Card(),) * 4,
                  kernels: Sequence[str] = tuple(PACKAGES)) -> Any:
    """`tools` are commands of the host, and `files` maps paths in the guest to any others."""

    @pytest.fixture(scope="module", params=kernels)
    def guest(request: Any) -> Iterator[Guest]:
        if reason := unavailable():
            pytest.skip(reason)
        programs = {"/sbin/ringlb": RINGLB, **{f"/sbin/{name}": find_tool(name) for name in tools}}
        with boot(fetch_kernel(request.param), {**programs, **(files or {})}, modules, lan) as made:
            yield made

    return guest
