"""What tenants may register, see and start, and how they share a pool."""

import json

import pytest

from syspool_protocol import module_trial
from syspool_server import quotas
from tests.support.control_plane import playbook
from tests.support.tenants import override, refusal_of


def with_metadata(path: str, extra: str, greeting: str = "hello") -> str:
    return playbook(path, greeting).replace("name: hello,", f"name: hello, {extra},")


def overridable(path: str = "system/greet") -> str:
    return with_metadata(path, "overridable: true")


async def what_runs(caller, path: str = "system/greet") -> tuple[str, str]:
    """The path and the pool."""
    started = await caller.post("execute", path=path)
    execution = await caller.get(f"executions/{started['execution_id']}")
    query = "select pool from noetl.command where execution_id = $1"
    return execution["path"], await caller.sql.fetchval(query, int(started["execution_id"]))


async def test_a_tenant_registers_only_under_its_own_name(server, tenants):
    acme = await tenants.create("acme")
    tricks = [
        "globex/x",
        "system/x",
        "acme",
        "acme2/x",
        "ACME/x",
        "\N{CYRILLIC SMALL LETTER A}cme/x",
        "/acme/x",
        "acme//x",
        "acme/../system/x",
        "acme/./x",
        "acme/x/",
        "acme/%2e%2e/system/x",
        "acme/\N{FULLWIDTH FULL STOP}\N{FULLWIDTH FULL STOP}/x",
        "acme\N{DIVISION SLASH}x",
        "acme/System/auth",
        "acme/\N{CYRILLIC SMALL LETTER DZE}ystem/auth",
        "acme/system/Auth",
        "acme/x\N{ZERO WIDTH SPACE}",
    ]
    for path in tricks:
        reply = await acme.try_post("catalog/register", content=playbook(json.dumps(path)))
        assert reply.status_code in (403, 422), path
    await acme.post("catalog/register", content=playbook("acme/Reports/daily-1.2"))
    registered = await server.sql.fetch("select path from noetl.catalog where path !~ '^system/'")
    assert [row["path"] for row in registered] == ["acme/Reports/daily-1.2"]


async def test_nothing_is_compiled_for_a_caller_who_may_not_register(tenants):
    admin, viewer = await tenants.create("acme"), await tenants.create("acme", roles=["viewer"])
    for faulty, asked in ((override("acme/x", "result ="), " on acme/x"), ("a: [", "")):
        refused = await viewer.try_post("catalog/register", content=faulty)
        assert refusal_of(refused).startswith(f"catalog.register{asked} is refused")
        assert "error:" in refusal_of(await admin.try_post("catalog/register", content=faulty), 422)


async def test_a_tenants_playbook_is_compiled_under_limits(server, tenants, monkeypatch):
    acme = await tenants.create("acme")
    monkeypatch.setattr(module_trial, "CPU_SECONDS", 0.001)
    costly = override("acme/x", "x = 1\n" * 500)
    refused = await acme.try_post("catalog/register", content=costly)
    assert "takes more than the limit of 0.001 s" in refusal_of(refused, 422)
    await server.post("catalog/register", content=costly)


async def test_a_tenants_versions_have_a_quota_that_removal_frees(server, tenants, monkeypatch):
    acme = await tenants.create("acme")
    monkeypatch.setattr(
        quotas, "VERSIONS_OF_A_TENANT", quotas.VERSIONS_OF_A_TENANT._replace(most=3)
    )
    for path, greeting in (("acme/ran", "a"), ("acme/idle", "a"), ("acme/idle", "b")):
        await acme.post("catalog/register", content=playbook(path, greeting))
    ran = (await acme.post("execute", path="acme/ran"))["execution_id"]

    async def status_of_registering(path):
        return (await acme.try_post("catalog/register", content=playbook(path))).status_code

    assert await status_of_registering("acme/more") == 413
    assert "3 versions" in refusal_of(
        await acme.try_post("catalog/rollback", path="acme/idle"), 413
    )
    for path in ("acme/ran", "acme/idle"):
        await acme.post("catalog/remove", path=path)
    assert [await status_of_registering(f"acme/{name}") for name in "abc"] == [200, 200, 413]
    assert (await acme.http.get(f"/api/executions/{ran}/module")).content.startswith(b"\0asm")

    await server.post("catalog/register", content=playbook("acme/by_the_operator"))
    assert await status_of_registering("acme/a") == 200  # unchanged, so it takes no room


async def test_a_tenant_sees_only_its_own_entries_and_executions(server, tenants):
    acme, globex = await tenants.create("acme"), await tenants.create("globex")
    entry = await globex.post("catalog/register", content=playbook("globex/secret"))
    theirs = (await globex.post("execute", path="globex/secret"))["execution_id"]
    await acme.post("catalog/register", content=playbook("acme/own"))
    own = (await server.post("execute", path="acme/own"))["execution_id"]

    assert [each["path"] for each in (await acme.post("catalog/list"))["entries"]] == ["acme/own"]
    assert [each["execution_id"] for each in (await acme.get("executions"))["executions"]] == [own]
    assert (await acme.get("executions", tenant="globex"))["executions"] == []
    assert len((await server.get("executions"))["executions"]) == 2
    for route in ("catalog/resource", "execute"):
        for named in ({"path": "globex/secret"}, {"catalog_id": entry["catalog_id"]}):
            assert (await acme.try_post(route, **named)).status_code == 404
    assert (await acme.try_post("catalog/remove", path="globex/secret")).status_code == 404
    assert (await acme.try_post("catalog/resource", path="system/auth")).status_code == 404
    assert (await acme.try_post(f"executions/{theirs}/cancel")).status_code == 404
    child = await acme.try_post("execute", path="acme/own", parent_execution_id=theirs)
    assert child.status_code == 404
    for part in ("", "/status", "/events", "/log", "/payload", "/module"):
        assert (await acme.http.get(f"/api/executions/{theirs}{part}")).status_code == 404
        assert (await acme.http.get(f"/api/executions/{own}{part}")).status_code == 200


async def test_an_override_runs_for_its_tenant_alone_until_it_is_removed(server, tenants):
    acme, globex = await tenants.create("acme"), await tenants.create("globex")
    await server.post("catalog/register", content=overridable())
    assert await what_runs(acme) == ("system/greet", "system")

    await acme.post("catalog/register", content=playbook("acme/system/greet"))
    assert await what_runs(acme) == ("acme/system/greet", "system")
    assert await what_runs(globex) == await what_runs(server) == ("system/greet", "system")

    named = with_metadata("acme/system/polite", "overrides: system/greet")
    [warning] = (await acme.post("catalog/register", content=named))["warnings"]
    assert "acme/system/greet overrides system/greet too" in warning
    assert await what_runs(acme) == ("acme/system/polite", "system")

    await acme.post("catalog/remove", path="acme/system/polite")
    assert await what_runs(acme) == ("acme/system/greet", "system")
    await acme.post("catalog/remove", path="acme/system/greet")
    assert await what_runs(acme) == ("system/greet", "system")

    again = await acme.post("catalog/register", content=playbook("acme/system/greet"))
    assert (again["version"], again["changed"]) == (2, True)


async def test_a_system_playbook_that_is_not_overridable_is_out_of_reach(server, tenants):
    acme = await tenants.create("acme")
    first = await server.post("catalog/register", content=overridable())
    await acme.post("catalog/register", content=playbook("acme/system/greet"))
    pinned = await acme.try_post("execute", path="system/greet", version=1)
    assert pinned.status_code == 403
    await server.post("catalog/register", content=playbook("system/greet"))

    assert (await acme.try_post("execute", path="system/greet")).status_code == 403
    assert (await acme.try_post("execute", catalog_id=first["catalog_id"])).status_code == 404
    assert await what_runs(acme, "acme/system/greet") == ("acme/system/greet", "shared")
    for content in (
        playbook("acme/system/greet", "again"),
        with_metadata("acme/other", "overrides: system/greet"),
        with_metadata("acme/system/own", "overridable: true"),
    ):
        refused = await acme.try_post("catalog/register", content=content)
        assert (refused.status_code, "overridable" in refused.text) == (403, True)


@pytest.mark.parametrize(
    ("caller", "path", "expected"),
    [
        ("acme/job", "system/greet", "acme/system/greet"),
        ("acme/system/greet", "system/greet", "system/greet"),
        ("acme/job", "system/inner", 409),
        ("system/greet", "system/inner", "system/inner"),
    ],
)
async def test_a_call_between_playbooks_meets_the_same_rules(server, caller, path, expected):
    await server.post("tokens", tenant="acme")
    for content in (overridable(), playbook("system/inner"), playbook("acme/system/greet")):
        await server.post("catalog/register", content=content)
    reply = await server.try_post("internal/catalog/call", path=path, caller=caller, tenant="acme")
    assert reply.json().get("path", reply.status_code) == expected


async def test_a_call_by_id_does_not_tell_what_another_tenant_has(server):
    entry = await server.post("catalog/register", content=playbook("globex/secret"))
    for tenant, status in (("acme", 404), ("globex", 200), (None, 200)):
        call = {"catalog_id": entry["catalog_id"], "caller": f"{tenant}/job", "tenant": tenant}
        reply = await server.try_post("internal/catalog/call", **call)
        assert (reply.status_code, "globex/secret" in reply.text) == (status, status == 200)


async def test_a_full_share_defers_its_own_commands_and_no_others(server, broker):
    for tenant in ("acme", "globex"):
        await server.post("tokens", tenant=tenant)
        await server.post("catalog/register", content=playbook(f"{tenant}/job"))
    await server.post("catalog/register", content=playbook("ops/job"))
    notifications = await broker.subscribe("noetl.commands.shared.>")
    await broker.flush()

    async def next_claim():
        event_id = json.loads((await notifications.next_msg(60)).data)["event_id"]
        route = f"commands/{event_id}/claim"
        return (await server.try_post(route, worker_id="w", concurrency={"tenants": 2})).json()

    started, claims = [], []
    for path in ["acme/job"] * 5 + ["globex/job"] + ["ops/job"] * 3:
        started.append((await server.post("execute", path=path))["execution_id"])
        claims.append(await next_claim())
    verdicts = [claim.get("status") or claim["detail"]["code"] for claim in claims]
    assert verdicts == ["ok"] * 2 + ["deferred"] * 3 + ["ok"] * 4
    assert (claims[0]["tenant"], claims[-1]["tenant"]) == ("acme", None)

    ending = {"step": "playbook", "name": "command.completed", "worker_id": "w"}
    await server.post("events", execution_id=started[0], **ending)
    assert str((await next_claim())["execution_id"]) == started[2]

    # No report tells of this room, and the command that was next has gone as well.
    for cancelled in (started[3], started[1]):
        await server.post(f"executions/{cancelled}/cancel")
    assert str((await next_claim())["execution_id"]) == started[4]
