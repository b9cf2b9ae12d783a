"""Real keepalived on the lab's balancers, with the file that is shipped for a pair."""

import signal
from pathlib import Path

from .addresses import NEAR_SUBNET, SERVICE, SERVICE_PREFIX
from .host import Daemon
from .network import Lab
from .polling import wait_for
from .roles import Balancer

SHIPPED = Path(__file__).parents[2] / "docs/keepalived.conf"


def put_services_on_link(lab: Lab) -> None:
    """The router then asks who has a service address, and no balancer has one yet."""
    lab.router.ip(*(f"route replace {prefix} dev br{NEAR_SUBNET}" for prefix in SERVICE_PREFIX.values()))
    for balancer in lab.balancers:
        balancer.ip("address flush dev eth0 deprecated")


def start_keepalived(balancer: Balancer, use_vmac: bool = False) -> Daemon:
    text = SHIPPED.read_text().replace("#use_vmac", "use_vmac" if use_vmac else "#use_vmac")
    run = balancer.folder / f"keepalived-{len(balancer.daemons)}"
    return balancer.spawn("keepalived", "--dont-fork", "--vrrp", "--log-console", "--no-syslog",
                          "--use-file", balancer.write("keepalived.conf", text),
                          "--pid", f"{run}.pid", "--vrrp_pid", f"{run}-vrrp.pid")


def is_master(balancer: Balancer) -> bool:
    return f" {SERVICE[4]}/" in balancer.run("ip", "-brief", "-4", "address").stdout


def wait_for_master(balancer: Balancer) -> None:
    wait_for(lambda: is_master(balancer), f"{balancer.name} to become the master", timeout=30)


def cut(lab: Lab, balancer: Balancer) -> None:
    """Pulls its cable, and then its plug."""
    lab.router.ip(f"link set {balancer.name} down")
    balancer.daemon.stop(signal.SIGKILL)
