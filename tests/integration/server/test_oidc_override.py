"""The example override, against an identity provider on loopback."""

import time
from pathlib import Path

import pytest

from syspool_worker import Policy
from tests.support.control_plane import playbook
from tests.support.identity_provider import SigningKey, identity_provider
from tests.support.tenants import refusal_of
from tests.support.waiting import async_wait_until

EXAMPLE = Path(__file__).parents[3] / "examples" / "auth_with_oidc.yaml"


@pytest.fixture
def settings(settings):
    return settings.model_copy(update={"decision_cache_seconds": 300})


@pytest.fixture
def provider():
    with identity_provider() as provider:
        yield provider


@pytest.fixture
async def acme(server, tenants, provider):
    """A stored token of the tenant, which has registered the override."""
    policy = Policy.from_env({}, allow_http=[provider.issuer], server_url=server.url)
    await tenants.start_lane(policy)
    acme = await tenants.create("acme")
    source = EXAMPLE.read_text().replace("https://login.acme.example", provider.issuer)
    await acme.post("catalog/register", content=source)
    return acme


@pytest.fixture
def listing(acme, tenants):
    return lambda token: tenants.bearing(token, "acme").try_post("catalog/list")


async def test_a_good_token_acts_in_its_tenant_with_its_roles(acme, tenants, provider):
    ada = tenants.bearing(provider.token(), "acme")
    await ada.post("catalog/register", content=playbook("acme/hello"))
    started = await ada.post("execute", path="acme/hello")
    assert (await ada.get(f"executions/{started['execution_id']}"))["started_by"] == "user:ada"
    assert len(provider.requests) == 2  # discovery and keys, for one decision
    assert not any("eyJ" in request for request in provider.requests)

    viewer = tenants.bearing(provider.token(roles="staff viewer"), "acme")
    await viewer.post("catalog/list")
    assert "system/rbac" in refusal_of(await viewer.try_post("execute", path="acme/hello"))
    nobody = tenants.bearing(provider.token(roles=None), "acme")
    assert "the caller has none" in refusal_of(await nobody.try_post("catalog/list"))

    await tenants.create("globex")
    for tenant in ("globex", None):
        refusal_of(await tenants.bearing(provider.token(), tenant).try_post("catalog/list"))


async def test_bad_tokens_are_refused_with_the_reason(listing, provider):
    [key] = provider.keys
    for token, reason in [
        (provider.token(exp=int(time.time()) - 1), "expired"),
        (provider.token(exp=None), '"exp"'),
        (provider.token(aud="another-service"), "Audience"),
        (provider.token(iss="https://elsewhere.example"), "issuer"),
        (provider.token(sub=None), "failed"),
        (SigningKey(key.key_id).sign(provider.claims()), "signature is wrong"),
        (key.unsigned(provider.claims()), "algorithm"),
        (key.signed_with_public_key(provider.claims()), "algorithm"),
        ("a.b.c", "not valid"),
        ("opaque", "not a JWT"),
    ]:
        assert reason in refusal_of(await listing(token))


async def test_keys_rotate(listing, provider):
    assert (await listing(provider.token())).is_success
    old = [provider.token(jti=name) for name in "ab"]
    provider.keys.append(SigningKey("second", "ES256"))
    assert (await listing(provider.token())).is_success
    assert (await listing(old[0])).is_success
    del provider.keys[0]
    assert "none of the keys" in refusal_of(await listing(old[1]))


async def test_a_token_stops_working_when_it_expires(listing, provider):
    async def accepted_in_time():
        expiry = int(time.time()) + 2
        token = provider.token(exp=expiry)
        return (await listing(token)).is_success and (token, expiry)

    token, expiry = await async_wait_until(accepted_in_time)
    await async_wait_until(lambda: time.time() > expiry)
    assert "expired" in refusal_of(await listing(token))


async def test_stored_tokens_work_while_the_provider_is_down(acme, listing, provider):
    provider.is_down = True
    assert "acme/system/auth_with_oidc failed" in refusal_of(await listing(provider.token()))
    await acme.post("catalog/remove", path="acme/system/auth_with_oidc")
    provider.is_down = False
    assert "Invalid service-account token" in refusal_of(await listing(provider.token()))
