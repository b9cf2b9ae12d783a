"""`doctor` on what lies around a balancer: far hops, its folders, other balancers, the firewall."""

import signal

import pytest

from doctor_checks import ROOMY, faults, findings, named, names_and_mends
from lab import ECHO_PORT, FAMILIES, SERVICE, service, wait_for
from lab.addresses import FAR_SUBNET

FLOATING = {4: "10.0.2.200", 6: "2001:db8:2::200"}


@pytest.fixture
def site(make_lab):
    lab = make_lab(backends=1, mtu=ROOMY)
    lab.serve_echo()
    return lab


def echo(lab, **keys):
    return [service("echo", ECHO_PORT, lab.backends, **keys)]


def of(check, found):
    return [f for f in found if f["check"] == check]


def test_a_direct_check_under_direct_return(site):
    site.balancer.start(echo(site, health={"type": "tcp"}))
    (found,) = faults(site.balancer, "--no-probe")
    assert named([found]) == [("warning", "check", "echo")] and "via: forward" in found["fix"]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_narrow_hop_further_on(make_lab, family):
    lab = make_lab(backends=0, mtu=ROOMY)
    far = lab.add_backend(FAR_SUBNET)
    lab.serve_echo()
    lab.balancer.configure(echo(lab, family=family))
    words = ["-c", lab.balancer.config_path]
    assert of("mtu", faults(lab.balancer, *words)) == []

    # A switch's port says nothing, and a router does.
    lab.router.ip("link set br3 mtu 1601", "link set br3 mtu 1600", "link set web1 mtu 1460")
    (silent,) = of("mtu", faults(lab.balancer, *words))
    assert named([silent]) == [("error", "mtu", far.address[family])]
    assert "`mtu: 1460`" in silent["fix"]
    lab.router.ip("link set br3 mtu 1444")
    (told,) = of("mtu", faults(lab.balancer, *words))
    assert named([told]) == [("warning", "mtu", far.address[family])]
    assert "`mtu: 1444`" in told["fix"]


def test_damaged_files_and_missing_pins(site):
    balancer = site.balancer
    daemon = balancer.start(echo(site))
    balancer.ringlb("backend", "weight", "echo", site.backends[0].address[4], 2)
    daemon.stop(signal.SIGKILL)
    overrides = balancer.run_dir / "overrides.json"
    overrides.write_text(overrides.read_text()[:20])
    (balancer.pin_dir / "flows").unlink()
    assert named(faults(balancer, "--no-probe", "-c", balancer.config_path)) == [
        ("warning", "daemon", ""), ("warning", "files", str(overrides)),
        ("warning", "pins", str(balancer.pin_dir))]
    balancer.start()
    names_and_mends(balancer, [("warning", "files", f"{overrides}.damaged")], "--no-probe")


def test_a_full_run_folder(site):
    balancer = site.balancer
    folder = balancer.run_dir
    balancer.limit_run_dir()
    balancer.start(echo(site))
    balancer.run("sh", "-c", f"cat /dev/zero > {folder}/filler", check=False)
    assert named(faults(balancer, "--no-probe")) == [("warning", "files", str(folder))]


def test_a_rule_on_the_incoming_interface(site):
    site.balancer.ip("rule add iif eth0 table 100")
    site.balancer.start(echo(site))
    assert named(faults(site.balancer, "--no-probe")) == [("warning", "rule", "eth0")]


def test_a_host_with_nothing_but_a_service_address(site):
    site.balancer.start(echo(site, address=site.balancer.address[4]))
    assert named(faults(site.balancer, "--no-probe")) == [
        ("warning", "source", site.balancer.address[4])]


def test_a_source_that_is_a_service_address(site):
    site.balancer.start(echo(site), source=SERVICE[4])
    assert named(faults(site.balancer, "--no-probe")) == [("warning", "source", SERVICE[4])]


def test_the_agent_must_admit_all_of_a_source_prefix(site):
    (backend,) = site.backends
    site.balancer.configure(echo(site, address=SERVICE[4]), source="10.7.0.0/24")
    backend.attach_agent("--from=10.7.0.0/25")
    (found,) = names_and_mends(backend, [("error", "tunnel", SERVICE[4])],
                               "--backend", "-c", site.balancer.config_path)
    assert "--from 10.7.0.0/24" in found["fix"]
    assert faults(backend, "--backend", "--from", "10.7.0.0/24") == []
    assert faults(backend, "--backend", "--from", "10.7.0.0/23") != []


def test_a_service_address_on_the_interface_fails_no_probe(site):
    balancer = site.balancer
    balancer.ip(f"address add {SERVICE[6]}/64 dev eth0 nodad",
                f"route add {site.backends[0].address[6]} dev eth0 src {SERVICE[6]}")
    balancer.start([*echo(site, family=6, address=SERVICE[4]),
                    service("other", ECHO_PORT, site.backends, 6, address=SERVICE[6])])
    assert faults(balancer) == faults(balancer, "--service", "echo") == []


@pytest.mark.parametrize("family", FAMILIES)
def test_a_standby_is_not_told_to_take_the_masters_address(site, family):
    standby, master, address = site.balancer, site.add_host("other", 12), FLOATING[family]
    standby.start(echo(site, address=address))
    master.ip(f"address add {address} dev eth0")
    (found,) = of("address", findings(standby, "--no-probe"))
    assert found["level"] == "note" and "standby" in found["message"] and not found["fix"]

    master.ip(f"address flush dev eth0 to {address}")
    standby.ip(f"neighbour flush to {address}")
    site.backends[0].ip(f"address add {address} dev eth0")
    (found,) = of("address", findings(standby, "--no-probe"))
    assert found["level"] == "error" and site.backends[0].address[4] in found["message"]


def test_an_address_that_vrrp_has_given_to_nobody_is_left_to_it(site):
    balancer = site.balancer
    balancer.configure(echo(site, address=FLOATING[4]))
    conf = balancer.write("keepalived.conf", f"""vrrp_instance a {{
        interface eth0
        virtual_router_id 7
        advert_int 100
        virtual_ipaddress {{
            {FLOATING[4]}
        }}
    }}""")
    keepalived = balancer.spawn("keepalived", "-nPl", "-f", conf, "-p", balancer.folder / "pid",
                                "-r", balancer.folder / "vrrp.pid")
    keepalived.wait_for_log("BACKUP")
    (found,) = of("address", faults(balancer, "--no-probe", "-c", balancer.config_path))
    assert "address add" not in found["fix"] and "keepalived" in found["fix"]


def test_firewall_rules_that_name_a_service_address(site):
    balancer = site.balancer
    balancer.start(echo(site))

    def with_rules(*lines):
        named_set = f"set guarded {{ type ipv6_addr; elements = {{ ::5, {SERVICE[6]} }}; }}"
        balancer.run("nft", "-f", "-", stdin="\n".join([
            "flush ruleset", "table inet filter {", *[named_set] * any("@" in x for x in lines),
            "chain input { type filter hook input priority 0;", *lines, "}", "}", ""]))
        note, *warnings = sorted(of("firewall", findings(balancer, "--no-probe")),
                                 key=lambda finding: finding["level"])
        assert "does not see balanced packets" in note["message"]
        return sorted(finding["subject"] for finding in warnings)

    assert with_rules("ip daddr 192.0.2.100 drop", "ip saddr 192.0.2.0/24 accept",
                      f'tcp dport 22 accept comment "not {SERVICE[4]} at all"') == []
    assert with_rules(f"ip daddr {SERVICE[4]} tcp dport 7 drop") == [SERVICE[4]]
    assert with_rules("ip daddr { 10.9.9.9, 192.0.2.0/28 } drop",
                      "ip6 daddr @guarded drop") == list(SERVICE.values())


def test_peers_that_are_missing_or_differ(make_lab):
    lab = make_lab(balancers=2, backends=1, mtu=ROOMY)
    first, second = lab.balancers
    sync = {"peers": [b.address[4] for b in lab.balancers], "key": "a long enough secret"}

    def peers():
        return of("peer", findings(first, "--no-probe"))

    def peers_at(*levels):
        found = peers()
        return found if tuple(f["level"] for f in found) == levels else None

    def await_levels(*levels):
        return wait_for(lambda: peers_at(*levels), f"doctor to report {levels}")

    first.configure(echo(lab), sync={"peers": ["10.0.2.91", "10.0.2.92"], "key_file": "/nowhere"})
    assert named(of("peer", faults(first, "--no-probe", "-c", first.config_path))) == [
        ("warning", "peer", ""), ("error", "peer", "")]
    first.start(echo(lab), sync=sync)
    (missing,) = peers()
    assert named([missing]) == [("warning", "peer", second.address[4])]
    second.start(echo(lab), sync=sync)
    assert "lag" in await_levels("ok")[0]["message"]
    second.configure(echo(lab), sync=sync, hash_key="another")
    second.ringlb("reload")
    assert "hash_key" in await_levels("ok", "warning")[1]["message"]
