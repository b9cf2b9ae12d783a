"""What keeps a lab off the machine, however its owner ends.

The owner moves into a private mount namespace, and keeps its files on a tmpfs there. Every process
of the lab runs in one PID namespace, whose first process ends when a pipe from the owner closes;
the kernel then ends the rest. Network namespaces have no names, so they go with their processes.
"""

import contextlib
import ctypes
import functools
import os
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

CLONE_NEWNS, CLONE_NEWPID = 0x00020000, 0x20000000
KEEPER = 'cat; umount --lazy "$0"; rmdir "$0"'
PATH = os.environ.get("PATH", "/usr/bin:/bin") + ":/usr/sbin:/sbin"

_libc = ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: int) -> None:
    if getattr(_libc, name)(*arguments):
        raise OSError(ctypes.get_errno(), f"{name}: {os.strerror(ctypes.get_errno())}")


@functools.cache
def unavailable() -> str | None:
    """Why no lab can be built here, or None."""
    if os.geteuid():
        return "the namespace lab needs root"
    for tool in ("unshare", "nsenter", "ip", "ethtool"):
        if not shutil.which(tool, path=PATH):
            return f"the namespace lab needs the command {tool}"
    probe = subprocess.run(["unshare", "--mount", "--net", "mount", "-t", "bpf", "bpf", "/tmp"],
                           capture_output=True, text=True, check=False)
    return f"the namespace lab needs real root: {probe.stderr.strip()}" if probe.returncode else None


@contextlib.contextmanager
def _restoring(kind: str) -> Iterator[None]:
    with open(f"/proc/thread-self/ns/{kind}", "rb") as home:
        try:
            yield
        finally:
            _call("setns", home.fileno(), 0)


@contextlib.contextmanager
def entered(pid: int, kind: str) -> Iterator[None]:
    """Puts this thread in a namespace of process `pid`: "net", or "pid" for its new children."""
    with _restoring(kind), open(f"/proc/{pid}/ns/{kind}", "rb") as target:
        _call("setns", target.fileno(), 0)
        yield


@functools.cache
def _prepare_owner() -> None:
    _call("unshare", CLONE_NEWNS)
    subprocess.run(["mount", "--make-rprivate", "/"], check=True)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


class Sandbox:
    def __init__(self) -> None:
        _prepare_owner()
        self.folder = Path(tempfile.mkdtemp(prefix="ringlb-lab-", dir="/tmp"))
        with _restoring("pid"):
            _call("unshare", CLONE_NEWPID)
            self._keeper = subprocess.Popen(["sh", "-c", KEEPER, self.folder],
                                            stdin=subprocess.PIPE, start_new_session=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=755", "lab", self.folder], check=True)
        self._children: list[subprocess.Popen[str]] = []

    def spawn(self, words: list[str], env: dict[str, str], stdout: int,
              stderr: int) -> subprocess.Popen[str]:
        with entered(self._keeper.pid, "pid"):
            child = subprocess.Popen(words, env=env, stdin=subprocess.PIPE, stdout=stdout,
                                     stderr=stderr, text=True, errors="replace",
                                     start_new_session=True)
        self._children = [*(c for c in self._children if c.returncode is None), child]
        return child

    def close(self) -> None:
        # The keeper cannot end before the owner has reaped its own children in the namespace.
        for child in self._children:
            with child:
                child.kill()
        self._keeper.communicate()
