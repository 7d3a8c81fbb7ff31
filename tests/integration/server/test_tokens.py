"""Tenants' tokens: how they are made, kept and revoked, and how far they reach."""

import hashlib
import re

import pytest

from tests.support.control_plane import TOKEN, faulty_fields
from tests.support.tenants import override

WRONG_TOKEN = {"detail": "Invalid service-account token for /api/internal/*."}
# Only the operator's token reaches these, however a later route is written.
CLOSED = (
    "/api/internal/",
    "/api/commands/",
    "/api/events",
    "/api/worker/",
    "/api/tokens",
    "/api/status",
)


async def routes_of(server):
    paths = (await server.http.get("/openapi.json")).json()["paths"]
    return [(method, path) for path, methods in paths.items() for method in methods]


async def call(caller, method, path):
    return await caller.http.request(method, re.sub(r"\{.*?\}", "1", path), json={})


async def test_a_token_is_shown_once_and_stored_hashed(server):
    made = await server.post("tokens", tenant="acme", roles=["viewer"], label="dashboard")
    token = made.pop("token")
    assert (made["tenant"], made["roles"], made["label"]) == ("acme", ["viewer"], "dashboard")
    assert await server.get("tokens") == {"tokens": [made]}
    [row] = await server.sql.fetch("select sha256, token::text as whole from noetl.token")
    assert row["sha256"] == hashlib.sha256(token.encode()).digest()
    assert token[-32:] not in row["whole"]


async def test_tokens_are_listed_by_tenant_and_in_pages(server):
    ids = [(await server.post("tokens", tenant=name))["token_id"] for name in ("a", "b", "a", "a")]

    async def listed(**query):
        return [token["token_id"] for token in (await server.get("tokens", **query))["tokens"]]

    assert await listed(tenant="a", limit=2) == [ids[0], ids[2]]
    assert await listed(tenant="a", after=ids[2]) == [ids[3]]


async def test_bad_requests_name_their_field_and_make_no_tenant(server):
    for name in (
        "system",
        "System",
        "",
        "a/b",
        "..",
        "a.b",
        "\u0430cme",
        "acme\n",
        "a\0",
        "a" * 99,
    ):
        assert faulty_fields(await server.try_post("tokens", tenant=name)) == ["body.tenant"], name
    for fields, place in [
        ({"roles": []}, "body.roles"),
        ({"roles": ["a\0"]}, "body.roles.0"),
        ({"label": "two\nlines"}, "body.label"),
    ]:
        assert place in faulty_fields(await server.try_post("tokens", tenant="a", **fields))
    assert await server.sql.fetchval("select count(*) from noetl.tenant") == 0
    assert faulty_fields(await server.try_post("tokens/revoke")) == ["body"]
    for unknown in ({"token_id": "1"}, {"token": "nothing\0"}):
        assert (await server.try_post("tokens/revoke", **unknown)).status_code == 404


@pytest.mark.parametrize("by", ["token_id", "token"])
async def test_revocation_takes_effect_at_once_on_every_replica(start, server, tenants, by):
    replica = await start(decision_cache_seconds=300)
    made, other = await server.post("tokens", tenant="acme"), await tenants.create("acme")
    views = [tenants.bearing(made["token"]), tenants.bearing(made["token"], server=replica)]
    for view in views:
        await view.post("catalog/list")

    revoked = await server.post("tokens/revoke", **{by: made[by]})
    for view in views:
        refusal = await view.try_post("catalog/list")
        assert (refusal.status_code, refusal.json()) == (403, WRONG_TOKEN)
    await other.post("catalog/list")
    assert revoked["revoked_at"] is not None
    assert await server.post("tokens/revoke", **{by: made[by]}) == revoked


async def test_a_tenant_reaches_no_route_of_the_platform(server, tenants):
    acme = await tenants.create("acme")
    closed = [(method, path) for method, path in await routes_of(server) if path.startswith(CLOSED)]
    assert all(any(path.startswith(prefix) for _, path in closed) for prefix in CLOSED)
    for method, path in closed:
        refusal = await call(acme, method, path)
        assert (refusal.status_code, refusal.json()) == (403, WRONG_TOKEN), path
    assert tenants.decisions_run == 0


async def test_every_route_needs_a_token_and_the_consent_of_rbac(server, tenants):
    acme = await tenants.create("acme")
    await acme.post("catalog/register", content=override("acme/system/rbac", "return {}"))
    served = []
    for method, path in await routes_of(server):
        for caller in (acme, tenants.bearing("guess")):
            response = await call(caller, method, path)
            assert response.status_code < 500, path
            # A tenant may be told first that its request is malformed, or names nothing.
            if response.status_code not in ((403, 404, 422) if caller is acme else (403,)):
                served.append(path)
    assert set(served) == {"/api/health", "/api/ready"}


async def test_the_tenant_header_changes_no_stored_token(server, tenants):
    await server.post("tokens", tenant="globex")
    token = (await server.post("tokens", tenant="acme"))["token"]
    await tenants.bearing(token, "acme").post("catalog/list")
    refusal = await tenants.bearing(token, "globex").try_post("catalog/list")
    assert refusal.status_code == 403
    assert "names another tenant" in refusal.text
    as_operator = await tenants.bearing(TOKEN, "globex").post("catalog/list", path="system/auth")
    assert len(as_operator["entries"]) == 1


async def test_an_unknown_token_is_refused_alike_whatever_tenant_it_names(server, tenants):
    await server.post("tokens", tenant="acme")
    for token in ("guess", "syspool_" + "0" * 64, "two words"):
        for tenant in (None, "acme", "nobody", "system", "../acme"):
            refusal = await tenants.bearing(token, tenant).try_post("catalog/list")
            assert (refusal.status_code, refusal.json()) == (403, WRONG_TOKEN), (token, tenant)
