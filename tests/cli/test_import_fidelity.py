"""An import does what keepalived and IPVS would, or says where it differs."""

import re
import shutil
import subprocess

import pytest

from imports import real_server, virtual_server

TCP = "TCP_CHECK {\n%s\n}"
HTTP = "HTTP_GET {\nurl {\npath /up\n%s\n}\n}"
PLAIN = virtual_server(real_server())


def seconds(duration):
    number, unit = re.fullmatch(r"(\d+)(\w+)", duration).groups()
    return int(number) * {"ms": 0.001, "s": 1, "m": 60}[unit]


def checked(checker):
    """The checker starts on line 6."""
    return virtual_server(real_server(checker))


def nat(*servers, head="192.0.2.10 80"):
    return virtual_server("".join(servers), head).replace("DR", "NAT")


def grouped(entry):
    return f"virtual_server_group g {{\n192.0.2.10 80\n{entry}\n}}\n" + virtual_server(
        real_server(), "group g"
    )


# A file with a line that keepalived ignores, that line, and the same file without it.
IGNORED = {
    "nb_get_retry outside http": (checked(TCP % "nb_get_retry 9"), 7, checked(TCP % "")),
    "method in lower case": (PLAIN.replace("DR", "dr"), 3, PLAIN.replace("lb_kind DR", "")),
    "scheduler in capitals": (PLAIN.replace("o sh", "o SH"), 2, PLAIN.replace("lb_algo sh", "")),
    "unknown protocol": (PLAIN.replace("TCP", "HTTP"), 4, PLAIN.replace("protocol TCP", "")),
    "keyword in capitals": (checked("Weight 7"), 6, PLAIN),
    "checker in lower case": (checked("tcp_check"), 6, PLAIN),
    "lb_kind in a server": (checked("lb_kind TUN"), 6, PLAIN),
    "flag with an underscore": (virtual_server("sh_port\n" + real_server()), 5, PLAIN),
    "negative weight": (checked("weight -2"), 6, PLAIN),
    "http without a url": (checked("HTTP_GET {\nretry 2\n}"), 6, PLAIN),
    "url without a path": (checked("HTTP_GET {\nurl {\nstatus_code 200\n}\n}"), 7, PLAIN),
    "group entry with host bits": (grouped("192.0.2.65/28 80"), 3, grouped("")),
    "group entry that is a name": (grouped("www 80"), 3, grouped("")),
    "server that is a name": (virtual_server(real_server("", "db") + real_server()), 5, PLAIN),
    "server of another family": (virtual_server(real_server("", "fd::1") + real_server()), 5, PLAIN),
    "persistence of 0": (virtual_server("persistence_timeout 0\n" + real_server()), 5, PLAIN),
    "gue without a port": (PLAIN.replace("DR", "TUN type gue"), 3, PLAIN.replace("DR", "TUN")),
}


@pytest.mark.parametrize("name", IGNORED)
def test_what_keepalived_ignores_has_no_effect_and_a_note(convert, name):
    text, line, without = IGNORED[name]
    result = convert("keepalived", text)
    assert line in result.lines("left_out")
    assert result.services == convert("keepalived", without).services


@pytest.mark.skipif(not shutil.which("keepalived"), reason="needs keepalived")
@pytest.mark.parametrize("name", ["nothing", *IGNORED])
def test_keepalived_itself_complains_of_those_lines(tmp_path, name):
    path = tmp_path / "keepalived.conf"
    path.write_text(IGNORED[name][0] if name in IGNORED else checked(TCP % "retry 2"))
    path.chmod(0o644)
    done = subprocess.run(["keepalived", "-t", "-f", path], capture_output=True, check=False)
    assert (b"Line " in done.stderr) == (name in IGNORED), done.stderr


@pytest.mark.parametrize(
    "text, line, words, expected",
    [
        (checked("weight 4\u3000"), 6, "read as 4", checked("weight 4")),
        (checked(TCP % "delay_loop 8s"), 7, "becomes 8s", checked(TCP % "delay_loop 8")),
        (virtual_server(real_server(), "192.0.2.10 80 dev eth1"), 1, "after the port", PLAIN),
        (checked("@^east weight 2"), 6, "--config-id", checked("weight 2")),
        (virtual_server(real_server("", "127.0.0.1") + real_server()), 5, "another host", PLAIN),
        (virtual_server(real_server("", "192.0.2.10") + real_server()), 5, "another host", PLAIN),
        (checked("UDP_CHECK {\nrequire_reply\n}"), 7, "silence", checked("UDP_CHECK {\n}")),
        (checked(TCP % "connect_port 99\nconnect_ip 10.7.7.7"), 8, "another host", checked(TCP % "")),
        (checked(HTTP % "regex ok|fine"), 9, "plain text", checked(HTTP % "")),
        (checked(HTTP % "regex down\nregex_no_match"), 9, "plain text", checked(HTTP % "")),
        ("global_defs {\nlvs_sync_daemon eth1 VI_1\n}\n" + PLAIN, 2, "`sync`", PLAIN),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_line_is_read_on_with_a_note(convert, text, line, words, expected):
    result = convert("keepalived", text)
    assert words in result.said(line)
    assert result.services == convert("keepalived", expected).services


@pytest.mark.parametrize(
    "checker, expected",
    [
        (TCP % "delay_loop 20\nretry 4", 20 + 4 * 1),
        (TCP % "delay_loop 2\nretry 3\ndelay_before_retry 10", 2 + 3 * 10),
        (TCP % "delay_loop 7\nretry 0", 7),
        ("HTTP_GET {\nurl {\npath /\n}\nnb_get_retry 2\n}", 60 + 2 * 3),
        ("DNS_CHECK {\ndelay_loop 5\n}", 5 + 3 * 5),
    ],
)
def test_dead_server_is_found_as_soon_as_by_keepalived(convert, checker, expected):
    health = convert("keepalived", checked(checker)).services[0]["health"]
    assert seconds(health["interval"]) * health.get("fall", 3) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    "body, expected",
    [
        (TCP % "connect_ip 10.0.2.21\nconnect_port 81", {"port": 81}),
        (TCP % "connect_ip 192.0.2.10\nfwmark 3", {"via": "forward"}),
        (TCP % "" + "\ninhibit_on_failure", {"on_down": "keep"}),
        (HTTP % 'regex "all is well"', {"expect": "all is well"}),
    ],
)
def test_check_carries_over_without_a_note(convert, body, expected):
    result = convert("keepalived", checked(body))
    assert expected.items() <= result.services[0]["health"].items() and not result.notes


def test_smtp_check_waits_for_the_greeting(convert):
    health = convert("keepalived", checked("SMTP_CHECK {\n}")).services[0]["health"]
    assert (health["type"], health["expect"]) == ("tcp", "220")


@pytest.mark.parametrize(
    "head, lines, persistence, prefix",
    [
        ("192.0.2.10 0", "", "6m", None),
        ("192.0.2.10 80", "persistence_timeout", "6m", None),
        ("192.0.2.10 80", "persistence_granularity 255.255.240.0", "6m", {"ipv4": 20, "ipv6": 128}),
        ("fd::a 80", "persistence_timeout 90\npersistence_granularity 56", "90s", {"ipv4": 32, "ipv6": 56}),
        ("192.0.2.10 80", "persistence_timeout 2000000", "7d", None),
    ],
)
def test_persistence_carries_over(convert, head, lines, persistence, prefix):
    service = convert("keepalived", virtual_server(lines, head)).services[0]
    assert (service["persistence"], service.get("persistence_prefix")) == (persistence, prefix)


def test_sorry_server_becomes_a_backup(convert):
    result = convert("keepalived", nat("sorry_server 10.0.2.9 8000\n", real_server(TCP % "")))
    backup = {"address": "10.0.2.9", "port": 8000, "backup": True}
    assert result.services[0]["backends"] == ["10.0.2.21", backup]
    assert "must pass the service's check" in result.said(5)


@pytest.mark.parametrize("setting, port", [("", None), ("connect_port 8080", 8080)])
def test_nat_servers_keep_their_ports_and_are_checked_where_keepalived_would(convert, setting, port):
    servers = [real_server(TCP % setting, port=number) for number in (8080, 8081, 80)]
    result = convert("keepalived", nat(*servers))
    service = result.services[0]
    assert service["forward"] == "nat" and not result.notes
    assert service["backends"] == ["10.0.2.21:8080", "10.0.2.21:8081", "10.0.2.21"]
    assert service["health"].get("port") == port


def test_nat_changes_no_port_of_a_service_that_takes_all(convert):
    result = convert("keepalived", nat(real_server(TCP % "", port=22), head="192.0.2.10 0"))
    assert result.services[0]["backends"] == ["10.0.2.21"] and "port 22" in result.said(5)
    assert result.services[0]["health"]["port"] == 22


RULES = """\
-A -t 192.0.2.10:443 -s mh -b mh-fallback,mh-port -p 120 -M 255.255.255.0
-a -t 192.0.2.10:443 -r 10.0.2.21:8443 -m -w 2
-A -u [2001:db8::53]:53 -s sh
-a -u [2001:db8::53]:53 -r [2001:db8:2::31]:53 -g -w 0
-A -t 192.0.2.11:22 -s sh
-a -t 192.0.2.11:22 -r 10.0.2.22:22 -i -w 5 --tun-type gue --tun-port 6081
"""
LISTING = """\
IP Virtual Server version 1.2.1 (size=4096)
Prot LocalAddress:Port Scheduler Flags
  -> RemoteAddress:Port           Forward TunnelInfo    Weight ActiveConn InActConn
TCP  192.0.2.10:443 mh (mh-fallback,mh-port) persistent 120 mask 255.255.255.0
  -> 10.0.2.21:8443               Masq    n/a           2      31         7
UDP  [2001:db8::53]:53 sh
  -> [2001:db8:2::31]:53          Route   n/a           0      0          0
TCP  192.0.2.11:22 sh
  -> 10.0.2.22:22                 Tunnel  gue:6081:-c   5      1          0
FWM  4 IPv6 rr
"""


def test_listing_gives_what_its_rules_give(convert):
    result = convert("ipvs", LISTING)
    assert result.services == convert("ipvs", RULES).services
    assert result.services == convert("ipvs", LISTING.replace(" ", "\xa0")).services
    assert result.services[0]["persistence_prefix"]["ipv4"] == 24
    assert [note["line"] for note in result.notes] == [10]


def test_plain_listing_says_that_it_hides_the_tunnels_type(convert):
    result = convert("ipvs", re.sub("TunnelInfo|n/a|gue:6081:-c", "", LISTING))
    assert result.services[:2] == convert("ipvs", RULES).services[:2]
    assert result.services[2]["forward"] == "ipip" and "tunnel's type" in result.said(9)


def test_listing_of_counters_is_refused(ringlb):
    text = "Prot LocalAddress:Port  Conns  InPkts\nTCP  192.0.2.10:80  5  50\n"
    assert "ipvsadm -Sn" in ringlb("import", "ipvs", "-", stdin=text, status=1).stderr


def test_ports_may_have_names(convert):
    named = RULES.replace(":443", ":https").replace("]:53", "]:domain").replace(":22", ":ssh")
    assert convert("ipvs", named).services == convert("ipvs", RULES).services


def farm(services, servers, options):
    return "".join(
        f"-A -t 192.0.2.1:{n + 1} -s sh\n"
        + "".join(f"-a -t 192.0.2.1:{n + 1} -r 10.0.0.{m + 1} {options}\n" for m in range(servers))
        for n in range(services)
    )


def test_repeated_notes_are_folded(ringlb):
    report = ringlb.json("import", "ipvs", "-", stdin=farm(1001, 100, "-x 50"))
    assert len(report["notes"]) == 20 and report["config"].count("- name:") == 1001
    assert sum(1 + note["folded"] for note in report["notes"]) == 100_100


def test_result_too_large_for_the_kernel_gets_smaller_tables(ringlb):
    done = ringlb("import", "ipvs", "-", stdin=farm(2800, 100, ""))
    assert "table_size" in done.stderr
    assert ringlb.json("check", "-c", "-", stdin=done.stdout)["backends"] == 280_000
