"""`replay` follows a NAT connection in both directions."""

import json
import os
import struct

import pytest

from test_replay import ACK, SYN, packet, pcap

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="loading the program needs root")

CONFIG = """services:
  - {name: web, address: 192.0.2.10, port: 80, forward: nat, backends: ["10.0.2.21:8080"]}
"""


def reply(port, flags):
    """From 10.0.2.21:8080 to a port of the client."""
    return struct.pack("!12xH2BH4x2B2x2I2H8xBB6x", 0x0800, 0x45, 0, 40, 64, 6, 0x0A000215,
                       0xC6336407, 8080, port, 0x50, flags)


def test_only_the_reply_of_a_connection_is_returned(ringlb, tmp_path):
    frames = [packet(1000, SYN), reply(1000, SYN | ACK), packet(1000), reply(1001, ACK), packet(1002)]
    (tmp_path / "nat.yaml").write_text(CONFIG)
    (tmp_path / "nat.pcap").write_bytes(pcap(enumerate(frames)))
    report = json.loads(ringlb("replay", "-c", tmp_path / "nat.yaml", tmp_path / "nat.pcap",
                               "--json").stdout)
    (backend,) = report["services"][0]["backends"]
    assert (backend["port"], backend["packets"], backend["returned"]) == (8080, 2, 1)
    assert (report["returned"], report["passed"], report["replies"]) == (1, 1, {"reset": 1})
