"""Each alert rule fires on its fault, and none on a sound balancer."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

RULES = Path(__file__).resolve().parents[2] / "docs/alerts.yaml"
SOUND = {"up": "1+0", "ringlb_interfaces": "1+0", "ringlb_service_active_backends": "2+0",
         "ringlb_backend_up": "1+0", "ringlb_backend_draining": "0+0",
         "ringlb_service_drops_total": "0+5", "ringlb_service_packets_total": "0+1000",
         "ringlb_flows": "80+0", "ringlb_max_flows": "100+0",
         "ringlb_last_reload_successful": "1+0", "ringlb_etcd_connected": "1+0",
         "ringlb_interface_up": "1+0", "ringlb_service_healthy_backends": "2+0",
         "ringlb_flow_table_overloaded": "0+0", "ringlb_backend_nat_ports": "100+0",
         "ringlb_backend_nat_ports_used": "70+0", 'ringlb_drops_total,reason="denied"': "0+9",
         "ringlb_sync_peer_connected": "1+0", "ringlb_sync_peer_in_sync": "1+0",
         "ringlb_sync_peer_differs": "0+0"}
CASES = [
    (None, {}),
    (None, {"ringlb_backend_up": "0+0", "ringlb_backend_draining": "1+0"}),
    (None, {"ringlb_service_drops_total": "0+0", "ringlb_service_packets_total": "0+0"}),
    ("RinglbDaemonDown", {"up": "0+0"}),
    ("RinglbNotAttached", {"ringlb_interfaces": "0+0"}),
    ("RinglbServiceDown", {"ringlb_service_active_backends": "0+0"}),
    ("RinglbBackendDown", {"ringlb_backend_up": "0+0"}),
    ("RinglbDropping", {"ringlb_service_drops_total": "0+20"}),
    ("RinglbFlowTableFilling", {"ringlb_flows": "95+0"}),
    ("RinglbReloadFailed", {"ringlb_last_reload_successful": "0+0"}),
    ("RinglbEtcdUnreachable", {"ringlb_etcd_connected": "0+0"}),
    ("RinglbLinkDown", {"ringlb_interface_up": "0+0"}),
    ("RinglbNoHealthyBackend", {"ringlb_service_healthy_backends": "0+0"}),
    ("RinglbFlowTableOverloaded", {"ringlb_flow_table_overloaded": "1+0"}),
    ("RinglbNatPortsRunningOut", {"ringlb_backend_nat_ports_used": "90+0"}),
    ("RinglbNatRefusing", {'ringlb_drops_total,reason="nat_no_port"': "0+1"}),
    ("RinglbPeerDown", {"ringlb_sync_peer_connected": "0+0", "ringlb_sync_peer_in_sync": "0+0"}),
    ("RinglbPeerBehind", {"ringlb_sync_peer_in_sync": "0+0"}),
    ("RinglbPeerDiffers", {"ringlb_sync_peer_differs": "1+0"}),
]


def series(name):
    """`name` may have labels after a comma."""
    metric, _, labels = name.partition(",")
    return f'{metric}{{job="ringlb",{labels}}}'


def promtool_case(alert, changes):
    firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
    return {"interval": "1m",
            "input_series": [{"series": series(name), "values": f"{values}x20"}
                             for name, values in {**SOUND, **changes}.items()],
            "promql_expr_test": [{"expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
                                  "eval_time": "15m", "exp_samples": firing}]}


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
def test_each_rule_fires_on_its_fault_alone(tmp_path):
    assert set(re.findall(r"alert: (\w+)", RULES.read_text())) == {a for a, _ in CASES if a}
    shutil.copy(RULES, tmp_path)
    (tmp_path / "cases.yaml").write_text(json.dumps(
        {"rule_files": [RULES.name], "tests": [promtool_case(*case) for case in CASES]}))
    subprocess.run(["promtool", "test", "rules", "cases.yaml"], cwd=tmp_path, check=True)
