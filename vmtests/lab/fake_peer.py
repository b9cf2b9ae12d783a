"""The far end of a sync connection, for sending what no daemon would. It uses `openssl s_client`."""

import contextlib
import hashlib
import os
import select
import socket
import struct
import subprocess

from .host import Host

IDENTITY, PORT, VERSION = "ringlb sync", 7465, 1
HELLO, SERVICE_ENTRY, DIRECTORY, CHANGES, SUMMARY, TABLE, FLOWS = range(1, 8)
PING = 11


def message(kind: int, body: bytes = b"") -> bytes:
    return struct.pack("!IB", len(body), kind) + body


def address(text: str) -> bytes:
    return b"\4" + socket.inet_aton(text)


def hello(source: Host, target: Host, version: int = VERSION) -> bytes:
    return message(HELLO, struct.pack("!H", version) + address(source.address[4])
                   + address(target.address[4]))


class FakePeer(contextlib.ExitStack):
    def __init__(self, source: Host, target: Host, secret: str) -> None:
        super().__init__()
        key = hashlib.pbkdf2_hmac("sha256", secret.encode(), IDENTITY.encode(), 20000)
        with source.network():
            self._client = self.enter_context(subprocess.Popen(
                ["openssl", "s_client", "-quiet", "-tls1_3", "-psk", key.hex(), "-psk_identity",
                 IDENTITY, "-connect", f"{target.address[4]}:{PORT}"], bufsize=0,
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
        self.callback(self._client.kill)

    def send(self, data: bytes) -> None:
        assert self._client.stdin
        with contextlib.suppress(BrokenPipeError):
            self._client.stdin.write(data)

    def receive(self, size: int = 1 << 20, timeout: float = 20) -> bytes:
        """So many bytes, or all until the other side hangs up."""
        assert self._client.stdout
        data = b""
        while len(data) < size:
            if not select.select([self._client.stdout], [], [], timeout)[0]:
                raise TimeoutError("the daemon neither answered nor hung up")
            if not (more := os.read(self._client.stdout.fileno(), size - len(data))):
                break
            data += more
        return data
