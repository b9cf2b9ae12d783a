"""The lab itself: other tests trust it to notice a broken connection and to leave nothing."""

import subprocess
import sys
from pathlib import Path

from lab import FAMILIES, SERVICE, Pool, ask_udp, echo_bulk, http_get, wait_for


def test_servers_name_their_backend_and_the_pool_notices_breaks(make_lab):
    lab = make_lab(balancers=0, backends=2)
    for backend in lab.backends:
        backend.start_http()
        backend.start_echo()
    lab.route_services(lab.backends[:1])
    for family in FAMILIES:
        for ask in (http_get, ask_udp, echo_bulk):
            assert ask(lab.client, SERVICE[family]) == "web1"

    with Pool(lab.client, SERVICE[4]) as pool:
        moved = pool.open(5) + pool.open(5, SERVICE[6])
        silenced = pool.open(5, lab.backends[0].address[4])
        pool.open(5, lab.backends[1].address[6])
        assert pool.check() == []
        lab.route_services(lab.backends[1:])
        assert pool.check() == moved
        lab.backends[0].power_off()
        assert pool.check(silenced, timeout=0.2) == moved + silenced
        assert pool.spread() == {"web2": 5}


def test_nothing_is_left_when_the_owner_is_killed(make_lab):
    script = """from lab import Lab
lab = Lab(balancers=0, backends=1)
print(lab.folder, lab.backends[0].start_http().process.pid, flush=True)
input()"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=Path(__file__).parent, text=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE) as owner:
        folder, server = owner.stdout.readline().split()
        namespace = Path(f"/proc/{server}/ns/net")
        assert namespace.exists() and Path(folder).exists()
        owner.kill()
    wait_for(lambda: not namespace.exists() and not Path(folder).exists(), "the lab to vanish")
