"""Debian's cloud kernels, fetched with apt and unpacked into the user's cache, not installed."""

import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

PACKAGES = {"6.1": "linux-image-cloud-amd64", "6.12": "linux-image-6.12-cloud-amd64"}
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ringlb/kernels"
PATH = os.environ.get("PATH", "/usr/bin:/bin") + ":/usr/sbin:/sbin"


class VmError(Exception):
    """Its message is meant for the user."""


def run(*words: object, cwd: Path | None = None) -> str:
    """Runs a program on the host, and returns what it printed."""
    done = subprocess.run([str(word) for word in words], cwd=cwd, capture_output=True, text=True,
                          env={**os.environ, "PATH": PATH, "LC_ALL": "C"}, check=False)
    if done.returncode:
        raise VmError(done.stderr.strip() or f"{words[0]} ended with status {done.returncode}")
    return done.stdout


@dataclass(frozen=True)
class Kernel:
    series: str
    release: str

    @property
    def root(self) -> Path:
        return CACHE / self.release

    @property
    def image(self) -> Path:
        return self.root / f"boot/vmlinuz-{self.release}"

    def module_files(self, names: list[str]) -> set[Path]:
        """The modules, all that they need, and the indexes that modprobe reads."""
        plan = run("modprobe", "--dirname", self.root, "--set-version", self.release,
                   "--config=/dev/null", "--show-depends", "--all", *names)
        return {*map(Path, re.findall(r"^insmod (.*\.ko\S*)", plan, re.MULTILINE)),
                *(self.root / "lib/modules" / self.release).glob("modules.*")}


def _download(kernel: Kernel) -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        folder = Path(name)
        run("apt-get", "download", f"linux-image-{kernel.release}", cwd=folder)
        run("dpkg", "--extract", *folder.glob("*.deb"), folder / "root")
        if (merged := folder / "root/usr/lib/modules").exists():
            shutil.move(merged.parent, folder / "root/lib")
        run("depmod", "--basedir", folder / "root", kernel.release)
        if not kernel.root.exists():
            (folder / "root").rename(kernel.root)


def fetch_kernel(series: str) -> Kernel:
    """The newest release of a series that apt knows."""
    package = PACKAGES[series]
    found = re.search(r"Depends: linux-image-(\S+)", run("apt-cache", "depends", package))
    if not found:
        raise VmError(f"apt does not know {package}; run `apt-get update` on Debian 12")
    kernel = Kernel(series, found[1])
    if not kernel.root.exists():
        _download(kernel)
    return kernel
