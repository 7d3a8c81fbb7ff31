"""Each alert fires for its own fault and for no other, as Prometheus itself evaluates them.

`tests/acceptance/observability` holds the rules to the metrics that really exist.
"""

import re
import shutil
import subprocess
import sysconfig

import pytest
import yaml

from tests.support.alert_rules import MANUAL, RULE_FILE, RULES

PROMTOOL = shutil.which("promtool") or shutil.which("promtool", path=sysconfig.get_path("scripts"))

COMMANDS = 'syspool_worker_execution_seconds_count{kind="command", outcome="%s"}'
REQUESTS = 'syspool_server_request_seconds_count{status="%s"}'
DEPENDENCY = 'syspool_server_dependency_up{dependency="nats"}'
# In promtool's notation, a value a minute: `a+bx30` begins at a and grows by b. A busy installation
# has some failures, short backlogs and tenants that are denied things.
HEALTHY = {
    DEPENDENCY: "1+0x30",
    REQUESTS % 200: "0+1000x30",
    REQUESTS % 503: "0+10x30",
    "syspool_outbox_oldest_seconds": "20+0x30",
    "syspool_outbox_parked_rows": "0+0x30",
    'syspool_projection_oldest_seconds{shard="0"}': "20+0x30",
    "syspool_server_events_set_aside_total": "3+0x30",
    'syspool_commands_oldest_seconds{pool="system"}': "20+0x30",
    "syspool_server_claims_lapsed_total": "0+0x24 4+0x5",
    'syspool_worker_check_failing{check="broker"}': "0+0x28 1 1",
    'syspool_worker_check_failing{check="policy"}': "0+0x30",
    'syspool_worker_resident_failures{path="system/projector"}': "0+0x28 2 2",
    COMMANDS % "completed": "0+100x30",
    COMMANDS % "failed": "0+20x30",
    'syspool_worker_denials_total{owner="system"}': "0+0x30",
    'syspool_worker_denials_total{owner="tenant"}': "0+50x30",
}
FAULTS = {
    "SyspoolServerDown": {DEPENDENCY: "1+0x10"},
    "SyspoolDependencyDown": {DEPENDENCY: "1+0x25 0+0x5"},
    "SyspoolServerErrors": {REQUESTS % 503: "0+100x30"},
    "SyspoolOutboxStalled": {"syspool_outbox_oldest_seconds": "0+60x30"},
    "SyspoolOutboxRowsParked": {"syspool_outbox_parked_rows": "1+0x30"},
    "SyspoolProjectionLagging": {'syspool_projection_oldest_seconds{shard="1"}': "0+60x30"},
    "SyspoolEventsSetAside": {"syspool_server_events_set_aside_total": "0+0x20 1+0x10"},
    "SyspoolCommandsWaiting": {'syspool_commands_oldest_seconds{pool="shared"}': "0+60x30"},
    "SyspoolClaimsLapsing": {"syspool_server_claims_lapsed_total": "0+1x30"},
    "SyspoolWorkerNotReady": {'syspool_worker_check_failing{check="broker"}': "1+0x30"},
    "SyspoolPolicyRefused": {'syspool_worker_check_failing{check="policy"}': "1+0x30"},
    "SyspoolResidentFailing": {'syspool_worker_resident_failures{path="a/b"}': "0+15x30"},
    "SyspoolCommandsFailing": {COMMANDS % "failed": "0+150x30"},
    "SyspoolSystemPlaybookDenied": {'syspool_worker_denials_total{owner="system"}': "0+0x25 1+0x5"},
}
FEW_COMMANDS = {COMMANDS % "completed": "0+0x30", COMMANDS % "failed": "0+0.5x30"}


def scenario(changes, *alerts):
    series = [{"series": name, "values": values} for name, values in (HEALTHY | changes).items()]
    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "30m",
        "exp_samples": [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts],
    }
    return {"interval": "1m", "input_series": series, "promql_expr_test": [firing]}


@pytest.mark.skipif(not PROMTOOL, reason="needs Prometheus's promtool")
def test_each_alert_fires_for_its_fault_alone(tmp_path):
    scenarios = [scenario({}), scenario(FEW_COMMANDS), *(scenario(FAULTS[a], a) for a in RULES)]
    suite = tmp_path / "suite.yml"
    suite.write_text(yaml.safe_dump({"rule_files": [str(RULE_FILE)], "tests": scenarios}))
    for arguments in (["check", "rules", RULE_FILE], ["test", "rules", suite]):
        ended = subprocess.run([PROMTOOL, *arguments], capture_output=True, text=True)
        assert ended.returncode == 0, ended.stdout + ended.stderr


def test_the_manual_explains_every_alert_and_no_other():
    assert re.findall(r"^### (Syspool\w+)$", MANUAL, re.M) == list(RULES)
