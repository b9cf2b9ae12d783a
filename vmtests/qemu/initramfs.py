"""The guest's whole file system: some of the host's programs, their libraries, and modules."""

import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from .kernels import PATH, Kernel, VmError, run

TOOLS = ["bash", "busybox", "ethtool", "ip", "ipvsadm", "modprobe", "sysctl", "tc"]
MODULES = ["virtio_pci", "virtio_console", "virtio_net", "8021q", "dummy", "fou", "fou6", "ipip",
           "ip6_tunnel", "sit", "veth", "sch_ingress", "cls_bpf", "crc32c_generic", "ip_vs",
           "ip_vs_mh", "ip_vs_wrr"]


def find_tool(name: str) -> Path:
    if not (found := shutil.which(name, path=PATH)):
        raise VmError(f"the VM needs the command {name}; `make test` installs it")
    return Path(found)


def _libraries(programs: list[Path]) -> set[str]:
    # ldd fails for a static program, and still lists the others' libraries.
    listing = subprocess.run(["ldd", *programs], capture_output=True, text=True, check=False)
    return set(re.findall(r"(/\S+) \(0x", listing.stdout))


def build_initramfs(kernel: Kernel, programs: Mapping[str, Path], modules: Sequence[str],
                    folder: Path) -> Path:
    """`programs` maps paths in the guest to files of the host. `modules` come on top of MODULES."""
    programs = {**{f"/sbin/{name}": find_tool(name) for name in TOOLS}, **programs}
    files = {"/init": Path(__file__).with_name("init.sh"), **programs,
             **{library: Path(library) for library in _libraries(list(programs.values()))},
             **{f"/{module.relative_to(kernel.root)}": module
                for module in kernel.module_files([*MODULES, *modules])}}
    root, archive = folder / "root", folder / "initramfs"
    for inside, source in files.items():
        link = root / inside.lstrip("/")
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(source.resolve())
    run("sh", "-c", 'find . | cpio --create --dereference --format=newc --owner=0:0 > "$0"',
        archive, cwd=root)
    return archive
