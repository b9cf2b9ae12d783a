"""New TCP flows for one balancer, as fast as a CPU can send them."""

import array
import ctypes
import errno
import socket
import struct
import time

from .addresses import SERVICE
from .network import Lab
from .roles import Balancer

SINK_MAC = "02:00:00:00:ff:ff"  # frames that a balancer sends to it go nowhere
SYN, ACK = 0x02, 0x10
BATCH, FRAME_SIZE, HEADER_SIZE = 500, 64, 64
CLIENT_OFFSET, FLAGS_OFFSET = 26, 47
FIRST_CLIENT = 0x0A800000  # 10.128.0.0


class Flood:
    """Each flow is from another client. The frames have no valid checksums."""

    def __init__(self, lab: Lab, balancer: Balancer, port: int) -> None:
        self.flows = 0
        lab.router.run("bridge", "fdb", "replace", SINK_MAC, "dev", balancer.name, "master", "static")
        mac = balancer.run("cat", "/sys/class/net/eth0/address").stdout.strip()
        with lab.router.network():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        self._socket.bind((balancer.name, 0))
        frame = (bytes.fromhex(mac.replace(":", "")) + bytes.fromhex("0200000002010800")
                 + struct.pack("!BBHHHBBH4x", 0x45, 0, 50, 0, 0x4000, 64, socket.IPPROTO_TCP, 0)
                 + socket.inet_aton(SERVICE[4])
                 + struct.pack("!HHIIBBHHH10x", 4000, port, 1, 1, 0x50, 0, 1000, 0, 0))
        self._frames = array.array("B", frame * BATCH)
        start = self._frames.buffer_info()[0]
        self._pieces = array.array("Q", [n for i in range(BATCH)
                                         for n in (start + i * FRAME_SIZE, FRAME_SIZE)])
        pieces = self._pieces.buffer_info()[0]
        self._headers = array.array("Q", [n for i in range(BATCH)  # of struct mmsghdr
                                          for n in (0, 0, pieces + 16 * i, 1, 0, 0, 0, 0)])
        self._libc = ctypes.CDLL(None, use_errno=True)

    def close(self) -> None:
        self._socket.close()

    def send(self, flows: int, packets: tuple[int, ...] = (SYN, ACK)) -> None:
        """`packets` are the TCP flags of each flow's."""
        for first in range(self.flows, self.flows + flows, BATCH):
            count = min(BATCH, self.flows + flows - first)
            clients = struct.pack(f"!{BATCH}I", *range(FIRST_CLIENT + first,
                                                        FIRST_CLIENT + first + BATCH))
            for byte in range(4):
                self._frames[CLIENT_OFFSET + byte::FRAME_SIZE] = array.array("B", clients[byte::4])
            for flags in packets:
                self._frames[FLAGS_OFFSET::FRAME_SIZE] = array.array("B", [flags] * BATCH)
                self._send_frames(count)
        self.flows += flows

    def _send_frames(self, count: int) -> None:
        """Waits while the balancer's queue is full."""
        sent = 0
        while sent < count:
            first = ctypes.c_void_p(self._headers.buffer_info()[0] + sent * HEADER_SIZE)
            result = self._libc.sendmmsg(self._socket.fileno(), first, count - sent, 0)
            if result >= 0:
                sent += result
            elif ctypes.get_errno() == errno.ENOBUFS:
                time.sleep(0.0001)
            else:
                raise OSError(ctypes.get_errno(), "cannot send the flood")
