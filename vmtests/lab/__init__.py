"""A closed dual-stack network of namespaces, for the whole-system tests and the demos.

    with Lab(balancers=1, backends=3) as lab:
        for backend in lab.backends:
            backend.attach_agent()
            backend.start_echo()
        lab.balancer.start([service("echo", ECHO_PORT, lab.backends)])
        with Pool(lab.client, SERVICE[4]) as pool:
            pool.open(100)
            lab.balancer.ringlb("backend", "drain", "echo", lab.backends[0].address[4])
            assert pool.check() == []

network.py draws the topology. Whatever exists in both families is a dictionary keyed by 4 and 6.
"""

from .addresses import ECHO_PORT, FAMILIES, HTTP_PORT, SERVICE
from .clients import Connection, DatagramPool, Pool, ask_tcp, ask_udp, echo_bulk, http_get
from .host import RINGLB, CommandFailed, Daemon, Host
from .load import DatagramLoad, HttpLoad
from .network import Lab
from .polling import wait_for
from .roles import Backend, Balancer, service
from .sandbox import unavailable

__all__ = [
    "ECHO_PORT", "FAMILIES", "HTTP_PORT", "RINGLB", "SERVICE",
    "Backend", "Balancer", "CommandFailed", "Connection", "Daemon", "DatagramLoad", "DatagramPool",
    "Host", "HttpLoad", "Lab", "Pool",
    "ask_tcp", "ask_udp", "echo_bulk", "http_get", "service", "unavailable", "wait_for",
]
