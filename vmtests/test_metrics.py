"""The daemon's metrics, as promtool and a real Prometheus read them."""

import json
import re
import shutil
import socket
import urllib.parse
from pathlib import Path

import pytest

from lab import ECHO_PORT, SERVICE, ask_udp, http_get, service, wait_for

ALERTS = Path(__file__).parents[1] / "docs/alerts.yaml"
ODD_NAME = 'é "x" \\n {y}'

pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus")


@pytest.fixture
def site(make_lab):
    lab = make_lab(backends=2)
    lab.serve_echo()
    check = {"type": "tcp", "interval": "50ms", "fall": 1, "rise": 1}
    lab.services = [service("echo", ECHO_PORT, lab.backends, protocol="udp", health=check),
                    service(ODD_NAME, 11, [], protocol="udp")]
    lab.balancer.start(lab.services, metrics="127.0.0.1:9465")
    wait_for(lambda: all(b["slots"] for b in lab.balancer.backends("echo").values()), "backends")
    return lab


def get(site, path="/metrics", port=9465, address="127.0.0.1"):
    return http_get(site.balancer, address, port, path) + "\n"


def samples(site):
    rows = (line.rpartition(" ") for line in get(site).splitlines() if line[0] != "#")
    return {name.removeprefix("ringlb_"): float(value) for name, _, value in rows}


def test_the_numbers_are_those_of_the_traffic(site):
    answers = [ask_udp(site.client, SERVICE[4], source_port=5000 + n) for n in range(40)]
    with site.client.socket(4, socket.SOCK_DGRAM) as sender:
        sender.sendto(b"", (SERVICE[4], 11))
    wait_for(lambda: samples(site)['drops_total{reason="no_backend"}'] == 1, "the drop")
    wait_for(lambda: samples(site)["flows"] == 40, "the count of flows")
    found = samples(site)
    for backend in site.backends:
        labels = f'{{service="echo",backend="{backend.address[4]}"}}'
        assert found["backend_packets_total" + labels] == answers.count(backend.name)
        assert found["backend_bytes_total" + labels] == answers.count(backend.name) * 29
        assert found["backend_slots" + labels] in (32768, 32769)
    assert found['packets_total{outcome="forwarded"}'] == 40
    assert found["table_build_seconds_count"] > 0 < found["table_build_seconds_sum"]
    assert found['health_probes_total{result="passed"}'] >= 2
    assert found['interface_info{interface="eth0",mode="native"}'] == 1
    checked = site.balancer.run("promtool", "check", "metrics", stdin=get(site))
    assert checked.stdout + checked.stderr == ""


def test_health_and_reloads_show(site):
    assert get(site, "/healthz") == "ok\n"
    site.balancer.config_path.write_text("services: 7\n")
    assert site.balancer.ringlb("reload", check=False).returncode == 1
    found = samples(site)
    assert (found["reload_failures_total"], found["last_reload_successful"]) == (1, 0)
    site.balancer.configure(site.services, metrics="127.0.0.1:9465")
    site.balancer.ringlb("reload")
    found = samples(site)
    assert (found["reloads_total"], found["last_reload_successful"]) == (2, 1)

    site.backends[0].power_off()
    site.balancer.ringlb("backend", "drain", "echo", "10.0.2.22")
    wait_for(lambda: not samples(site)['backend_up{service="echo",backend="10.0.2.21"}'], "down")
    assert samples(site)['backend_draining{service="echo",backend="10.0.2.22"}'] == 1
    assert samples(site)['service_active_backends{service="echo"}'] == 0
    with pytest.raises(ConnectionError, match="503"):
        get(site, "/healthz")


def test_a_reload_moves_the_listener_or_changes_nothing(site):
    site.balancer.configure(site.services, metrics="10.0.2.250:9465")
    refused = site.balancer.ringlb("reload", check=False)
    assert refused.returncode == 1 and "10.0.2.250:9465" in refused.stderr
    assert samples(site)["reload_failures_total"] == 1
    for address, reached_at in ("0.0.0.0:9465", "10.0.2.11"), ("[::1]:9465", "::1"):
        site.balancer.configure(site.services, metrics=address)
        site.balancer.ringlb("reload")
        assert "ringlb_build_info" in get(site, address=reached_at)
    with pytest.raises(ConnectionRefusedError):
        get(site)


def test_prometheus_scrapes_and_raises_the_alert(site):
    settings = {"global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
                "rule_files": [str(site.balancer.write("alerts.yaml", ALERTS.read_text()))],
                "scrape_configs": [{"job_name": "ringlb",
                                    "static_configs": [{"targets": ["127.0.0.1:9465"]}]}]}
    prometheus = site.balancer.spawn(
        "prometheus", "--config.file", site.balancer.write("prometheus.yaml", json.dumps(settings)),
        "--storage.tsdb.path", site.balancer.folder / "tsdb", "--web.listen-address=127.0.0.1:9090")
    prometheus.wait_for_log("ready to receive", timeout=60)

    def query(text):
        reply = get(site, "/api/v1/query?query=" + urllib.parse.quote(text), 9090)
        return json.loads(reply)["data"]["result"]

    for _ in range(5):
        ask_udp(site.client, SERVICE[4])
    wait_for(lambda: query("sum(ringlb_backend_packets_total) == 5"), "a scrape", timeout=60)
    (alert,) = wait_for(lambda: query("ALERTS"), "an alert")
    assert (alert["metric"]["alertname"], alert["metric"]["service"]) == (
        "RinglbServiceDown", ODD_NAME)


def test_the_rules_and_the_manual_name_the_real_metrics(site):
    site.balancer.configure(site.services, metrics="127.0.0.1:9465", deny=["203.0.113.0/24"],
                            etcd={"endpoints": ["http://127.0.0.1:1"]},
                            sync={"peers": ["10.0.2.11", "10.0.2.12"], "key": "a long secret"})
    site.balancer.ringlb("reload")
    real = set(re.findall(r"^# TYPE (\w+)", get(site), re.MULTILINE))
    assert set(re.findall(r"ringlb_\w+", ALERTS.read_text())) <= real
    manual = "".join(ALERTS.with_name(page).read_text() for page in ("operations.md", "pair.md"))
    assert set(re.findall(r"ringlb_[a-z_]+", manual)) == real
    checked = site.balancer.run("promtool", "check", "metrics", stdin=get(site))
    assert checked.stdout + checked.stderr == ""
