"""What holds for every route: the token, the order of checks, and no 500 for bad input."""

import json
import re

import aiohttp
import httpx
import pytest
from yarl import URL

from syspool_protocol import wire
from tests.support.control_plane import TOKEN, faulty_fields, playbook

OPEN_ROUTES = {"/api/health", "/api/ready"}

HOSTILE_VALUES = [
    *(b"null", b"true", b"-1", b"1.5", b'""', b"[]", b"{}", b"[null]", b'{"a": "\\u0000"}'),
    *(b'"\\u0000"', b'"\\ud800"', b'"\xff"', b"NaN", b"1e999999", b'{"a": 1e999999}'),
    *(b"9223372036854775807", b"9223372036854775808", b"9" * 5000, b'"%b"' % (b"9" * 5000)),
    b'{"a":' * 190 + b"1" + b"}" * 190,
    b"[" * 5000 + b"]" * 5000,
]


async def is_no_crash(client, method, target, content):
    """No worker runs here, so a route that needs one rightly says that none answered."""
    async with client.request(method, URL(target, encoded=True), data=content) as response:
        body = await response.read()
    if response.status == 503:
        return json.loads(body)["detail"]["code"] == "unanswered"
    return response.status < 500


@pytest.fixture
async def quick_client(server):
    """For thousands of requests, on which httpx would spend more time than the server."""
    headers = {"Authorization": f"Bearer {TOKEN}", "Content-Type": "application/json"}
    async with aiohttp.ClientSession(server.url, headers=headers) as client:
        yield client


async def operations(server):
    description = (await server.http.get("/openapi.json")).json()
    return [
        (method, path, operation, description["components"]["schemas"])
        for path, methods in description["paths"].items()
        for method, operation in methods.items()
    ]


async def test_every_route_but_health_and_docs_needs_the_token(server):
    async with httpx.AsyncClient(base_url=server.url, trust_env=False, verify=False) as stranger:
        for method, path, *_ in await operations(server):
            response = await stranger.request(method, re.sub(r"{\w+}", "x", path), content=b"{")
            assert response.status_code == (200 if path in OPEN_ROUTES else 403), path
        assert (await stranger.get("/health")).json() == {"status": "ok"}
        assert (await stranger.get("/docs")).status_code == 200
        not_ascii = {"Authorization": b"Bearer \xe9\xff"}
        assert (await stranger.post("/api/execute", headers=not_ascii)).status_code == 403


async def test_a_server_without_a_token_starts_and_answers_503(start):
    server = await start(token="")
    response = await server.try_post("internal/outbox/claim")
    assert response.status_code == 503
    assert response.json()["detail"].startswith(
        "Internal API not configured: NOETL_INTERNAL_API_TOKEN env var unset"
    )
    assert await server.get("health") == {"status": "ok"}


async def test_a_refusal_names_the_field(server):
    for route, body, field in [
        ("internal/outbox/claim", b"{", "body"),
        ("internal/outbox/mark-published", b'{"outbox_ids": [1, 7e17]}', "body.outbox_ids.1"),
        ("execute", b'{"path": "a\\u0000"}', "body.path"),
        ("execute", b'{"catalog_id": 9223372036854775808}', "body.catalog_id"),
        ("execute", b'{"path": "a", "payload": {"x": [NaN]}}', "body.payload.x.0"),
        ("execute", b'{"path": "a", "payload": {"x": "\\udc00"}}', "body.payload.x"),
        ("execute", b'{"path": "a", "payload": {"x": "\xc3"}}', "body.payload.x"),
        ("execute", b'{"payload": %b}' % (b"[" * 99_999 + b"]" * 99_999), "body.payload"),
        ("commands/1e3/claim", b'{"worker_id": "a"}', "path.event_id"),
    ]:
        assert faulty_fields(await server.post_raw(route, body)) == [field], body[:80]


async def test_a_request_that_fits_no_route_is_told_how(server):
    unknown = await server.http.get("/api/nothing")
    assert (unknown.status_code, unknown.json()) == (404, {"detail": "Not Found"})
    wrong_method = await server.http.put("/api/plugins/a/b")
    assert (wrong_method.status_code, wrong_method.headers["Allow"]) == (405, "DELETE, GET, POST")
    slashed = await server.http.get("/api/executions/?limit=1")
    assert slashed.status_code == 307
    assert slashed.headers["Location"] == f"{server.url}/api/executions?limit=1"


async def test_every_missing_or_bad_part_of_a_request_is_named(server):
    assert faulty_fields(await server.post_raw("execute", b"")) == ["body"]
    assert faulty_fields(await server.post_raw("catalog/list", b"1.5")) == ["body"]
    assert faulty_fields(await server.http.get("/api/plugins/a/b")) == ["query.version"]
    both = await server.http.get("/api/executions/x?wait_ms=-1")
    assert faulty_fields(both) == ["path.execution_id", "query.wait_ms"]


async def test_a_body_must_not_claim_to_be_other_than_json(server):
    async def status_with(content_type):
        headers = {"Content-Type": content_type}
        sent = await server.http.post("/api/catalog/list", content=b"{}", headers=headers)
        return sent.status_code

    assert await status_with("Application/JSON; charset=utf-8") == 200
    assert await status_with("application/merge-patch+json") == 200
    assert await status_with("application/x-www-form-urlencoded") == 422


async def test_an_oversized_body_is_refused(server):
    response = await server.post_raw("execute", b" " * (wire.MAX_BODY_BYTES + 1))
    assert response.status_code == 413
    assert str(wire.MAX_BODY_BYTES) in wire.describe_refusal(response.content)


async def test_no_value_in_any_field_of_any_route_is_a_server_error(server, quick_client):
    await server.post("catalog/register", content=playbook())
    execution_id = (await server.post("execute", path="shop/hello"))["execution_id"]
    event_id = await server.sql.fetchval("select event_id from noetl.command")
    event = {"step": "start", "name": "step.done"}
    good = {
        "path": "shop/hello",
        "content": playbook(),
        "paths": [],
        "worker_id": "a",
        "execution_id": execution_id,
        **event,
        "events": [{"event_id": 1, **event}],
        "outbox_id": 1,
        "outbox_ids": [1],
        "error": "no",
    }
    fields = b",".join(f"{json.dumps(k)}:{json.dumps(v)}".encode() for k, v in good.items())
    ids = {"execution_id": execution_id, "event_id": event_id, "catalog_id": 1}
    ids |= {"path": "shop/hello", "key": "a/b", "name": "a"}

    for method, path, operation, schemas in await operations(server):
        url = path.format(**ids)
        for parameter in operation.get("parameters", []):
            for value in ("%00", "%FF", "-1", "9223372036854775807", "9" * 30):
                name = parameter["name"]
                target = path.format(**{**ids, name: value}) + f"?{name}={value}" * (
                    parameter["in"] == "query"
                )
                assert await is_no_crash(quick_client, method, target, b"{%b}" % fields), target
        body = json.dumps(operation.get("requestBody", {}))
        for model in re.findall(r'schemas/(\w+)"', body):
            for name in schemas[model]["properties"]:
                for value in HOSTILE_VALUES:
                    content = b'{%b,"%b":%b}' % (fields, name.encode(), value)
                    is_sound = await is_no_crash(quick_client, "POST", url, content)
                    assert is_sound, (url, name, value[:40])


async def test_postgres_being_down_is_a_503_until_it_is_back(server, postgres):
    await server.post("internal/outbox/claim")
    postgres.stop()
    try:
        for response in [
            await server.try_post("internal/outbox/claim"),
            await server.try_post("internal/events/project", events=[{"event_id": 1}]),
            await server.try_post("execute", path="a"),
        ]:
            assert response.status_code == 503
            assert response.json()["detail"]["code"] == "db_unavailable"
        assert (await server.http.get("/api/ready")).status_code == 503
        assert await server.get("health") == {"status": "ok"}
    finally:
        postgres.start()
    assert await server.get("ready") == {"status": "ok", "database": True, "broker": True}


async def test_a_worker_registers_beats_and_leaves(server):
    unknown = await server.try_post("worker/pool/heartbeat", name="a")
    assert (unknown.status_code, unknown.json()) == (
        404,
        {"detail": {"status": "unknown", "name": "a"}},
    )
    assert "Retry-After" in unknown.headers

    first = await server.post("worker/pool/register", name="a", runtime="wasm")
    again = await server.post("worker/pool/register", name="a", runtime="wasm", labels={"x": 1})
    assert first == again
    assert await server.post("worker/pool/heartbeat", name="a") == {"status": "ok", "name": "a"}
    [item] = (await server.get("worker/pools"))["items"]
    assert (item["runtime_id"], item["status"]) == (first["runtime_id"], "ready")
    assert item["labels"] == {"x": 1}

    await server.post("worker/pool/deregister", name="a")
    assert (await server.get("worker/pools"))["items"][0]["status"] == "offline"
