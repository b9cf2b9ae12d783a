"""Sends a recording into a guest's network card, where ringlb is attached in native mode, and
compares the frames that come out with those that `replay` gives on the host.

The guest has no recording's clock, so `replay` gets the frames with the times at which they were
really sent. Both sides get the same configuration, made independent of the guest's own network.
Packets that may have to be sent in pieces are left out: the daemon sends those, in its own time.
"""

import ipaddress
import itertools
import json
import os
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import yaml

from . import pcap
from .balancer import balancing, configure, status
from .guest import PATIENCE, Guest
from .kernels import VmError, run

SOURCES = ["198.18.0.1", "2001:2::1"]  # from the ranges for benchmarks
# In 6.1, virtio-net runs XDP only on frames that fit one page.
CARD_MTU = {"6.1": 3400, "6.12": 9000}
LINK_HEADER, MACS = 14, 12
CARD_MAC = bytes.fromhex("525400000000")  # the balancer takes only frames that are sent to it
L2_MAC, NEIGHBOUR_MAC = b"\x0a", b"\x0e"  # how the MACs of each kind start
MOST_OVERHEAD = 200  # more than any tunnel adds
WINDOW = 32  # frames on their way; more could overrun the card's transmit ring


@dataclass
class Comparison:
    report: Any  # of `replay --json`
    status: Any  # of the guest's daemon, afterwards
    too_long: int  # frames left out, because the card cannot take them
    came_out: int
    difference: str | None  # the first


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _mac(prefix: bytes, address: str) -> str:
    return (prefix + ipaddress.ip_address(address).packed[-5:].rjust(5, b"\0")).hex(":")


def _isolated(ringlb: Path, path: Path, card_mtu: int) -> dict[str, Any]:
    """Keeps what decides a packet's way. Every backend is healthy, and has a known MAC."""
    given = yaml.load(run(ringlb, "check", "--print", "-c", path), yaml.BaseLoader)
    if not given.get("services"):
        raise VmError(f"{path}: has no service")
    for service in given["services"]:
        for key in ("health", "slow_start"):
            service.pop(key, None)
        service["backends"] = [backend if isinstance(backend, dict) else {"address": backend}
                               for backend in service.get("backends", [])]
        for backend in service["backends"] if service.get("forward") == "l2" else []:
            backend.setdefault("mac", _mac(L2_MAC, backend["address"]))
    sources = {":" in source: source for source in SOURCES + _as_list(given.get("source", []))}
    return {**{key: given[key] for key in ("hash_key", "services") if key in given},
            "interfaces": ["wire"], "xdp_mode": "native", "max_flows": 100000,
            "source": list(sources.values()), "mtu": min(int(given.get("mtu", card_mtu)), card_mtu)}


def _backends(config: dict[str, Any]) -> list[dict[str, str]]:
    return [backend for service in config["services"] for backend in service["backends"]]


def _prepare_card(guest: Guest, config: dict[str, Any], mtu: int) -> None:
    """The queue of no length silences the guest's own stack; XDP does not go through it."""
    commands = [f"link set wire mtu {mtu} promisc on up"]
    commands += [f"address add {source} dev wire" + " nodad" * (":" in source)
                 for source in config["source"]]
    for address in {backend["address"] for backend in _backends(config)}:
        commands += [f"route replace {address} dev wire",
                     f"neighbour replace {address} dev wire lladdr {_mac(NEIGHBOUR_MAC, address)}"]
    guest.run("tc qdisc replace dev wire root pfifo limit 0")
    guest.ip(*commands)


def _ping(config: dict[str, Any]) -> bytes:
    """A ping to a service, which ends in random bytes. Its answer marks the end of a window."""
    address = ipaddress.ip_address(_as_list(config["services"][0]["address"])[0])
    source = ipaddress.ip_address(SOURCES[address.version == 6]) + 1
    headers = {4: "0800 4500002c 00000000 40010000 {}{} 08",
               6: "86dd 60000000 00183a40 {}{} 80"}[address.version]
    return (CARD_MAC
            + bytes.fromhex("020000000001" + headers.format(source.packed.hex(), address.packed.hex()))
            + bytes(7) + os.urandom(16))


def _exchange(guest: Guest, frames: Iterable[bytes], ping: bytes, sent: BinaryIO,
              received: BinaryIO) -> None:
    guest.wire.settimeout(PATIENCE)
    frames = iter(frames)
    while window := list(itertools.islice(frames, WINDOW)):
        try:
            for frame in window:
                pcap.write_frame(sent, frame)
                guest.wire.send(frame)
            guest.wire.send(ping)
            while not (frame := guest.wire.recv(1 << 17)).endswith(ping[-16:]):
                pcap.write_frame(received, frame)
        except OSError as error:
            raise VmError(f"the guest's card fell silent: {error}\n{guest.console()}") from error


def _comparable(path: Path, config: dict[str, Any]) -> Iterator[bytes]:
    """`replay` makes up the MACs, but for those that the configuration gives."""
    given = {bytes.fromhex(backend["mac"].replace(":", ""))
             for backend in _backends(config) if "mac" in backend}
    for frame in pcap.read_frames(path):
        yield (frame[:6] if frame[:6] in given else bytes(6)) + bytes(6) + frame[MACS:]


def first_difference(expected: Iterable[bytes], received: Iterable[bytes]) -> str | None:
    def shown(frame: bytes | None) -> str:
        return "nothing" if frame is None else f"{len(frame)} bytes, {frame[:120].hex(' ', -2)}"

    for number, (wanted, got) in enumerate(itertools.zip_longest(expected, received), 1):
        if wanted != got:
            return f"frame {number} differs\n  replay: {shown(wanted)}\n  card:   {shown(got)}"
    return None


def _may_need_pieces(frame: bytes, mtu: int) -> bool:
    """IPv4 without don't-fragment, and so long that a tunnel may not fit around it."""
    at = MACS
    while frame[at:at + 2] in (b"\x81\x00", b"\x88\xa8"):
        at += 4
    packet = frame[at + 2:]
    return (frame[at:at + 2] == b"\x08\x00" and len(packet) > max(mtu - MOST_OVERHEAD, 20)
            and not packet[6] & 0x40)


def _flatten(ringlb: Path, capture: Path, out: Path) -> None:
    with capture.open("rb") as source, out.open("wb") as frames:
        if subprocess.run([ringlb.parent / "vmtests/frames", capture], stdin=source, stdout=frames,
                          check=False).returncode:
            raise VmError("nothing was sent to the guest")


def compare(guest: Guest, ringlb: Path, config_path: Path, capture: Path) -> Comparison:
    """`ringlb` is the host's program, in its build folder."""
    mtu = CARD_MTU[guest.kernel.series]
    config = _isolated(ringlb, config_path, mtu)
    with tempfile.TemporaryDirectory(prefix="ringlb-wire-") as name:
        frames, sent, received, expected, settings = (
            Path(name, file) for file in ("frames", "sent", "received", "expected", "ringlb.yaml"))
        _flatten(ringlb, capture, frames)
        settings.write_text(json.dumps(config))
        configure(guest, config)
        _prepare_card(guest, config, mtu)
        with balancing(guest, "wire"), sent.open("wb") as to, received.open("wb") as back:
            to.write(pcap.HEADER)
            back.write(pcap.HEADER)
            fitting = (CARD_MAC + f[6:] for f in pcap.read_frames(frames)
                       if len(f) <= mtu + LINK_HEADER and not _may_need_pieces(f, config["mtu"]))
            _exchange(guest, fitting, _ping(config), to, back)
            afterwards = status(guest)
        guest.run("ip address flush dev wire; ip link set wire down")
        report = json.loads(run(ringlb, "replay", "-c", settings, sent, "-w", expected, "--json"))
        return Comparison(
            report, afterwards, sum(len(f) > mtu + LINK_HEADER for f in pcap.read_frames(frames)),
            sum(1 for _ in pcap.read_frames(received)),
            first_difference(_comparable(expected, config), _comparable(received, config)))
