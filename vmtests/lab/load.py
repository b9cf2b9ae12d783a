"""Traffic that runs in the background for as long as a `with` block does."""

import collections
import http.client
import socket
import threading
from typing import TypeVar

from .addresses import ECHO_PORT, HTTP_PORT, family_of
from .host import Host
from .polling import wait_for

L = TypeVar("L", bound="Load")


class Load:
    """Clients take turns. Nothing is tried twice: whatever gets no answer is a failure."""

    def __init__(self, host: Host, address: str, port: int, clients: int, pause: float) -> None:
        self.answers: collections.Counter[str] = collections.Counter()  # by backend
        self.failures: list[str] = []
        self._host, self._target = host, (address, port)
        self._clients, self._pause = clients, pause
        self._sockets: dict[int, socket.socket] = {}
        self._rounds = 0
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self: L) -> L:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        for client in self._sockets.values():
            client.close()

    def wait_for_round(self) -> None:
        """Returns once every client has had a turn that began after the call, or one has failed."""
        goal = self._rounds + 2
        wait_for(lambda: self._rounds >= goal or self.failures, "a round of the load", timeout=60)

    def _ask(self, number: int) -> str:
        raise NotImplementedError

    def _socket(self, number: int, kind: int) -> socket.socket:
        if number not in self._sockets:
            self._sockets[number] = self._host.socket(family_of(self._target[0]), kind)
            self._sockets[number].connect(self._target)
        return self._sockets[number]

    def _hang_up(self, number: int) -> None:
        self._sockets.pop(number).close()

    def _run(self) -> None:
        while True:
            for number in range(self._clients):
                if self._stopping.wait(self._pause):
                    return
                try:
                    self.answers[self._ask(number)] += 1
                except (OSError, http.client.HTTPException) as error:
                    self.failures.append(f"client {number}: {error!r}")
                    self._hang_up(number)
            self._rounds += 1


class DatagramLoad(Load):
    """UDP flows to the echo servers, with next to no pause. UDP shows every lost packet."""

    def __init__(self, host: Host, address: str, clients: int = 50) -> None:
        super().__init__(host, address, ECHO_PORT, clients, pause=0)
        self.reached: dict[int, set[str]] = collections.defaultdict(set)  # backends, by client

    def _ask(self, number: int) -> str:
        client = self._socket(number, socket.SOCK_DGRAM)
        client.send(b"?")
        name = client.recv(256).split()[0].decode()
        self.reached[number].add(name)
        return name


class HttpLoad(Load):
    """Keep-alive clients, each of which takes a new connection after `requests` requests."""

    def __init__(self, host: Host, address: str, clients: int = 100, requests: int = 10) -> None:
        super().__init__(host, address, HTTP_PORT, clients, pause=0.0005)
        self._requests = requests

    def _ask(self, number: int) -> str:
        client = self._socket(number, socket.SOCK_STREAM)
        client.sendall(b"GET / HTTP/1.1\r\nHost: lab\r\n\r\n")
        with http.client.HTTPResponse(client) as response:
            response.begin()
            name = response.read().decode().strip()
        if (self._rounds + number) % self._requests == 0:
            self._hang_up(number)
        return name
