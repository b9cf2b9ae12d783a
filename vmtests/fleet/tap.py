"""A relay in front of etcd that can stop a request on its way, or silence the watches."""

import contextlib
import select
import socket
import threading
from collections.abc import Iterator

from lab import wait_for

from .etcd import CLIENT_PORT, Member


class Tap:
    """Holds the requests that contain `pattern` until the block of caught() ends."""

    def __init__(self, member: Member, pattern: bytes) -> None:
        self._watches: list[socket.socket] = []
        self._hung: list[socket.socket] = []
        self.answers = bytearray()
        self._member, self._pattern = member, pattern
        self._caught, self._released = threading.Event(), threading.Event()
        self._listener = member.host.socket(4)
        self._listener.settimeout(None)
        self._listener.bind((member.host.address[4], 0))
        self._listener.listen()
        self.url = "http://{}:{}".format(*self._listener.getsockname())
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._released.set()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        if not self._caught.wait(20):
            raise TimeoutError(f"no request with {self._pattern!r} came")
        yield
        self._released.set()

    def hang_watches(self) -> None:
        """Waits for a balancer's two watches. They stay open, and get no further answer."""
        wait_for(lambda: len(self._watches) >= 2, "the watches")
        self._hung, self._watches = self._hung + self._watches, []

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _relay(self, client: socket.socket) -> None:
        with contextlib.suppress(OSError), client, self._member.host.socket(4) as server:
            server.connect(("127.0.0.1", CLIENT_PORT))
            while True:
                source = select.select([client, server], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                if client in self._hung:
                    continue
                if b"create_request" in data:
                    self._watches.append(client)
                if source is server:
                    self.answers += data
                elif self._pattern in data:
                    self._caught.set()
                    self._released.wait()
                (client if source is server else server).sendall(data)
