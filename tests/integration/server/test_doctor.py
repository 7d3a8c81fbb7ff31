"""`syspool doctor` names each kind of fault, and blames nothing else."""

import asyncio
import os

import pytest

from syspool._doctor_installation import examine_installation
from syspool._doctor_settings import examine_settings
from tests.support.control_plane import TOKEN, playbook
from tests.support.recording_site import RecordingSite, Reply

RESIDENTS = ("system/outbox_publisher", "system/projector")


@pytest.fixture
async def doctor(server, nats_url, settings, monkeypatch, tmp_path):
    """Gives the warnings and errors for a well installation, after changes to its environment."""
    for name in [n for n in os.environ if n.startswith(("NOETL_", "NATS_", "SYSPOOL_", "OTEL_"))]:
        monkeypatch.delenv(name)
    well = {
        "XDG_STATE_HOME": str(tmp_path),
        "NOETL_SERVER_URL": server.url,
        "NOETL_INTERNAL_API_TOKEN": TOKEN,
        "NOETL_KEYCHAIN_ENV_VARS": "NOETL_INTERNAL_API_TOKEN",
        "NATS_URL": nats_url,
        "SYSPOOL_DATABASE_URL": settings.database_url,
    }
    for path in RESIDENTS:
        await server.post("catalog/register", content=playbook(path))
    await worker(server, "system", *RESIDENTS)
    await worker(server, "shared")

    async def doctor(policy=None, bootstrap=None, **changes):
        def examine():
            return [*examine_settings(None, policy, bootstrap), *examine_installation()]

        with monkeypatch.context() as patch:
            for name, value in (well | changes).items():
                patch.setenv(name, value)
            findings = await asyncio.to_thread(examine)
        assert "5ECRET" not in str(findings)
        return [f"{f.level} {f.check}: {f.message}" for f in findings if f.level[0] in "we"]

    assert await doctor() == []
    return doctor


async def worker(server, pool, *residents):
    held = [{"path": path, "version": 1, "resident": True} for path in residents]
    await server.post(
        "worker/pool/register", name=pool, labels={"pool": pool}, meta={"playbooks": held}
    )


def assert_begin(findings, *beginnings):
    assert len(findings) == len(beginnings), findings
    assert all(map(str.startswith, findings, beginnings)), findings


async def test_faults_in_the_settings(doctor, nats_server, migrated_database_url, tmp_path):
    policy, broken = tmp_path / "policy.yml", tmp_path / "broken.yml"
    policy.write_text("{version: 1, namespaces: {a: {secrets: {K: {env: A_KEY, url: true}}}}}")
    broken.write_text("version: 1\nnamespace: 5\n")
    wrong_login = f"nats://somebody:5ECRET@{nats_server.url.rpartition('@')[2]}"
    settings = "error worker settings: "
    for changes, *expected in [
        ({"NOETL_INTERNAL_API_TOKEN": "5ECRET"}, "error token: the server answered 403"),
        ({"NOETL_KEYCHAIN_ENV_VARS": "HOME"}, settings + "NOETL_KEYCHAIN_ENV_VARS does not list"),
        (
            {"NOETL_KEYCHAIN_ENV_VARS": "NOETL_INTERNAL_API_TOKEN, TYPO"},
            settings + "NOETL_KEYCHAIN_ENV_VARS lists TYPO",
        ),
        ({"WORKER_MAX_CONCURRENT": "many"}, settings + "WORKER_MAX_CONCURRENT"),
        (
            {"NATS_FILTER_SUBJECT": "noetl.commands.>"},
            settings + "NATS_FILTER_SUBJECT is noetl.commands.>",
            "error nats: the consumer noetl_worker_pool_system takes noetl.commands.system.>",
        ),
        (
            {"NATS_CONSUMER": "mine"},
            "warning worker settings: NATS_CONSUMER is mine",
            "warning nats: the consumer mine does not exist",
        ),
        ({"NATS_STREAM": "OTHER"}, "error nats: there is no stream OTHER"),
        ({"NATS_URL": wrong_login}, "error nats: cannot connect to NATS_URL: nats: 'Authorization"),
        (
            {"SYSPOOL_DATABASE_URL": migrated_database_url + "x"},
            "error postgres: SYSPOOL_DATABASE_URL: dat",
        ),
        ({"SYSPOOL_DATABASE_URL": "mysql://a:5ECRET@b"}, "error postgres: SYSPOOL_DATABASE_URL"),
        ({"SYSPOOL_PROJECTOR_SHARDS": "0"}, "error server settings: SYSPOOL_PROJECTOR_SHARDS"),
        ({"OTEL_TRACES_EXPORTER": "zipkin"}, "error tracing: OTEL_TRACES_EXPORTER"),
        ({"policy": policy}, "error policy file: it takes a secret from A_KEY"),
        ({"policy": broken, "NATS_URL": ""}, f"error policy file: {broken}:2:"),
        ({"bootstrap": broken}, f"error bootstrap file: {broken}:"),
    ]:
        assert_begin(await doctor(**changes), *expected)


async def test_work_that_is_not_getting_done(doctor, server):
    await server.post("catalog/register", content=playbook(RESIDENTS[1], "changed"))
    await worker(server, "system", RESIDENTS[1])
    await worker(server, "gpu")
    await server.post("worker/pool/deregister", name="shared")
    await server.post("catalog/register", content=playbook())
    await server.post("execute", path="shop/hello")
    await server.post("internal/events/project", events=[{"event_id": "x"}], set_aside=True)
    await server.sql.execute(
        """update noetl.outbox set created_at = now() - interval '1 hour';
           insert into noetl.outbox (event_id, payload, status) values (1, '{}', 'PARKED')"""
    )
    assert_begin(
        await doctor(),
        "error pool shared: no worker is online, and commands: 1 waiting",
        "warning pool gpu: it has workers, but the server lacks it",
        "error residents: no worker runs system/outbox_publisher",
        "warning residents: system: not on version 2 of system/projector",
        "error outbox: 2 pending, the first for 60 min",
        "warning outbox: 1 parked",
        "warning projection: some events could not be stored",
    )


async def test_services_that_are_away_or_are_something_else(doctor, nats_server):
    with RecordingSite() as site:
        site.routes["/api/internal/outbox/pending-count"] = Reply(b'{"pending": 0}')
        site.routes["/api/status"] = Reply(status=404)
        assert await doctor(NOETL_SERVER_URL=site.url) == []  # as NoETL's server answers
        site.routes["/api/health"] = Reply(status=404)
        assert_begin(await doctor(NOETL_SERVER_URL=site.url), "error server: the server answered")
    nats_server.kill()
    assert_begin(await doctor(), "error nats: cannot connect", "error server: it cannot use NATS")
