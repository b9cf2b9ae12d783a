"""One machine of the lab: its own network, host name, /proc, /sys, bpffs and folder of files."""

import contextlib
import json
import os
import shlex
import signal
import socket
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .polling import wait_for
from .sandbox import PATH, Sandbox, entered

RINGLB = Path(os.environ.get("RINGLB") or Path(__file__).parents[2] / "build/ringlb").resolve()

BOOT = """set -e
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount --bind "$1" /sys/fs/bpf
echo "$0" > /proc/sys/kernel/hostname
ip link set lo up
echo ready
exec sleep infinity"""

# A new namespace inherits some of these from the machine.
SETTINGS = {
    "net.ipv4.ip_forward": 0,
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv6.conf.default.accept_dad": 0,
}


class CommandFailed(Exception):
    pass


class Daemon:
    """A background process, with its standard output and error in a log file."""

    def __init__(self, process: subprocess.Popen[str], log_path: Path) -> None:
        self.process = process
        self.log_path = log_path

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def running(self) -> bool:
        return self.process.poll() is None

    def expect_running(self) -> None:
        if not self.running():
            raise CommandFailed(f"{self.log_path.stem} ended with {self.wait()}:\n{self.log()}")

    def wait_for_log(self, text: str, timeout: float = 20) -> None:
        wait_for(lambda: text in self.log(), f"{text!r} in {self.log_path.name}", timeout)

    def send_signal(self, number: int) -> None:
        self.process.send_signal(number)

    def wait(self, timeout: float = 20) -> int:
        self.process.communicate(timeout=timeout)
        return self.process.returncode

    def stop(self, number: int = signal.SIGTERM) -> int:
        """Returns the exit status."""
        self.send_signal(number)
        return self.wait()


class Host:
    """Commands take their words as separate arguments of any type, and use no shell."""

    def __init__(self, sandbox: Sandbox, name: str) -> None:
        self.name = name
        self.address: dict[int, str] = {}  # of eth0, by family
        self.daemons: list[Daemon] = []
        self.program = RINGLB  # the ringlb that is installed here
        self.folder = sandbox.folder / name
        self.run_dir = self.folder / "run"
        self.pin_dir = self.folder / "bpf/ringlb"
        self.env = {**os.environ, "PATH": PATH, "RINGLB_RUN_DIR": str(self.run_dir),
                    "RINGLB_PIN_DIR": str(self.pin_dir)}
        self._sandbox = sandbox
        self._pid = self._boot()
        self.namespace = f"/proc/{self._pid}/ns/net"
        self.sysctl(SETTINGS)

    def _boot(self) -> int:
        bpffs = self.pin_dir.parent
        bpffs.mkdir(parents=True)
        subprocess.run(["mount", "-t", "bpf", "bpf", bpffs], check=True)
        words = ["unshare", "--mount", "--net", "--uts", "sh", "-c", BOOT, self.name, str(bpffs)]
        holder = self._sandbox.spawn(words, self.env, subprocess.PIPE, subprocess.STDOUT)
        assert holder.stdout
        if (answer := holder.stdout.readline()) != "ready\n":
            raise CommandFailed(f"{self.name} did not come up: {answer}")
        return holder.pid

    def _spawn(self, words: tuple[object, ...], stdout: int, stderr: int) -> subprocess.Popen[str]:
        enter = ["nsenter", f"--target={self._pid}", "--mount", "--net", "--uts", "-W", os.getcwd()]
        return self._sandbox.spawn([*enter, *map(str, words)], self.env, stdout, stderr)

    def run(self, *words: object, check: bool = True, stdin: str = "",
            timeout: float = 60) -> subprocess.CompletedProcess[str]:
        process = self._spawn(words, subprocess.PIPE, subprocess.PIPE)
        stdout, stderr = process.communicate(stdin, timeout)
        command = shlex.join(map(str, words))
        if check and process.returncode:
            raise CommandFailed(f"{self.name}: {command}: exit {process.returncode}\n{stderr}")
        return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)

    def spawn(self, *words: object) -> Daemon:
        log_path = self.folder / f"{Path(str(words[0])).name}-{len(self.daemons)}.log"
        with log_path.open("w") as log:
            self.daemons.append(Daemon(self._spawn(words, log.fileno(), log.fileno()), log_path))
        return self.daemons[-1]

    def ringlb(self, *words: object, check: bool = True) -> subprocess.CompletedProcess[str]:
        return self.run(self.program, *words, check=check)

    def ringlb_json(self, *words: object) -> Any:
        return json.loads(self.ringlb(*words, "--json").stdout)

    def ip(self, *commands: str) -> None:
        """Runs each as a line of `ip -batch`, where another host's `namespace` is a valid netns."""
        with self.network():
            done = subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), env=self.env,
                                  capture_output=True, text=True, check=False)
        if done.returncode:
            raise CommandFailed(f"{self.name}: ip {commands}\n{done.stderr}")

    def sysctl(self, settings: Mapping[str, object]) -> None:
        with self.network():
            for key, value in settings.items():
                if not key.startswith("net."):
                    raise ValueError(f"{key} would change the machine, not only {self.name}")
                Path("/proc/sys", key.replace(".", "/")).write_text(str(value))

    def limit_run_dir(self, size: str = "256k") -> None:
        """Makes the run folder a small file system of its own, which a test can fill."""
        self.run_dir.mkdir()
        self.run("mount", "-t", "tmpfs", "-o", f"size={size},mode=755", "run", self.run_dir)
        self.run_dir = Path(f"/proc/{self._pid}/root{self.run_dir}")

    def write(self, name: str, text: str) -> Path:
        path = self.folder / name
        path.write_text(text)
        return path

    @contextlib.contextmanager
    def network(self) -> Iterator[None]:
        """Sockets that this thread makes inside the block belong to this host for good."""
        with entered(self._pid, "net"):
            yield

    def socket(self, family: int, kind: int = socket.SOCK_STREAM,
               protocol: int = 0) -> socket.socket:
        """`family` is 4 or 6. The socket times out after 10 s."""
        with self.network():
            made = socket.socket({4: socket.AF_INET, 6: socket.AF_INET6}[family], kind, protocol)
        made.settimeout(10)
        return made

    def wait_for_port(self, daemon: Daemon, port: int, protocol: str = "tcp") -> None:
        """Waits until something here listens on the port; fails at once if `daemon` ends."""
        state = {"tcp": "0A", "udp": "07"}[protocol]

        def listening() -> bool:
            daemon.expect_running()
            tables = (Path(f"/proc/{self._pid}/net/{protocol}{suffix}") for suffix in ("", "6"))
            rows = (line.split() for table in tables for line in table.read_text().splitlines())
            return any(row[1].endswith(f":{port:04X}") and row[3] == state for row in rows)

        wait_for(listening, f"{protocol} port {port} on {self.name}")

    def power_off(self) -> None:
        """The host falls silent, with no FIN or reset."""
        self.ip("link set eth0 down")
        for daemon in self.daemons:
            if daemon.running():
                daemon.stop(signal.SIGKILL)
