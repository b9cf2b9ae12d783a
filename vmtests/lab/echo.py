"""`echo.py NAME PORT...`: an echo server for TCP and UDP, in both families.

A connection first gets NAME and a newline, then all that it sends. The answer to a datagram is
NAME, a newline and the datagram, from the address that it was sent to.
"""

import selectors
import socket
import sys

SO_RCVBUFFORCE = 33


def bound(kind: int, port: int) -> socket.socket:
    server = socket.socket(socket.AF_INET6, kind)
    server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    server.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
    server.bind(("::", port))
    return server


def answer_datagram(server: socket.socket, greeting: bytes) -> None:
    data, [(level, kind, info)], _, client = server.recvmsg(65535, 64)
    any_interface = info[:16] + bytes(4)
    server.sendmsg([greeting, data], [(level, kind, any_interface)], 0, client)


def echo(selector: selectors.BaseSelector, connection: socket.socket) -> None:
    try:
        if data := connection.recv(65536):
            connection.sendall(data)
            return
    except OSError:
        pass
    selector.unregister(connection)
    connection.close()


def accept(selector: selectors.BaseSelector, listener: socket.socket, greeting: bytes) -> None:
    connection, _ = listener.accept()
    selector.register(connection, selectors.EVENT_READ, (echo, selector, connection))
    connection.sendall(greeting)


def serve(greeting: bytes, ports: list[int]) -> None:
    selector = selectors.DefaultSelector()
    for port in ports:
        datagrams = bound(socket.SOCK_DGRAM, port)
        datagrams.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 22)  # a whole pool's probes
        datagrams.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        selector.register(datagrams, selectors.EVENT_READ, (answer_datagram, datagrams, greeting))
        listener = bound(socket.SOCK_STREAM, port)
        listener.listen(4096)
        selector.register(listener, selectors.EVENT_READ, (accept, selector, listener, greeting))
    while True:
        for key, _ in selector.select():
            handler, *arguments = key.data
            try:
                handler(*arguments)
            except OSError as error:
                print(error, file=sys.stderr)


if __name__ == "__main__":
    serve(sys.argv[1].encode() + b"\n", [int(port) for port in sys.argv[2:]])
