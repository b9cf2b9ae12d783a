"""What balancers and backends run."""

import contextlib
import http.client
import json
import shutil
import signal
import socket
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .addresses import ECHO_PORT, HTTP_PORT, SERVICE, TUNNEL_SOURCES
from .host import CommandFailed, Daemon, Host
from .polling import wait_for

NGINX = """daemon off;
master_process off;
pid {folder}/nginx-{port}.pid;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    client_body_temp_path {folder}/nginx;
    proxy_temp_path {folder}/nginx;
    fastcgi_temp_path {folder}/nginx;
    uwsgi_temp_path {folder}/nginx;
    scgi_temp_path {folder}/nginx;
    server {{
        listen {port} backlog=4096;
        listen [::]:{port} backlog=4096;
        keepalive_requests 1000000;
        location / {{ return 200 "{name}\\n"; }}
        {extra}
    }}
}}
"""


def service(name: str, port: object, backends: Iterable[Host], family: int = 4,
            **keys: object) -> dict[str, Any]:
    """A service on both service addresses, which reaches its backends over `family`."""
    return {"name": name, "address": list(SERVICE.values()), "port": port,
            "backends": [backend.address[family] for backend in backends], **keys}


class Balancer(Host):
    daemon: Daemon  # the latest `ringlb run`

    @property
    def config_path(self) -> Path:
        return self.folder / "ringlb.yaml"

    def configure(self, services: list[dict[str, Any]], **keys: object) -> None:
        """Writes the file, and applies nothing."""
        config = {"interfaces": ["eth0"], "services": services, **keys}
        self.config_path.write_text(json.dumps(config, indent=2))

    def start(self, services: list[dict[str, Any]] | None = None, **keys: object) -> Daemon:
        """Returns once `status` answers. Without `services`, the file stays as it is."""
        if services is not None:
            self.configure(services, **keys)
        self.daemon = self.spawn(self.program, "run", "-c", self.config_path)
        self.wait_until_ready(self.daemon)
        return self.daemon

    def forget_everything(self) -> None:
        """As a reboot does: no daemon, no program and no runtime state are left."""
        if self.daemon.running():
            self.daemon.stop(signal.SIGKILL)
        self.ringlb("detach", "eth0")
        for folder in (self.pin_dir, self.run_dir):
            shutil.rmtree(folder, ignore_errors=True)

    def http_status(self, path: str, port: int) -> int:
        """Of a request to the `metrics` address, which is on 127.0.0.1."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, 10)) as connection:
            with self.network():
                connection.request("GET", path)
            return connection.getresponse().status

    def wait_until_ready(self, daemon: Daemon) -> None:
        def answers() -> bool:
            daemon.expect_running()
            try:
                self.connect().close()
            except (FileNotFoundError, ConnectionRefusedError):
                return False
            return self.ringlb("status", check=False).returncode == 0

        wait_for(answers, f"the daemon on {self.name}", timeout=60)

    def connect(self) -> socket.socket:
        """To the daemon's control socket."""
        with contextlib.ExitStack() as on_failure:
            control = on_failure.enter_context(socket.socket(socket.AF_UNIX))
            control.connect(str(self.run_dir / "control"))
            control.settimeout(60)
            on_failure.pop_all()
        return control

    def ask(self, command: str, **fields: object) -> Any:
        """One request on the control socket, for where starting `ringlb` would take too long."""
        with self.connect() as control, control.makefile() as reader:
            control.sendall(json.dumps({"command": command, **fields}).encode() + b"\n")
            reply = json.loads(reader.readline())
        if "error" in reply:
            raise CommandFailed(f"{self.name}: {command}: {reply['error']}")
        return reply

    def status(self) -> Any:
        return self.ringlb_json("status")

    def watched_slots(self) -> int:
        """Of the service that has the most."""
        return max(int(s["watched_slots"]) for s in self.ask("status")["services"])

    def is_in_sync(self) -> bool:
        """With all of its peers."""
        return all(peer["in_sync"] for peer in self.ask("status")["sync"]["peers"])

    def backends(self, service_name: str) -> dict[str, Any]:
        """A service's backends in `status`, by address."""
        (found,) = (s for s in self.status()["services"] if s["name"] == service_name)
        return {backend["address"]: backend for backend in found["backends"]}


class Backend(Host):
    """Holds both service addresses on lo. Its servers answer with its name."""

    def attach_agent(self, *more: object) -> None:
        self.ringlb("agent", "attach", "eth0", *(f"--address={a}" for a in SERVICE.values()),
                    *(f"--from={prefix}" for prefix in TUNNEL_SOURCES), *more)

    def start_http(self, port: int = HTTP_PORT, extra: str = "") -> Daemon:
        """nginx; `extra` goes into its server block."""
        text = NGINX.format(folder=self.folder, port=port, name=self.name, extra=extra)
        daemon = self.spawn("nginx", "-e", "stderr", "-c", self.write(f"nginx-{port}.conf", text))
        self.wait_for_port(daemon, port)
        return daemon

    def listen(self, port: int) -> socket.socket:
        """Passes some thousands of TCP checks in both families, until it is closed."""
        with self.network():
            return socket.create_server(("::", port), family=socket.AF_INET6, backlog=4096,
                                        dualstack_ipv6=True)

    def start_echo(self, port: int = ECHO_PORT, *more_ports: int) -> Daemon:
        """TCP and UDP; see echo.py."""
        daemon = self.spawn(sys.executable, "-IS", Path(__file__).with_name("echo.py"), self.name,
                            *more_ports, port)
        self.wait_for_port(daemon, port)
        return daemon
