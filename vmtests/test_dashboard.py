"""Each query of the shipped Grafana dashboard, against a real Prometheus that scrapes the demo."""

import json
import re
import shutil
import urllib.parse
from pathlib import Path

import pytest

from lab import SERVICE, HttpLoad, http_get, service, wait_for

DASHBOARD = json.loads((Path(__file__).parents[1] / "docs/grafana.json").read_text())
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"] if "targets" in panel}
# As Grafana fills them in when "All" is chosen.
VARIABLES = {"$instance": ".*", "$service": ".*", "$__rate_interval": "10s"}

pytestmark = pytest.mark.skipif(not shutil.which("prometheus"), reason="needs Prometheus")


def test_every_query_has_an_answer(make_lab):
    lab = make_lab(backends=3)
    balancer = lab.balancer
    for backend in lab.backends:
        backend.attach_agent()
    for backend in lab.backends[:2]:
        backend.start_http()
    balancer.start([service("web", 80, lab.backends, health={"interval": "200ms"})],
                   metrics="127.0.0.1:9465", max_flows=4096)
    settings = {"global": {"scrape_interval": "300ms"}, "scrape_configs": [
        {"job_name": "ringlb", "static_configs": [{"targets": ["127.0.0.1:9465"]}]}]}
    balancer.spawn(
        "prometheus", "--config.file", balancer.write("prometheus.yaml", json.dumps(settings)),
        "--storage.tsdb.path", balancer.folder / "tsdb", "--web.listen-address=127.0.0.1:9090",
    ).wait_for_log("ready to receive", timeout=60)

    def ask(text):
        for name, value in VARIABLES.items():
            text = text.replace(name, value)
        path = "/api/v1/query?query=" + urllib.parse.quote(text)
        return json.loads(http_get(balancer, "127.0.0.1", 9090, path))["data"]["result"]

    def values(title):
        return sorted(float(series["value"][1]) for series in ask(PANELS[title]["targets"][0]["expr"]))

    with HttpLoad(lab.client, SERVICE[4]):
        wait_for(lambda: sum(values("Packets by service")) > 0, "traffic in two scrapes", 60)
    for title, panel in PANELS.items():
        for target in panel["targets"]:
            answer = ask(target["expr"])
            labels = set(re.findall(r"{{(\w+)}}", target["legendFormat"]))
            assert answer and all(labels <= set(series["metric"]) for series in answer), title
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert [series["metric"][label] for series in ask(selector)], label
    assert values("Balancers ready") == values("Backends down") == [1]
    assert values("Share of new flows") == pytest.approx([0, 0.5, 0.5], abs=0.02)
