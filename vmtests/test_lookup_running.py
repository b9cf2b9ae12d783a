"""`lookup --running` against a daemon and real connections."""

import json

from lab import ECHO_PORT, SERVICE, Pool, ask_tcp, service


def test_running_lookup_follows_records_and_drains(echo_lab):
    lab, balancer = echo_lab, echo_lab.balancer
    balancer.start([service("echo", ECHO_PORT, lab.backends, tracking="always")])
    addresses = {backend.name: backend.address[4] for backend in lab.backends}

    def look_up(port, *flags):
        return balancer.ringlb("lookup", "echo", f"--client={lab.client.address[4]}:{port}", *flags)

    with Pool(lab.client, SERVICE[4]) as pool:
        (held,) = pool.open(1)
        drained = addresses[held.backend]
        balancer.ringlb("backend", "drain", "echo", drained)
        answer = json.loads(look_up(held.port, "--running", "--json").stdout)
        assert (answer["backends"], answer["by"]) == ([drained], "record")
        assert answer["new_backend"] in set(addresses.values()) - {drained}
        assert "by its record; a new connection goes to" in look_up(held.port, "--running").stdout
    for port in range(20000, 20012):
        (named,) = json.loads(look_up(port, "--running", "--json").stdout)["backends"]
        assert addresses[ask_tcp(lab.client, SERVICE[4], source_port=port)] == named != drained

    assert "--running" in look_up(1, "-c", balancer.config_path).stderr
    balancer.daemon.stop()
    assert not look_up(1, "-c", balancer.config_path).stderr
