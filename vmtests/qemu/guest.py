"""One running guest. Its network cards lead only to each other and to a socket of this process.

    this process --- wire          lan0   lan1   lan2   lan3
                                     +------+------+------+   a hub

QEMU ends when this process does: the guest powers off once its control socket closes.
"""

import contextlib
import platform
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from .initramfs import TOOLS, build_initramfs, find_tool
from .kernels import Kernel, VmError

QEMU = "qemu-system-x86_64"
LAN_CARDS = 4
# Emulation is slow, and slower on a busy machine.
PATIENCE = 300
# Work that no test needs. With random addresses, QEMU would translate each new process afresh.
HASTE = ("mitigations=off init_on_alloc=0 cryptomgr.notests audit=0 tsc=reliable nowatchdog "
         "rcupdate.rcu_expedited=1 norandmaps")


def unavailable() -> str | None:
    """Why no guest can run here, or None."""
    if platform.machine() != "x86_64":
        return "the guest runs the host's programs, which must be for x86-64"
    try:
        for name in (QEMU, "apt-get", "cpio", "depmod", *TOOLS):
            find_tool(name)
    except VmError as error:
        return str(error)
    return None


@dataclass(frozen=True)
class Result:
    stdout: str
    stderr: str
    status: int


class Guest:
    def __init__(self, kernel: Kernel, control: socket.socket, wire: socket.socket,
                 log: Path) -> None:
        self.kernel = kernel
        self.wire = wire  # one frame a datagram
        self._control, self._log = control, log
        self._received = b""
        control.settimeout(PATIENCE)
        self._receive("boot")

    def console(self) -> str:
        return self._log.read_text(errors="replace")

    def _receive(self, doing: str) -> str:
        with contextlib.suppress(OSError):
            while b"\0" not in self._received and (more := self._control.recv(65536)):
                self._received += more
        field, ended, self._received = self._received.partition(b"\0")
        if not ended:
            # A late answer would be taken for that of the next script.
            self._control.close()
            raise VmError(f"Linux {self.kernel.release} did not finish: {doing}\n"
                          f"{self.console()[-4000:]}")
        return field.decode(errors="replace")

    def attempt(self, script: str) -> Result:
        """Runs bash commands until one fails."""
        with contextlib.suppress(OSError):
            self._control.sendall(script.encode() + b"\0")
        return Result(self._receive(script), self._receive(script), int(self._receive(script)))

    def run(self, script: str) -> str:
        """The same, for commands that must succeed; returns their output."""
        result = self.attempt(script)
        if result.status:
            raise VmError(f"on Linux {self.kernel.release}, exit {result.status} from:\n{script}\n"
                          f"{result.stdout[-4000:]}\n{result.stderr[-8000:]}")
        return result.stdout

    def ip(self, *commands: str) -> None:
        self.run("ip -batch - <<'END'\n" + "\n".join(commands) + "\nEND")

    def write(self, path: str, text: str) -> None:
        self.run(f"cat > {path} <<'END OF FILE'\n{text}\nEND OF FILE")


def _card(netdev: str, number: int) -> list[str]:
    return ["-netdev", f"{netdev},id=n{number}", "-device",
            f"virtio-net-pci,netdev=n{number},mac=52:54:00:00:00:{number:02x},"
            "ctrl_vlan=off,romfile="]


def _command(kernel: Kernel, initramfs: Path, control: int, wire: int) -> list[str]:
    cards = [f"dgram,local.type=fd,local.str={wire}", *["hubport,hubid=0"] * LAN_CARDS]
    return [QEMU, "-nodefaults", "-display", "none", "-no-reboot", "-accel", "tcg", "-m", "1024",
            "-kernel", str(kernel.image), "-initrd", str(initramfs), "-serial", "stdio",
            "-append", f"console=ttyS0 quiet panic=-1 {HASTE}",
            "-chardev", f"socket,id=control,fd={control}", "-device", "virtio-serial-pci",
            "-device", "virtserialport,chardev=control",
            *(word for number, card in enumerate(cards) for word in _card(card, number))]


@contextlib.contextmanager
def boot(kernel: Kernel, programs: Mapping[str, Path]) -> Iterator[Guest]:
    """`programs` maps paths in the guest to programs of the host."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ringlb-vm-")))
        initramfs = build_initramfs(kernel, programs, folder)
        control, far_control = socket.socketpair()
        wire, far_wire = socket.socketpair(type=socket.SOCK_DGRAM)
        for end in (control, wire):
            stack.enter_context(end)
        far = far_control.fileno(), far_wire.fileno()
        with far_control, far_wire, (folder / "console").open("w") as log:
            qemu = stack.enter_context(subprocess.Popen(
                _command(kernel, initramfs, *far), pass_fds=far, stdin=subprocess.DEVNULL,
                stdout=log, stderr=log))
        stack.callback(qemu.kill)
        guest = Guest(kernel, control, wire, folder / "console")
        guest.ip("link set eth0 name wire",
                 *(f"link set eth{i + 1} name lan{i}" for i in range(LAN_CARDS)))
        yield guest
