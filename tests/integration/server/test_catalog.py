"""Versions, modules, and what becomes of shipped playbooks over restarts and upgrades."""

import asyncio
import base64
import itertools

import pytest

from syspool_protocol import subjects, wire
from syspool_protocol.manifest import digest, read_manifest
from tests.support.control_plane import playbook
from tests.support.plugins import plugin, wasm_playbook


async def register(server, content):
    return await server.post("catalog/register", content=content)


async def latest(server, path):
    entry = await server.post("catalog/resource", path=path, version="latest")
    return entry["version"], entry["content"]


async def test_a_registered_playbook_can_be_fetched_listed_and_downloaded(server):
    first = await register(server, playbook(greeting="one"))
    second = await register(server, playbook(greeting="two"))
    await register(server, playbook("shop/other"))
    assert (first["status"], first["kind"], first["version"]) == ("success", "playbook", 1)
    assert await latest(server, "shop/hello") == (2, playbook(greeting="two"))

    old = await server.post("catalog/resource", catalog_id=first["catalog_id"])
    assert old == await server.post("catalog/resource", path="shop/hello", version=1)
    assert old["payload"]["workflow"][0]["tool"]["result"] == {"greeting": "one"}
    listed = await server.post("catalog/list", path="shop/hello", resource_type="Playbook")
    assert [entry["catalog_id"] for entry in listed["entries"]] == [
        second["catalog_id"],
        first["catalog_id"],
    ]

    [head] = (await server.post("internal/catalog/heads", paths=["shop/hello", "absent"]))["heads"]
    module = await server.http.get(f"/api/internal/catalog/{head['catalog_id']}/module")
    assert head["version"] == 2
    assert module.headers["ETag"] == f'"{digest(module.content)}"' == f'"{head["digest"]}"'
    assert read_manifest(module.content).path == "shop/hello"

    for wanted in [{"path": "absent"}, {"path": "shop/hello", "version": 3}, {"catalog_id": 1}]:
        assert (await server.try_post("catalog/resource", **wanted)).status_code == 404
    assert (await server.try_post("catalog/resource")).status_code == 422


async def test_only_content_equal_to_the_latest_makes_no_version(server):
    replies = [await register(server, playbook(greeting=word)) for word in "aaba"]
    assert [(reply["version"], reply["changed"]) for reply in replies] == [
        *((1, True), (1, False), (2, True), (3, True))
    ]


async def test_registrations_that_race_get_a_version_each(server):
    replies = await asyncio.gather(*(register(server, playbook(greeting=w)) for w in "abcdef"))
    assert sorted(reply["version"] for reply in replies) == [1, 2, 3, 4, 5, 6]


async def test_content_may_be_base64_of_a_file_in_any_encoding(server):
    await register(server, base64.encodebytes(playbook(greeting="é").encode("utf-16")).decode())
    assert await latest(server, "shop/hello") == (1, playbook(greeting="é"))


async def test_a_playbook_may_hold_text_that_jsonb_cannot(server):
    content = playbook(greeting='"a\\0b"')
    await register(server, content)
    assert await latest(server, "shop/hello") == (1, content)


async def test_what_does_not_compile_is_refused_with_its_place_and_the_old_version_stays(server):
    await register(server, playbook())
    broken = playbook().replace("kind: noop", "kind: nop")
    response = await server.try_post("catalog/register", content=broken, file="hello.yaml")
    assert response.status_code == 422
    assert wire.describe_refusal(response.content).startswith("hello.yaml:6:")
    assert await latest(server, "shop/hello") == (1, playbook())


async def test_system_tool_kinds_are_refused_outside_system(server):
    content = playbook("shop/hello").replace("kind: noop", "kind: system_call")
    response = await server.try_post("catalog/register", content=content)
    assert response.status_code == 422
    assert "system/" in response.json()["detail"]


@pytest.mark.parametrize("answers", [True, False])
async def test_a_new_version_is_announced_whether_or_not_a_worker_answers(server, broker, answers):
    announcements = await broker.subscribe(subjects.catalog_changed_subject("shop/hello"))
    await broker.flush()
    registering = asyncio.create_task(register(server, playbook("shop/hello")))
    message = await announcements.next_msg(timeout=30)
    if answers:
        await message.respond(b"")
    assert wire.decode(wire.ModuleRef, message.data) == wire.ModuleRef(**await registering)


async def test_an_upgrade_replaces_a_shipped_version_but_never_the_operators(start, tmp_path):
    def release(greeting):
        (tmp_path / "nested").mkdir(exist_ok=True)
        (tmp_path / "a.yaml").write_text(playbook("system/a", greeting))
        (tmp_path / "nested/b.yaml").write_text(playbook("system/nested/b", greeting))

    release("old")
    server, _ = await asyncio.gather(start(), start())
    assert await latest(server, "system/a") == (1, playbook("system/a", "old"))
    await register(server, playbook("system/a", "mine"))

    await start()
    assert await latest(server, "system/a") == (2, playbook("system/a", "mine"))
    assert await latest(server, "system/nested/b") == (1, playbook("system/nested/b", "old"))

    release("new")
    await start()
    assert await latest(server, "system/a") == (2, playbook("system/a", "mine"))
    assert await latest(server, "system/nested/b") == (2, playbook("system/nested/b", "new"))


async def test_a_module_travels_beside_its_document_and_is_checked(server):
    wasm = plugin()
    content = wasm_playbook(wasm, file="m.wasm")
    for files, reason in [
        ({}, "the file `m.wasm` was not sent"),
        ({"m.wasm": "?"}, "is not base64"),
        ({"m.wasm": "AAAA"}, "the module does not match its digest"),
    ]:
        response = await server.try_post("catalog/register", content=content, files=files)
        assert (response.status_code, reason in response.json()["detail"]) == (422, True)
    files = {"m.wasm": base64.b64encode(wasm).decode()}
    replies = [await server.post("catalog/register", content=content, files=files) for _ in "ab"]
    assert [(r["kind"], r["changed"]) for r in replies] == [
        ("wasmplaybook", True),
        ("wasmplaybook", False),
    ]
    assert await latest(server, "shop/ready") == (1, content)


async def test_versions_are_listed_in_pages_without_their_sources(server):
    for path, greeting in [("shop/a", "one"), ("shop/b", "one"), ("shop/a", "two")]:
        await register(server, playbook(path, greeting))

    async def listed(**query):
        page = (await server.get("catalog/versions", **query))["versions"]
        assert not any("content" in entry or "payload" in entry for entry in page)
        return [(entry["path"], entry["version"]) for entry in page]

    assert await listed(latest=True) == [("shop/b", 1), ("shop/a", 2)]
    assert await listed(path="shop/a") == [("shop/a", 1), ("shop/a", 2)]
    [first] = (await server.get("catalog/versions", limit=1))["versions"]
    assert await listed(after=first["catalog_id"], limit=1) == [("shop/b", 1)]
    await server.post("catalog/remove", path="shop/a")
    assert await listed() == [("shop/b", 1)]


async def test_a_roll_back_is_the_next_version_and_is_announced(server, broker):
    first = await register(server, playbook(greeting="one"))
    assert (await server.try_post("catalog/rollback", path="shop/hello")).status_code == 404
    await register(server, playbook(greeting="two"))
    announcements = await broker.subscribe(subjects.catalog_changed_subject("shop/hello"))
    await broker.flush()
    rolling = asyncio.create_task(server.post("catalog/rollback", path="shop/hello"))
    message = await announcements.next_msg(timeout=30)
    await message.respond(b"")
    assert wire.decode(wire.ModuleRef, message.data).version == 3
    assert ((await rolling)["restored_from"], (await rolling)["digest"]) == (1, first["digest"])
    assert await latest(server, "shop/hello") == (3, playbook(greeting="one"))
    again = await server.post("catalog/rollback", path="shop/hello", version=1)
    assert (again["version"], again["changed"]) == (3, False)
    for wanted in [{"path": "absent"}, {"path": "shop/hello", "version": 2**40}]:
        assert (await server.try_post("catalog/rollback", **wanted)).status_code == 404


async def test_a_roll_back_outlasts_restarts_and_a_later_release_replaces_it(start, tmp_path):
    async def release(greeting):
        (tmp_path / "a.yaml").write_text(playbook("system/a", greeting))
        return await start()

    await release("old")
    server = await release("broken")
    await server.post("catalog/rollback", path="system/a")
    await start()
    assert await latest(server, "system/a") == (3, playbook("system/a", "old"))
    await release("mended")
    assert await latest(server, "system/a") == (4, playbook("system/a", "mended"))

    await register(server, playbook("system/a", "mine"))
    await server.post("catalog/rollback", path="system/a")
    await release("newer")
    assert await latest(server, "system/a") == (7, playbook("system/a", "newer"))
    await server.post("catalog/rollback", path="system/a", version=5)
    await release("newest")
    assert await latest(server, "system/a") == (8, playbook("system/a", "mine"))

    await register(server, playbook("system/a", "newer"))  # the operator's, though it is equal
    await server.post("catalog/rollback", path="system/a", version=7)
    await start()
    assert await latest(server, "system/a") == (11, playbook("system/a", "newest"))


async def test_a_tenant_lists_and_rolls_back_only_its_own(server, tenants):
    acme, viewer = await tenants.create("acme"), await tenants.create("acme", roles=["viewer"])
    for path, greeting in itertools.product(["acme/a", "acme-2/a"], ["one", "two"]):
        await register(server, playbook(path, greeting))
    listed = (await viewer.get("catalog/versions"))["versions"]
    assert [entry["path"] for entry in listed] == ["acme/a", "acme/a"]
    attempts = [(viewer, "acme/a"), (acme, "acme-2/a"), (acme, "system/auth"), (acme, "acme/a")]
    statuses = [(await who.try_post("catalog/rollback", path=p)).status_code for who, p in attempts]
    assert statuses == [403, 404, 404, 200]
