"""NoETL's registry of plug-ins and its stores, as the operator and as tenants see them."""

import pytest

from syspool_protocol.manifest import digest
from syspool_server import quotas
from tests.support.control_plane import playbook
from tests.support.plugins import answering, plugin
from tests.support.tenants import override

ONE, TWO = answering(b"one"), answering(b"two")
ROUTE = "/api/internal/plugins/system/archiver"


async def test_a_plugin_is_registered_fetched_and_overwritten_as_in_noetl(server):
    http = server.http
    stored = await http.post(f"{ROUTE}?version=2", content=ONE)
    expected = {"path": "system/archiver", "version": 2, "digest": digest(ONE), "bytes": len(ONE)}
    assert (stored.status_code, stored.json()) == (200, expected)
    fetched = await http.get(f"{ROUTE}?version=2&digest={digest(ONE)}")
    assert (fetched.content, fetched.headers["Content-Type"]) == (ONE, "application/wasm")
    assert fetched.headers["ETag"] == f'"{digest(ONE)}"'
    known = {"If-None-Match": fetched.headers["ETag"]}
    assert (await http.get(f"{ROUTE}?version=2", headers=known)).status_code == 304

    await http.post(f"{ROUTE}?version=2&media_type=application/x-mine", content=TWO)
    fetched = await http.get(f"{ROUTE}?version=2", headers=known)
    assert (fetched.content, fetched.headers["Content-Type"]) == (TWO, "application/x-mine")
    for query, status in [(f"version=2&digest={digest(ONE)}", 409), ("version=1", 404), ("", 422)]:
        assert (await http.get(f"{ROUTE}?{query}")).status_code == status

    for content, status, reason in [
        (b"(module)", 422, "WAT text"),
        (plugin("(i32.add)"), 422, "not valid WebAssembly"),
        (plugin(fields='(import "wasi_snapshot_preview1" "exit" (func))'), 422, "no WASI"),
        (ONE + bytes(4 * 2**20), 413, "larger than"),
    ]:
        refused = await http.post(f"{ROUTE}?version=2", content=content)
        assert (refused.status_code, reason in refused.text) == (status, True)
    refused = await http.post(f"{ROUTE}?version=2&media_type=a/b%0d%0aX:1", content=ONE)
    assert refused.status_code == 422
    assert (await http.get(f"{ROUTE}?version=2")).content == TWO
    assert (await http.delete("/api/plugins/system/archiver?version=2")).status_code == 204
    assert (await http.get(f"{ROUTE}?version=2")).status_code == 404


async def test_results_are_kept_exactly_once_by_name_and_go_with_their_execution(server):
    await server.post("catalog/register", content=playbook())
    execution = (await server.post("execute", path="shop/hello"))["execution_id"]
    route, data = f"/api/result/{execution}", b'[0.10000000000000000001,"\\u0000"]'
    first = await server.http.put(route, json={"name": "noetl://a/1", "data": None})
    stored = await server.http.put(route, content=b'{"name": "noetl://a/1", "data": %b}' % data)
    ref = stored.json()["ref"]
    assert (ref, stored.json()["sha256"]) == (first.json()["ref"], digest(data))
    assert (await server.http.get("/api/result/resolve", params={"ref": ref})).content == data
    assert (await server.http.get(f"{route}/noetl://a/1")).content == data
    assert (await server.get(f"result/{execution}/list"))["results"] == [stored.json()]
    assert (await server.http.get(f"{route}/other")).status_code == 404
    assert (await server.http.get("/api/result/resolve?ref=x")).status_code == 422

    await server.sql.execute("delete from noetl.execution")
    assert await server.sql.fetchval("select count(*) from noetl.result_store") == 0
    assert (await server.http.put(route, json={"name": "a", "data": 1})).status_code == 404


async def test_a_tenant_reaches_only_its_own_plugins_objects_and_results(server, tenants):
    acme, rival = await tenants.create("acme"), await tenants.create("acme-2")
    await acme.post("catalog/register", content=playbook("acme/hello"))
    execution = (await acme.post("execute", path="acme/hello"))["execution_id"]
    result = await server.http.put(f"/api/result/{execution}", json={"name": "r", "data": 1})
    await server.http.put("/api/internal/objects/out.bin", content=b"the operator's")
    stored = await server.http.put("/api/internal/objects/out.bin?tenant=acme", content=b"\xff")
    assert stored.json() == {"key": "acme/out.bin", "digest": digest(b"\xff"), "bytes": 1}
    assert (await acme.http.post("/api/plugins/acme/p?version=1", content=ONE)).is_success

    for route in [
        "plugins/acme/p?version=1",
        "objects/out.bin",
        "objects/acme/out.bin",
        f"result/{execution}/r",
        f"result/{execution}/list",
        f"result/resolve?ref={result.json()['ref']}",
    ]:
        statuses = [(await each.http.get(f"/api/{route}")).status_code for each in (acme, rival)]
        assert statuses == [200, 404], route
    assert (await acme.http.get("/api/objects/out.bin")).content == b"\xff"
    assert (await acme.get("objects"))["objects"] == [stored.json()]
    assert (await rival.get("objects", prefix="acme"))["objects"] == []
    for method, route, status in [
        ("POST", "plugins/acme/p?version=1", 403),
        ("POST", "plugins/system/p?version=1", 403),
        ("POST", "plugins/acme-2/%2E%2E/acme/p?version=1", 422),
        ("POST", "internal/plugins/acme-2/p?version=1", 403),
        ("PUT", "internal/objects/acme-2/x", 403),
        ("PUT", f"result/{execution}", 403),
        ("DELETE", "plugins/acme/p?version=1", 404),
        ("DELETE", "objects/acme/out.bin", 404),
    ]:
        response = await rival.http.request(method, f"/api/{route}", content=TWO)
        assert response.status_code == status, route
    assert (await acme.http.delete("/api/objects/out.bin")).status_code == 204
    assert [each["key"] for each in (await server.get("objects"))["objects"]] == ["out.bin"]


@pytest.mark.parametrize("quota", [(2, 100), (100, 8)], ids=["count", "bytes"])
async def test_a_write_over_a_tenants_quota_is_undone(server, monkeypatch, quota):
    monkeypatch.setattr(quotas, "OBJECTS_OF_A_TENANT", quotas.Quota("objects", *quota))
    statuses = [
        (await server.http.put(f"/api/internal/objects/{route}", content=b"four")).status_code
        for route in ("a?tenant=t", "b?tenant=t", "c?tenant=t", "a?tenant=t", "c?tenant=t-2", "c")
    ]
    assert statuses == [200, 200, 413, 200, 200, 200]
    assert (await server.http.get("/api/objects/t/c")).status_code == 404


async def test_a_rule_about_an_object_holds_for_both_spellings_of_its_key(server, tenants):
    acme = await tenants.create("acme")
    await server.http.put("/api/internal/objects/pay/june?tenant=acme", content=b"1")
    rule = 'result = {"allow": not facts["resource"].startswith("acme/pay/")}'
    await acme.post("catalog/register", content=override("acme/system/rbac", rule))
    for key in ("pay/june", "acme/pay/june"):
        for method, route in (("GET", f"/{key}"), ("DELETE", f"/{key}"), ("GET", f"?prefix={key}")):
            assert (await acme.http.request(method, f"/api/objects{route}")).status_code == 403
