"""Records tests/data/replay/site.pcap.gz: real clients and a real server, in the namespace lab and
with no balancer between them. Run it as root, with the file to write as its argument."""

import contextlib
import gzip
import signal
import socket
import sys
import time
from pathlib import Path

from lab import ECHO_PORT, FAMILIES, SERVICE, Daemon, Host, Lab, ask_udp, http_get

MTU = 9000
HTTP_PORTS = range(80, 86)


def hold_connections(client: Host) -> None:
    """Keep-alive connections that each ask three times, taking turns."""
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(client.socket(4)) for _ in range(30)]
        for connection in connections:
            connection.connect((SERVICE[4], HTTP_PORTS[0]))
        for connection in connections * 3:
            connection.sendall(b"GET / HTTP/1.1\r\nHost: web\r\n\r\n")
            connection.recv(4096)


def talk(client: Host, address: str) -> None:
    for port in [*HTTP_PORTS] * 3:
        http_get(client, address, port)
    for size in (1, 100, 1400, 1500, 3360, 8000, 20000):  # the last takes three fragments
        ask_udp(client, address, payload=bytes(size))
    client.run("busybox", "ping", "-c", 1, address)
    with contextlib.suppress(ConnectionRefusedError):
        http_get(client, address, 22)


def leave_before_the_answer(client: Host, family: int, server: Daemon) -> None:
    """The client then sends an ICMP error that quotes the answer."""
    server.send_signal(signal.SIGSTOP)
    with client.socket(family, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"?", (SERVICE[family], ECHO_PORT))
    server.send_signal(signal.SIGCONT)


def main(out: Path) -> None:
    with Lab(balancers=0, backends=1, mtu=MTU, client_mtu=MTU) as lab:
        (server,) = lab.backends
        lab.route_services([server])
        echo = server.start_echo()
        for port in HTTP_PORTS:
            server.start_http(port)
        path = lab.folder / "site.pcap"
        tcpdump = lab.client.spawn("tcpdump", "-i", "eth0", "-Z", "root", "-B", 32768, "-w", path)
        tcpdump.wait_for_log("listening")
        hold_connections(lab.client)
        for family in FAMILIES:
            talk(lab.client, SERVICE[family])
            leave_before_the_answer(lab.client, family, echo)
        time.sleep(2)  # the kernel hands tcpdump its last block after a second
        tcpdump.stop(signal.SIGINT)
        out.write_bytes(gzip.compress(path.read_bytes(), mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
