"""Clients of the lab's servers. Each tells which backend answered, and raises OSError for none."""

import collections
import concurrent.futures
import contextlib
import http.client
import random
import selectors
import socket
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .addresses import ECHO_PORT, HTTP_PORT, family_of
from .host import Host


def _connect(host: Host, address: str, port: int, source_port: int, timeout: float,
             kind: int = socket.SOCK_STREAM) -> socket.socket:
    with contextlib.ExitStack() as on_failure:
        client = on_failure.enter_context(host.socket(family_of(address), kind))
        client.settimeout(timeout)
        if source_port:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            client.bind(("", source_port))
        client.connect((address, port))
        on_failure.pop_all()
    return client


def _greeting(client: socket.socket) -> str:
    name = client.recv(256)
    if not name.endswith(b"\n"):
        raise ConnectionError(f"expected a backend's name, got {name!r}")
    return name.decode().strip()


def http_get(host: Host, address: str, port: int = HTTP_PORT, path: str = "/",
             source_port: int = 0, timeout: float = 10) -> str:
    """One request on a new connection; returns the body, stripped."""
    with contextlib.closing(http.client.HTTPConnection(address, port)) as connection:
        connection.sock = _connect(host, address, port, source_port, timeout)
        connection.request("GET", path, headers={"Connection": "close"})
        response = connection.getresponse()
        if response.status != 200:
            raise ConnectionError(f"HTTP status {response.status}")
        return response.read().decode().strip()


def ask_tcp(host: Host, address: str, port: int = ECHO_PORT, source_port: int = 0,
            timeout: float = 10) -> str:
    with _connect(host, address, port, source_port, timeout) as client:
        return _greeting(client)


def ask_udp(host: Host, address: str, port: int = ECHO_PORT, source_port: int = 0,
            timeout: float = 10, payload: bytes = b"?") -> str:
    """Sends one datagram, once."""
    with _connect(host, address, port, source_port, timeout, socket.SOCK_DGRAM) as client:
        client.send(payload)
        name, _, echoed = client.recv(65535).partition(b"\n")
    if echoed != payload:
        raise ConnectionError("the datagram came back changed")
    return name.decode()


def echo_bulk(host: Host, address: str, port: int = ECHO_PORT, size: int = 1 << 20,
              timeout: float = 20) -> str:
    """Uploads `size` bytes, and checks that the same come back."""
    sent = random.Random(size).randbytes(size)
    with (concurrent.futures.ThreadPoolExecutor(1) as uploader,
          _connect(host, address, port, 0, timeout) as client, client.makefile("rb") as reader):
        name = _greeting(client)
        uploader.submit(client.sendall, sent)
        if reader.read(size) != sent:
            raise ConnectionError("the upload came back changed")
    return name


@dataclass(eq=False)
class Connection:
    socket: socket.socket
    port: int  # the client's
    backend: str
    fault: str | None = None  # why it broke


class Pool:
    """Long-lived connections to the echo servers. They are silent between calls of check()."""

    def __init__(self, host: Host, address: str, port: int = ECHO_PORT) -> None:
        self.connections: list[Connection] = []
        self._host, self._address, self._port = host, address, port

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def open(self, count: int, address: str | None = None) -> list[Connection]:
        """Adds connections, to the pool's address unless another is given, and returns them."""
        before = len(self.connections)
        for _ in range(count):
            client, backend = self._connect(address or self._address)
            self.connections.append(Connection(client, client.getsockname()[1], backend))
        return self.connections[before:]

    def _connect(self, address: str) -> tuple[socket.socket, str]:
        client = _connect(self._host, address, self._port, 0, 10)
        return client, _greeting(client)

    def _fault(self, connection: Connection) -> str | None:
        """Reads the answer to a probe."""
        return None if connection.socket.recv(1) == b"." else "closed by the server"

    def close(self, connections: list[Connection] | None = None) -> None:
        """Closes and forgets the given connections, or all."""
        for connection in list(self.connections if connections is None else connections):
            connection.socket.close()
            self.connections.remove(connection)

    @contextlib.contextmanager
    def chatting(self, connections: list[Connection], pause: float = 0.002) -> Iterator[None]:
        """Checks these connections again and again, for as long as the block runs."""
        stopping = threading.Event()

        def chat() -> None:
            while not stopping.wait(pause):
                self.check(connections, timeout=30)

        with concurrent.futures.ThreadPoolExecutor(1) as background:
            chatter = background.submit(chat)
            try:
                yield
            finally:
                stopping.set()
        chatter.result()

    def spread(self) -> collections.Counter[str]:
        """Unbroken connections by backend."""
        return collections.Counter(c.backend for c in self.connections if not c.fault)

    def check(self, connections: list[Connection] | None = None,
              timeout: float = 15) -> list[Connection]:
        """Echoes a byte on the given connections, or all. Returns all that have broken so far."""
        deadline = time.monotonic() + timeout
        with selectors.DefaultSelector() as waiting:
            for connection in self.connections if connections is None else connections:
                if not connection.fault and _send_probe(connection):
                    waiting.register(connection.socket, selectors.EVENT_READ, connection)
            while waiting.get_map() and (ready := waiting.select(deadline - time.monotonic())):
                for key, _ in ready:
                    waiting.unregister(key.fileobj)
                    try:
                        key.data.fault = self._fault(key.data)
                    except OSError as error:
                        key.data.fault = str(error)
            for key in waiting.get_map().values():
                key.data.fault = f"no answer in {timeout:g} s"
        return [connection for connection in self.connections if connection.fault]


class DatagramPool(Pool):
    """The same of UDP flows. One breaks when another backend answers it, or none does."""

    def _connect(self, address: str) -> tuple[socket.socket, str]:
        client = _connect(self._host, address, self._port, 0, 10, socket.SOCK_DGRAM)
        client.send(b".")
        return client, client.recv(256).split()[0].decode()

    def _fault(self, connection: Connection) -> str | None:
        name = connection.socket.recv(256).split()[0].decode()
        return None if name == connection.backend else f"moved to {name}"


def _send_probe(connection: Connection) -> bool:
    try:
        connection.socket.send(b".")
    except OSError as error:
        connection.fault = str(error)
    return not connection.fault
