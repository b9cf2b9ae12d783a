"""`make demo-pair`: two balancers under keepalived, whose master is cut under load.

It runs twice, without `sync` and with it. Exits with 1 if a connection breaks with it.
"""

import signal
import sys

from demo import say, step
from lab import ECHO_PORT, SERVICE, CommandFailed, Lab, Pool, service, unavailable, wait_for
from lab.peers import KEY, METRICS_PORT
from lab.vrrp import cut, put_services_on_link, start_keepalived, wait_for_master

CONNECTIONS = 100  # before the changes, and as many after them


def start_pair(lab: Lab, with_sync: bool) -> None:
    sync = {"sync": {"peers": [b.address[4] for b in lab.balancers], "key": KEY}}
    put_services_on_link(lab)
    for backend in lab.backends:
        backend.start_echo()
    for balancer in lab.balancers:
        balancer.start([service("web", ECHO_PORT, lab.backends[:3], forward="l2")],
                       metrics=f"127.0.0.1:{METRICS_PORT}", **(sync if with_sync else {}))
    start_keepalived(lab.balancer)
    wait_for_master(lab.balancer)
    say("lb1 is the master, and lb2 stands by.")


def change_backends(lab: Lab, with_sync: bool) -> None:
    for balancer in lab.balancers[:1 if with_sync else 2]:
        for verb, backend in (("add", lab.backends[3]), ("drain", lab.backends[0])):
            say(f"{balancer.name}$ ringlb backend {verb} web {backend.address[4]}")
            balancer.ringlb("backend", verb, "web", backend.address[4])


def count_broken(lab: Lab, with_sync: bool) -> int:
    master, standby = lab.balancers
    start_pair(lab, with_sync)
    keepalived = start_keepalived(standby)
    with Pool(lab.client, SERVICE[4]) as pool:
        pool.open(CONNECTIONS)
        say(f"{CONNECTIONS} connections are open.")
        change_backends(lab, with_sync)
        pool.open(CONNECTIONS)
        say(f"{CONNECTIONS} more are open, and all of them keep sending.")
        with pool.chatting(pool.connections, pause=0.05):
            keepalived.wait_for_log("Entering BACKUP")
            if with_sync:
                wait_for(standby.is_in_sync, "lb2 to catch up")
            cut(lab, master)
            say("lb1's cable is pulled.")
            wait_for_master(standby)
            say("lb2 is the master.")
        return len(pool.check())


def run(with_sync: bool) -> int:
    step("With sync" if with_sync else "Without sync")
    with Lab(balancers=2, backends=4) as lab:
        try:
            return count_broken(lab, with_sync)
        except (CommandFailed, OSError) as error:
            logs = (f"--- {title}\n{log}" for title, log in lab.logs().items())
            sys.exit("\n".join([f"demo: {error}", *logs]))


def main() -> int:
    if reason := unavailable():
        sys.exit(f"demo: {reason}")
    print("\nA client, a router, two balancers with keepalived and four servers, in network"
          "\nnamespaces of their own. keepalived reads docs/keepalived.conf.")
    without, with_sync = run(False), run(True)
    print(f"\nWithout sync: {without:3} of {2 * CONNECTIONS} connections broke."
          f"\nWith sync:    {with_sync:3} of {2 * CONNECTIONS} connections broke.")
    return 1 if with_sync else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
