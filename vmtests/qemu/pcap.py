"""Classic Ethernet pcap files in the host's byte order, as `replay` writes them."""

import struct
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

HEADER = struct.pack("=IHHQII", 0xA1B2C3D4, 2, 4, 0, 262144, 1)
RECORD = struct.Struct("=IIII")


def read_frames(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.read(len(HEADER))
        while header := file.read(RECORD.size):
            yield file.read(RECORD.unpack(header)[2])


def write_frame(file: BinaryIO, frame: bytes) -> None:
    """Stamps it with the present time. The file starts with HEADER."""
    stamp = divmod(time.time_ns() // 1000, 1000000)
    file.write(RECORD.pack(*stamp, len(frame), len(frame)) + frame)
