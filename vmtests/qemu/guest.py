"""One running guest. Its network cards lead only to each other and to a socket of this process.

    this process --- wire          lan0   lan1   lan2   lan3
                                     +------+------+------+   a hub

That is the default; `lan` names other cards and hubs. QEMU ends when this process does: the guest
powers off once its control socket closes.
"""

import contextlib
import platform
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .initramfs import TOOLS, build_initramfs, find_tool
from .kernels import Kernel, VmError

QEMU = "qemu-system-x86_64"
# A balancing bond never takes a port that has no speed and gets its carrier after it has joined.
VIRTIO = "virtio-net-pci,ctrl_vlan=off,speed=1000,duplex=full"
PROMPT = b"(qemu) "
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


@dataclass(frozen=True)
class Card:
    """Cards with the same number of a hub are joined."""
    hub: int = 0
    model: str = VIRTIO  # or "vmxnet3", with the module of that name


class Guest:
    def __init__(self, kernel: Kernel, control: socket.socket, wire: socket.socket,
                 monitor: socket.socket, log: Path) -> None:
        self.kernel = kernel
        self.wire = wire  # one frame a datagram
        self._control, self._monitor, self._log = control, monitor, log
        self._received = b""
        control.settimeout(PATIENCE)
        monitor.settimeout(PATIENCE)
        self._receive("boot")
        self._await_prompt()

    def _await_prompt(self) -> None:
        heard = b""
        while not heard.endswith(PROMPT):
            if not (more := self._monitor.recv(65536)):
                raise VmError(f"QEMU has ended:\n{self.console()[-4000:]}")
            heard += more

    def set_carrier(self, card: str, present: bool) -> None:
        """Pulls the cable of lanN, or puts it back."""
        name = f"card{int(card.removeprefix('lan')) + 1}"
        self._monitor.sendall(f"set_link {name} {'on' if present else 'off'}\n".encode())
        self._await_prompt()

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


def _mac(number: int) -> str:
    return f"52:54:00:00:00:{number:02x}"


def _card(netdev: str, model: str, number: int) -> list[str]:
    return ["-netdev", f"{netdev},id=n{number}", "-device",
            f"{model},id=card{number},netdev=n{number},mac={_mac(number)},romfile="]


def _command(kernel: Kernel, initramfs: Path, lan: Sequence[Card], ends: Sequence[int]) -> list[str]:
    control, wire, monitor = ends
    cards = [(f"dgram,local.type=fd,local.str={wire}", VIRTIO),
             *((f"hubport,hubid={card.hub}", card.model) for card in lan)]
    return [QEMU, "-nodefaults", "-display", "none", "-no-reboot", "-accel", "tcg", "-m", "1024",
            "-kernel", str(kernel.image), "-initrd", str(initramfs), "-serial", "stdio",
            "-append", f"console=ttyS0 quiet panic=-1 {HASTE}",
            "-chardev", f"socket,id=control,fd={control}", "-device", "virtio-serial-pci",
            "-device", "virtserialport,chardev=control",
            "-chardev", f"socket,id=monitor,fd={monitor}", "-mon", "monitor",
            *(word for number, card in enumerate(cards) for word in _card(*card, number))]


def _name_cards(guest: Guest, lan: Sequence[Card]) -> None:
    """By their MACs, since the kernel numbers them in the order of their drivers."""
    for model in {card.model for card in lan} - {VIRTIO}:
        guest.run(f"modprobe {model}")
    found = {line.split()[2]: line.split()[0] for line in guest.run("ip -brief link").splitlines()}
    names = ["wire", *(f"lan{i}" for i in range(len(lan)))]
    guest.ip(*(f"link set {found[_mac(number)]} name {name}" for number, name in enumerate(names)))


@contextlib.contextmanager
def boot(kernel: Kernel, programs: Mapping[str, Path], modules: Sequence[str] = (),
         lan: Sequence[Card] = (Card(),) * 4) -> Iterator[Guest]:
    """`programs` maps paths in the guest to programs or other files of the host. The guest loads
    any of `modules`, and of initramfs.MODULES, when it needs one or is told to."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ringlb-vm-")))
        initramfs = build_initramfs(kernel, programs, modules, folder)
        pairs = [socket.socketpair(type=kind)
                 for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM, socket.SOCK_STREAM)]
        control, wire, monitor = (stack.enter_context(near) for near, _ in pairs)
        ends = [far.fileno() for _, far in pairs]
        with pairs[0][1], pairs[1][1], pairs[2][1], (folder / "console").open("w") as log:
            qemu = stack.enter_context(subprocess.Popen(
                _command(kernel, initramfs, lan, ends), pass_fds=ends, stdin=subprocess.DEVNULL,
                stdout=log, stderr=log))
        stack.callback(qemu.kill)
        guest = Guest(kernel, control, wire, monitor, folder / "console")
        _name_cards(guest, lan)
        yield guest
