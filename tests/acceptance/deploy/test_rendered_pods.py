"""The chart's pods as processes, scaled by hand as KEDA would from its triggers' own reads."""

import pytest

from tests.support.certificates import Authority
from tests.support.chart import SERVER, SYSTEM_POOL
from tests.support.cluster import Database
from tests.support.installation import Installation
from tests.support.relays import postgres_tls
from tests.support.waiting import wait_until

BOOTSTRAP = """
initialisers:
  - {name: seed, playbook: system/bootstrap/template_seed, flag: v1, params: {config_file: s.json}}
"""
ADD_ROW = """
    insert into noetl.outbox (execution_id, event_id, subject, payload, status, locked_at)
    values ($1::bigint, 1, 'noetl.events.shop.default.1.0',
            jsonb_build_object('execution_id', $1::bigint, 'event_id', 1), $2, now())
"""
UNPROJECTED = """
    select array_agg(execution_id) from noetl.outbox
    where (execution_id, event_id) not in (select execution_id, event_id from noetl.event)
"""


@pytest.fixture
def installed(tmp_path, postgres, installed_database_url):
    authority = Authority(tmp_path)
    values = {
        "policy": {"content": "version: 1\n"},
        "bootstrap": {"files": {"bootstrap.yml": BOOTSTRAP, "s.json": '{"a": {"b": 1}}'}},
    }
    with postgres_tls(postgres.port, authority) as port:
        url = installed_database_url.replace(f":{postgres.port}/", f":{port}/")
        with Installation(tmp_path, authority, url, **values).running() as installation:
            yield installation


def test_the_pool_scales_from_zero_and_back(installed, installed_database_url):
    database, keda = Database(installed_database_url), installed.keda
    installed.spawn(SERVER).wait_ready()
    wait_until(lambda: installed.request("GET", "/api/ready").json()["broker"], "the streams")
    assert keda.active() == {}  # and both can be read, though no worker has ever run

    database.execute(ADD_ROW, 1, "PARKED")
    database.execute(ADD_ROW, 2, "IN_FLIGHT")
    database.execute("update noetl.outbox set locked_at = now() + interval '1 hour'")
    assert keda.active() == {}
    database.execute("update noetl.outbox set locked_at = now() - interval '1 hour'")
    assert keda.active() == {"outbox": 1}
    database.execute(ADD_ROW, 3, "PENDING")
    assert keda.active() == {"outbox": 2}

    hook = installed.spawn("syspool-wake")
    assert hook.wait() == 0
    assert keda.active()["commands"] == 1

    worker = installed.spawn(SYSTEM_POOL)
    worker.wait_ready()
    status = "/api/bootstrap/status"
    wait_until(lambda: installed.request("GET", status).json()["state"] == "converged", "the seed")
    wait_until(lambda: not keda.active(), "the pool to be idle")
    wait_until(lambda: database.fetchval(UNPROJECTED) == [1], "all but the parked row to be events")
    assert [row[0] for row in database.fetch("select status from noetl.execution")] == ["COMPLETED"]

    worker.stop()
    assert worker.wait() == 0
    assert not worker.records("drain_cut_short")
    assert keda.active() == {}
    assert not [file for pod in installed.pods for file in (pod.root / "tmp").iterdir()]
