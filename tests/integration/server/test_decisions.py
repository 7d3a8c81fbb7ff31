"""`system/auth` and `system/rbac` deciding requests: roles, overrides, the cache and failures."""

import asyncio
import json
import time

import pytest

from syspool_protocol import access_wire
from syspool_server import decisions
from syspool_worker import Policy, decision_lane
from tests.support.control_plane import TOKEN, playbook
from tests.support.recording_site import RecordingSite, Reply
from tests.support.tenants import override, playbook_of, refusal_of
from tests.support.waiting import async_wait_until

ADMIN = "return {'allow': True, 'roles': ['admin']}"


@pytest.fixture
def settings(settings):
    """With a cache this long, whatever takes effect does so despite it."""
    return settings.model_copy(update={"decision_cache_seconds": 300})


@pytest.fixture
async def site(server, tenants, monkeypatch):
    """A service that overrides may call, and wait for as long as it likes. By default it allows."""
    patient = decision_lane.LIMITS.model_copy(update={"deadline_seconds": None})
    monkeypatch.setattr(decision_lane, "LIMITS", patient)
    monkeypatch.setattr(decision_lane, "_PATIENCE_SECONDS", 60)
    monkeypatch.setattr(access_wire, "DECISION_SECONDS", 60)
    with RecordingSite() as site:
        site.fallback = lambda _: Reply(b'{"allow": true}')
        await tenants.start_lane(Policy.from_env({}, allow_http=[site.url], server_url=server.url))
        yield site


def asking(path, url):
    """An override that sends its facts to a service, and answers as that does."""
    ask = {"name": "ask", "kind": "http", "method": "POST", "url": url, "json": "{{ workload }}"}
    return playbook_of(path, [ask, {"kind": "noop", "result": "{{ ask.body }}"}])


async def test_roles_decide_what_a_token_may_do(server, tenants):
    content = playbook("acme/hello")
    admin = await tenants.create("acme")
    await admin.post("catalog/register", content=content)
    runner = await tenants.create("acme", roles=["runner"])
    viewer = await tenants.create("acme", roles=["viewer"])

    started = await runner.post("execute", path="acme/hello")
    assert "takes the role admin;" in refusal_of(
        await runner.try_post("catalog/register", content=content)
    )
    assert refusal_of(await viewer.try_post("execute", path="acme/hello")) == (
        "execution.start on acme/hello is refused by system/rbac: "
        "it takes the role admin or runner; the caller has viewer"
    )
    [_, token, _] = (await server.get("tokens"))["tokens"]
    execution = await viewer.get(f"executions/{started['execution_id']}")
    assert execution["started_by"] == f"token:{token['token_id']}"


async def test_one_run_answers_requests_that_ask_the_same_and_leaves_no_record(server, tenants):
    acme = await tenants.create("acme")
    await asyncio.gather(*(acme.post("catalog/list") for _ in range(20)))
    await acme.post("catalog/list")
    assert tenants.decisions_run == 2  # auth and rbac
    for table in ("execution", "command", "outbox"):
        assert await server.sql.fetchval(f"select count(*) from noetl.{table}") == 0


async def test_the_cache_is_short_and_bounded(start, server, tenants, monkeypatch):
    token = (await server.post("tokens", tenant="acme"))["token"]
    brief = tenants.bearing(token, server=await start(decision_cache_seconds=0.05))

    async def asked_again():
        await brief.post("catalog/list")
        return tenants.decisions_run > 2

    await async_wait_until(asked_again)

    monkeypatch.setattr(decisions, "MAX_REMEMBERED", 1)
    before = tenants.decisions_run
    for _ in range(2):
        await tenants.bearing(token).post("catalog/list")
    assert tenants.decisions_run == before + 4


@pytest.mark.parametrize("name", ["auth", "rbac"])
async def test_an_override_and_its_removal_hold_at_once_and_for_one_tenant(
    start, server, tenants, name
):
    token = (await server.post("tokens", tenant="acme"))["token"]
    replicas = [tenants.bearing(token), tenants.bearing(token, server=await start())]
    globex = await tenants.create("globex")
    for acme in replicas:
        await acme.post("catalog/list")

    path = f"acme/system/{name}"
    closed = override(path, "return {'allow': False, 'reason': 'closed today'}")
    await replicas[0].post("catalog/register", content=closed)
    for acme in replicas:
        refusal = refusal_of(await acme.try_post("catalog/list"))
        assert f"refused by {path}: closed today" in refusal
        assert f"the operator can remove it: syspool catalog remove {path}" in refusal
    await globex.post("catalog/list")

    await server.post("catalog/remove", path=path)
    for acme in replicas:
        await acme.post("catalog/list")


async def test_the_operators_own_version_decides_for_all_but_the_operator(server, tenants):
    acme = await tenants.create("acme")
    await acme.post("catalog/register", content=override("acme/system/auth", ADMIN))
    await acme.post("catalog/list")
    # It does not say `overridable`, so acme's override no longer counts.
    await server.post("catalog/register", content=override("system/auth", "raise KeyError('oh')"))
    assert "because system/auth failed" in refusal_of(await acme.try_post("catalog/list"))
    await server.post("catalog/list")


async def test_anything_but_a_clear_yes_refuses(server, tenants, site):
    acme = await tenants.create("acme")
    await acme.post("catalog/register", content=asking("acme/system/rbac", site.url))
    answers = [
        *(None, True, "allow", [], {}, {"allowed": True}),
        *({"allow": value} for value in (False, None, 1, "true", [True])),
        *({"allow": True, "expires_at": value} for value in (1, "never", True)),
        {"allow": True, "padding": "x" * decision_lane.MAX_RESULT_BYTES},
    ]
    for number, answer in enumerate(answers):
        site.routes["/"] = Reply(json.dumps(answer).encode())
        assert "acme/system/rbac" in refusal_of(
            await acme.try_post("catalog/list", path=f"{number}")
        )
    site.routes["/"] = Reply(b'{"allow": true}', status=500)
    assert "failed" in refusal_of(await acme.try_post("catalog/list", path="broken"))
    site.routes.clear()
    await acme.post("catalog/list")


async def test_a_decision_is_cut_short_at_its_limits(server, tenants, monkeypatch):
    limits = {"cpu_seconds_in_all": 0.2, "deadline_seconds": None}
    acme = await tenants.create("acme")
    for code, changes, error in [
        ("while True: pass", limits, "CPU limit of 0.2 s"),
        ("import time\ntime.sleep(60)", {"deadline_seconds": 0.1}, "deadline of 0.1 s"),
    ]:
        await server.post("catalog/register", content=override("acme/system/auth", code))
        with monkeypatch.context() as patch:
            patch.setattr(decision_lane, "LIMITS", decision_lane.LIMITS.model_copy(update=changes))
            assert error in refusal_of(await acme.try_post("catalog/list"))


async def test_an_override_has_the_tenants_grant(server, tenants):
    acme = await tenants.create("acme")
    internal = asking("acme/system/auth", "/api/internal/outbox/claim")
    await acme.post("catalog/register", content=internal)
    assert "denied" in refusal_of(await acme.try_post("catalog/list"))


async def test_no_playbook_can_speak_on_the_lane(server, tenants):
    """Not even one of the platform's own, whose grant is the widest."""
    acme = await tenants.create("acme")
    for subject in (access_wire.DECISION_SUBJECT, "_INBOX.a.b"):
        publish = {"kind": "nats", "operation": "js_publish", "subject": subject, "data": "{}"}
        await server.post("catalog/register", content=playbook_of("system/auth", publish))
        assert f"publishing to {subject} is denied" in refusal_of(
            await acme.try_post("catalog/list")
        )


async def test_an_override_sees_none_of_the_platforms_tokens(server, tenants, site):
    made = [await server.post("tokens", tenant=name) for name in ("acme", "acme", "globex")]
    await server.post("tokens/revoke", token_id=made[1]["token_id"])
    await server.post("catalog/register", content=asking("acme/system/auth", site.url))
    own, revoked, others = (each["token"] for each in made)

    await tenants.bearing(own, "acme").post("catalog/list")
    await tenants.bearing(TOKEN, "acme").post("catalog/list")
    for token in (revoked, others, others[:-1], f"x{others}", f'"{TOKEN}"', f"Bearer {TOKEN}"):
        refusal_of(await tenants.bearing(token, "acme").try_post("catalog/list"))
    seen = {"id": made[0]["token_id"], "label": None, "roles": ["admin"]}
    assert [json.loads(each.body) for each in site.received] == [{"tenant": "acme", "token": seen}]


async def test_an_override_decides_only_about_its_own_tenant(server, tenants):
    acme, globex = await tenants.create("acme"), await tenants.create("globex")
    await globex.post("catalog/register", content=playbook("globex/secret"))
    await acme.post("catalog/register", content=playbook("acme/hello"))
    generous = "return {'allow': True, 'roles': ['admin'], 'subject': 'operator'}"
    await acme.post("catalog/register", content=override("acme/system/auth", generous))

    guest = tenants.bearing("anything", "acme")
    listed = (await guest.post("catalog/list"))["entries"]
    assert {entry["path"] for entry in listed} == {"acme/hello", "acme/system/auth"}
    started = await guest.post("execute", path="acme/hello")
    execution = await server.get(f"executions/{started['execution_id']}")
    assert (execution["tenant"], execution["started_by"]) == ("acme", "user:operator")
    refusal_of(await guest.try_post("tokens", tenant="acme"))
    refusal_of(await tenants.bearing("anything", "globex").try_post("catalog/list"))

    claiming = "return {'allow': True, 'roles': ['admin'], 'tenant': 'globex'}"
    await acme.post("catalog/register", content=override("acme/system/auth", claiming))
    for caller in (acme, guest):
        assert "only about acme" in refusal_of(await caller.try_post("catalog/list"))


async def test_an_answer_is_not_remembered_past_its_expiry(server, tenants, site):
    acme = await tenants.create("acme")
    await acme.post("catalog/register", content=asking("acme/system/auth", site.url))
    expiry = None

    def allow_briefly(_):
        nonlocal expiry
        expiry = time.time() + 1
        return Reply(json.dumps({"allow": True, "expires_at": expiry}).encode())

    async def allowed():
        return (await acme.try_post("catalog/list")).is_success

    site.fallback = allow_briefly
    await async_wait_until(allowed)  # on a busy machine, an answer may expire on its way
    site.fallback = lambda _: Reply(b'{"allow": false}')
    await async_wait_until(lambda: time.time() > expiry)
    refusal_of(await acme.try_post("catalog/list"))


async def test_refusals_are_logged_without_the_credential(server, tenants, caplog):
    acme = await tenants.create("acme")
    code = "if facts['bearer'] == 'first-secret':\n  raise ValueError(facts['bearer'])\n"
    code += "return {'allow': False, 'reason': 'not ' + facts['bearer']}"
    await acme.post("catalog/register", content=override("acme/system/auth", code))
    told = [
        refusal_of(await tenants.bearing(token, "acme").try_post("catalog/list"))
        for token in ("first-secret", "second-secret")
    ]
    assert "ValueError" not in told[0]  # a stranger learns nothing of an override's insides
    assert "not [token]" in told[1]
    logged = {r.msg: r.fields for r in caplog.records if r.name == decisions.__name__}
    assert "ValueError: [token]" in logged["decision_failed"]["reason"]
    assert logged["decision_denied"]["tenant"] == "acme"
    assert "-secret" not in repr(logged)


async def test_strangers_who_stall_an_override_hold_up_nobody_else(
    server, tenants, site, monkeypatch
):
    monkeypatch.setattr(decisions, "MAX_OPEN_QUESTIONS", 8)
    acme, globex = await tenants.create("acme"), await tenants.create("globex")
    url = site.url + "/{{ 'stranger' if workload.bearer else 'stored' }}"
    await acme.post("catalog/register", content=asking("acme/system/auth", url))
    await acme.post("catalog/list")
    gate = site.gate("/stranger")

    strangers = [
        asyncio.create_task(tenants.bearing(f"guess-{n}", "acme").try_post("catalog/list"))
        for n in range(9)
    ]
    [turned_away], waiting = await asyncio.wait(strangers, return_when=asyncio.FIRST_COMPLETED)
    assert "too many" in refusal_of(turned_away.result(), 503)
    await async_wait_until(lambda: len(site.hits("/stranger")) >= decision_lane.TENANT_SLOTS)
    await globex.post("catalog/list")
    await (await tenants.create("acme")).post("catalog/list")
    assert len(site.hits("/stranger")) == decision_lane.TENANT_SLOTS
    gate.set()
    await asyncio.gather(*waiting)


async def test_with_no_worker_tenants_are_told_to_retry_and_the_pool_is_woken(
    server, tenants, broker
):
    acme = await tenants.create("acme")
    await tenants.stop_lane()
    for _ in range(3):
        response = await acme.try_post("catalog/list")
        assert "the system pool has no worker" in refusal_of(response, 503)
        assert response.headers["Retry-After"] == "2"
    await server.post("catalog/list")

    jetstream = broker.jetstream()
    consumer = await jetstream.consumer_info("NOETL_COMMANDS", "noetl_worker_pool_system")
    assert consumer.num_pending == 1
    wake_up = json.loads((await jetstream.get_msg("NOETL_COMMANDS", 1)).data)
    claim = await server.try_post(f"commands/{wake_up['event_id']}/claim", worker_id="w")
    assert claim.status_code == 404

    await tenants.start_lane()
    await acme.post("catalog/list")


async def test_without_nats_only_the_operator_is_served_until_it_is_back(
    server, tenants, nats_server, monkeypatch
):
    monkeypatch.setattr(access_wire, "DECISION_SECONDS", 1)  # for a question asked as it goes
    nats_server.kill()
    acme = await tenants.create("acme")
    refusal_of(await acme.try_post("catalog/list"), 503)
    await server.post("catalog/list")
    await asyncio.to_thread(nats_server.start)

    async def served():
        return (await acme.try_post("catalog/list")).is_success

    await async_wait_until(served)


async def test_a_worker_that_stops_answers_what_it_has_taken(server, tenants, site):
    acme = await tenants.create("acme")
    await acme.post("catalog/register", content=asking("acme/system/rbac", site.url))
    gate = site.gate("/")
    request = asyncio.create_task(acme.post("catalog/list"))
    await async_wait_until(lambda: site.received)
    stopped = asyncio.create_task(tenants.stop_lane())

    async def takes_no_more():
        newcomer = await tenants.create("globex")
        return (await newcomer.try_post("catalog/list")).status_code == 503

    await async_wait_until(takes_no_more)
    gate.set()
    await asyncio.gather(request, stopped)
