"""Debian's kernels under QEMU, with no uplink, and the tests that need them."""
