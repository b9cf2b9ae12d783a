"""A real etcd cluster, one member a host, and a client that shares no code with ringlb's."""

import base64
import contextlib
import http.client
import json
import shutil
import signal
from collections.abc import Iterator
from typing import Any

from lab import Daemon, Host, Lab, wait_for

CLIENT_PORT, PEER_PORT = 2379, 2380


def _encoded(text: str | bytes) -> str:
    return base64.b64encode(text.encode() if isinstance(text, str) else text).decode()


class Member:
    daemon: Daemon

    def __init__(self, host: Host) -> None:
        self.host = host
        self.url = f"http://{host.address[4]}:{CLIENT_PORT}"
        self.peer_url = f"http://{host.address[4]}:{PEER_PORT}"

    def ask(self, method: str, body: dict[str, Any], timeout: float = 20) -> Any:
        """Goes over the member's own loopback, so it works in any partition."""
        with contextlib.closing(http.client.HTTPConnection("etcd")) as connection:
            connection.sock = self.host.socket(4)
            connection.sock.settimeout(timeout)
            connection.sock.connect(("127.0.0.1", CLIENT_PORT))
            connection.request("POST", f"/v3/{method}", json.dumps(body))
            reply = json.load(connection.getresponse())
        if "error" in reply:
            raise ConnectionError(f"{self.host.name}: {method}: {reply['error']}")
        return reply

    def serving(self) -> bool:
        self.daemon.expect_running()
        try:
            return bool(self.ask("kv/range", {"key": _encoded("?")}, timeout=0.3))
        except OSError:
            return False


class Cluster:
    """Requests go to the first member of `healthy`, which the methods that break members keep."""

    def __init__(self, lab: Lab, size: int = 1, first_number: int = 201) -> None:
        numbers = range(first_number, first_number + size)
        self.members = [Member(lab.add_host(f"etcd{n - 200}", n)) for n in numbers]
        self.endpoints = [member.url for member in self.members]
        self.healthy: list[Member] = []
        self._router = lab.router

    def start(self, *flags: object) -> "Cluster":
        """Starts the members that are not running, and waits until all serve."""
        peers = ",".join(f"{m.host.name}={m.peer_url}" for m in self.members)
        for member in self.members:
            if not any(daemon.running() for daemon in member.host.daemons):
                member.daemon = member.host.spawn(
                    "etcd", "--name", member.host.name, "--data-dir", member.host.folder / "data",
                    "--listen-client-urls", f"http://127.0.0.1:{CLIENT_PORT},{member.url}",
                    "--advertise-client-urls", member.url, "--listen-peer-urls", member.peer_url,
                    "--initial-advertise-peer-urls", member.peer_url, "--initial-cluster", peers,
                    "--logger", "zap", "--log-level", "error", *flags)
        self._settle(self.members)
        return self

    def start_with_tls(self, *server_extensions: str) -> dict[str, Any]:
        """Starts a lone member that demands certificates. Returns an `etcd` section for it."""
        (member,) = self.members
        host = member.host

        def certificate(name: str, *words: str) -> tuple[str, str]:
            crt, key = host.folder / f"{name}.crt", host.folder / f"{name}.key"
            host.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
                     "ec_paramgen_curve:P-256", "-nodes", "-subj", f"/CN={name}", "-keyout", key,
                     "-out", crt, *words)
            return str(crt), str(key)

        ca, ca_key = certificate("ca")
        signed = ("-CA", ca, "-CAkey", ca_key, "-addext", "basicConstraints=CA:FALSE")
        extensions = (f"subjectAltName=IP:{host.address[4]}", *server_extensions)
        server = certificate("server", *signed, *(f"-addext={text}" for text in extensions))
        client = certificate("client", *signed)
        url = f"https://{host.address[4]}:{CLIENT_PORT}"
        self.start("--listen-client-urls", f"http://127.0.0.1:{CLIENT_PORT},{url}",
                   "--client-cert-auth", "--trusted-ca-file", ca, "--cert-file", server[0],
                   "--key-file", server[1])
        return {"endpoints": [url], "ca_file": ca, "cert_file": client[0], "key_file": client[1]}

    def _settle(self, healthy: list[Member]) -> None:
        self.healthy = list(healthy)
        wait_for(lambda: all(member.serving() for member in healthy), "etcd to serve", 60)

    def others(self, member: Member) -> list[Member]:
        return [other for other in self.members if other is not member]

    def member_at(self, url: str) -> Member:
        return self.members[self.endpoints.index(url)]

    def stop(self, wipe: bool = False) -> None:
        for member in self.members:
            member.daemon.stop(signal.SIGKILL)
            if wipe:
                shutil.rmtree(member.host.folder / "data")

    @contextlib.contextmanager
    def unplugged(self, member: Member) -> Iterator[None]:
        """The member falls silent to everybody, and its connections stay open."""
        self._router.ip(f"link set {member.host.name} nomaster")
        self._settle(self.others(member))
        yield
        self._router.ip(f"link set {member.host.name} master br2")
        self._settle(self.members)

    @contextlib.contextmanager
    def in_minority(self, member: Member) -> Iterator[None]:
        """Clients reach the member, and the other members do not."""
        routes = [f"blackhole {other.host.address[4]}" for other in self.others(member)]
        member.host.ip(*(f"route add {route}" for route in routes))
        self._settle(self.others(member))
        yield
        member.host.ip(*(f"route del {route}" for route in routes))
        self._settle(self.members)

    def ask(self, method: str, **body: object) -> Any:
        return self.healthy[0].ask(method, body)

    def put(self, key: str, value: str | bytes, lease: str = "0") -> int:
        """Returns the revision."""
        reply = self.ask("kv/put", key=_encoded(key), value=_encoded(value), lease=lease)
        return int(reply["header"]["revision"])

    def get(self, key: str) -> str | None:
        pairs = self.ask("kv/range", key=_encoded(key)).get("kvs")
        return base64.b64decode(pairs[0].get("value", "")).decode() if pairs else None

    def delete(self, key: str) -> None:
        self.ask("kv/deleterange", key=_encoded(key))

    def grant(self, seconds: int) -> str:
        return str(self.ask("lease/grant", TTL=seconds)["ID"])

    def revoke(self, lease: str) -> None:
        self.ask("lease/revoke", ID=lease)

    def compact(self) -> None:
        self.ask("kv/compaction", revision=self.put("/compacted", "here"), physical=True)
