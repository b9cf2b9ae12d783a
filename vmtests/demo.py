"""`make demo`: real HTTP through ringlb in a closed lab, by NAT and then by direct return.

Every figure is counted from the answers that the client gets. Exits with 1 if a request fails.
"""

import collections
import signal
import sys

from lab import SERVICE, Backend, CommandFailed, Daemon, HttpLoad, Lab, http_get, unavailable

CLIENT_PORTS = range(20000, 21200)
BAR_WIDTH = 90  # for all the clients
DRAIN = ("--wait", "--quiet", "1s")

NAT_PORT, NAT_CLIENT_PORTS = 8080, range(30000, 30300)

NAT_CONFIG = """\
interfaces: [eth0]
services:
  - name: web
    address: {address}
    port: 80
    forward: fullnat
    health: {{type: http, on_down: keep}}
    backends: [{backends}]
"""
DIRECT_CONFIG = """\
interfaces: [eth0]
services:
  - name: web
    address: {address}
    port: 80
    forward: ipip
    backends: [{backends}]
"""


def step(title: str) -> None:
    print(f"\n{title}", flush=True)


def say(text: str) -> None:
    for line in text.splitlines():
        print(f"   {line}", flush=True)


def command(lab: Lab, *words: str) -> None:
    say("$ ringlb " + " ".join(words))
    lab.balancer.ringlb(*words)


def survey(lab: Lab, address: str = SERVICE[4], ports: range = CLIENT_PORTS) -> list[str]:
    """Asks from the same ports every time, draws the spread, and returns who answered each."""
    answers = [http_get(lab.client, address, source_port=port) for port in ports]
    for name, count in sorted(collections.Counter(answers).items()):
        share = count / len(answers)
        say(f"{name}  {count:4}  {share:4.0%}  {'#' * round(share * BAR_WIDTH)}")
    return answers


def write_config(lab: Lab, config: str) -> None:
    lab.balancer.config_path.write_text(config)
    say("$ cat ringlb.yaml\n" + config)


def say_replies(lab: Lab, before: int) -> int:
    """Returns how many have passed since the start."""
    replies = int(lab.balancer.status()["returned"])
    say(f"{replies - before} packets of the replies passed the balancer.")
    return replies


def start_with_nat(lab: Lab, backends: list[Backend]) -> int:
    step("1. Start with NAT: the servers listen on 8080, and have nothing of ringlb")
    address = lab.balancer.address[4]
    for backend in backends:
        backend.start_http(NAT_PORT)
    write_config(lab, NAT_CONFIG.format(
        address=address, backends=", ".join(f"{b.address[4]}:{NAT_PORT}" for b in backends)))
    say("$ ringlb run -c ringlb.yaml &")
    lab.balancer.start()
    (interface,) = lab.balancer.status()["interfaces"]
    say(f"Forwarding on {interface['name']} with {interface['mode']} XDP.")
    step(f"2. Fetch http://{address}/ from {len(NAT_CLIENT_PORTS)} client ports")
    survey(lab, address, NAT_CLIENT_PORTS)
    return say_replies(lab, 0)


def change_to_direct_return(lab: Lab, backends: list[Backend]) -> None:
    step("3. Change to direct return, the faster way: each server gets the address and the agent")
    for backend in lab.backends:
        backend.attach_agent()
    write_config(lab, DIRECT_CONFIG.format(address=SERVICE[4],
                                           backends=", ".join(b.address[4] for b in backends)))
    command(lab, "reload")


def add_backend(lab: Lab, backend: Backend, before: list[str]) -> None:
    step("5. Add a backend under load, and ask from the same ports again")
    command(lab, "backend", "add", "web", backend.address[4])
    moved = [new for old, new in zip(before, survey(lab)) if new != old]
    to_new = moved.count(backend.name)
    say(f"{to_new} clients moved to {backend.name}, {len(moved) - to_new} moved between the "
        f"others, and {len(before) - len(moved)} stayed.")


def restart_each(lab: Lab, servers: dict[Backend, Daemon], load: HttpLoad) -> None:
    step("6. Restart every server in turn, under load")
    say(f"$ ringlb backend drain web ADDRESS {' '.join(DRAIN)}\n"
        "  (restart nginx)\n$ ringlb backend enable web ADDRESS")
    for backend, server in servers.items():
        lab.balancer.ringlb("backend", "drain", "web", backend.address[4], *DRAIN)
        server.stop()
        load.wait_for_round()
        backend.start_http()
        lab.balancer.ringlb("backend", "enable", "web", backend.address[4])
        say(f"{backend.name} restarted; failed requests so far: {len(load.failures)}")


def kill_daemon(lab: Lab, load: HttpLoad) -> None:
    step("7. Kill the daemon under load, and start it again")
    lab.balancer.daemon.stop(signal.SIGKILL)
    before = load.answers.total()
    load.wait_for_round()
    say(f"{load.answers.total() - before} requests were answered with no daemon running.")
    lab.balancer.start()
    load.wait_for_round()
    say(f"The new daemon took over all {len(lab.balancer.backends('web'))} backends.")


def demonstrate(lab: Lab) -> HttpLoad:
    servers = {backend: backend.start_http() for backend in lab.backends}
    replies = start_with_nat(lab, lab.backends[:2])
    change_to_direct_return(lab, lab.backends[:-1])
    step(f"4. Fetch http://{SERVICE[4]}/ from {len(CLIENT_PORTS)} client ports")
    before = survey(lab)
    say_replies(lab, replies)
    with HttpLoad(lab.client, SERVICE[4]) as load:
        load.wait_for_round()
        add_backend(lab, lab.backends[-1], before)
        restart_each(lab, servers, load)
        kill_daemon(lab, load)
    return load


def main() -> int:
    if reason := unavailable():
        sys.exit(f"demo: {reason}")
    print("\nA client, a router, a balancer and four nginx servers, in network namespaces of their"
          "\nown. The load is 100 keep-alive connections that come and go.")
    with Lab(backends=4) as lab:
        try:
            load = demonstrate(lab)
        except (CommandFailed, OSError) as error:
            logs = (f"--- {title}\n{log}" for title, log in lab.logs().items())
            sys.exit("\n".join([f"demo: {error}", *logs]))
    step(f"The load made {load.answers.total() + len(load.failures)} requests, and "
         f"{len(load.failures)} failed. The namespaces are gone.")
    say("\n".join(load.failures[:10]))
    return 1 if load.failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
