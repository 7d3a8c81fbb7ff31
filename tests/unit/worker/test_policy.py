import pytest

from syspool_protocol.abi import Capability
from syspool_worker import BadSetting, Grant, Policy
from syspool_worker import broker_guards as guards
from syspool_worker.errors import Denied, InvalidRequest
from syspool_worker.grant import MIB

SERVER = "http://server.example:8082"
SHOP = "https://shop.example"
ENVIRONMENT = {
    "NOETL_SERVER_URL": SERVER,
    "NOETL_INTERNAL_API_TOKEN": "internal-token",
    "NOETL_KEYCHAIN_ENV_VARS": "NOETL_INTERNAL_API_TOKEN, SHOP_KEY,COPY,UNSET",
    "SHOP_KEY": "shop-key\n",
    "COPY": "internal-token",
    "UNLISTED": "unlisted",
}
POLICY = Policy.from_env(ENVIRONMENT, allow_http=[SHOP])
SYSTEM = POLICY.grant_for("system/projector")
TENANT = POLICY.grant_for("acme/report")


def origins(grant):
    return {rule.origin for rule in grant.http}


def test_the_internal_token_is_bound_to_the_server_under_any_name():
    assert SYSTEM.secrets["NOETL_INTERNAL_API_TOKEN"].origins == {SERVER}
    assert SYSTEM.secrets["COPY"].origins == {SERVER}
    assert SHOP in SYSTEM.secrets["SHOP_KEY"].origins
    with pytest.raises(Denied):
        guards.check_broker_alias("COPY", SYSTEM, POLICY)


def test_only_listed_variables_are_credentials():
    assert POLICY.value_of(POLICY.secret(SYSTEM, "SHOP_KEY").source) == "shop-key"
    with pytest.raises(Denied, match="NOETL_KEYCHAIN_ENV_VARS"):
        POLICY.secret(SYSTEM, "UNLISTED")
    with pytest.raises(InvalidRequest, match="UNSET, but that variable is not set"):
        POLICY.value_of(POLICY.secret(SYSTEM, "UNSET").source)
    assert "shop-key" not in repr(POLICY) + repr(SYSTEM)


@pytest.mark.parametrize(
    "path", ["acme/report", "acme/system/auth", "System/x", "system", "noetl/x"]
)
def test_other_namespaces_hold_nothing_of_the_platform(path):
    grant = POLICY.grant_for(path)
    assert not (grant.secrets or grant.is_system or grant.system_callees or grant.all_queues)
    assert Capability.CREDENTIAL not in grant.capabilities
    assert origins(grant) == {SHOP}
    assert grant.limits.memory_bytes == 64 * MIB
    with pytest.raises(Denied):
        guards.check_subject("noetl.events.x", grant)
    with pytest.raises(Denied):
        guards.check_stream("NOETL_EVENTS", grant)


def test_a_local_run_has_credentials_but_no_platform_even_under_system():
    policy = Policy.from_env(ENVIRONMENT, allow_http=[SHOP], local=True)
    grant = policy.grant_for("system/projector")
    assert SHOP in grant.secrets["SHOP_KEY"].origins
    assert origins(grant) == {SHOP}
    assert grant.subjects == ("tenant.system.>",)


@pytest.mark.parametrize("neighbour", ["acme-", "acme--b", "acme.b", "acme_b", "acme-b"])
def test_no_namespace_reaches_into_another(neighbour):
    shared = TENANT & POLICY.grant_for(f"{neighbour}/x")
    assert shared.subjects == shared.streams == shared.buckets == ()


def test_two_grants_together_allow_only_what_both_do():
    both = SYSTEM & TENANT
    assert both == (TENANT & SYSTEM).model_copy(update={"namespaces": ("system", "acme")})
    assert (both.secrets, origins(both), both.subjects) == ({}, {SHOP}, ())
    assert both.buckets == TENANT.buckets
    assert both.limits == TENANT.limits
    assert not (both.is_system or both.system_callees)
    assert Capability.HTTP not in (SYSTEM & Grant()).capabilities


@pytest.mark.parametrize(
    ("written", "origin"),
    [
        ("HTTPS://Shop.Example:443/", "https://shop.example"),
        ("http://shop.example:443", "http://shop.example:443"),
        ("http://[::1]:80", "http://[::1]"),
        ("http://[0:0::0001]:81", "http://[::1]:81"),
        ("https://bücher.example", "https://xn--bcher-kva.example"),
    ],
)
def test_origins_have_one_spelling(written, origin):
    assert origins(Policy.from_env({}, allow_http=[written]).grant_for("a/b")) == {origin}


@pytest.mark.parametrize(
    "written",
    [
        "shop.example",
        "*",
        "https://*.example",
        f"{SHOP}/api",
        "ftp://x",
        "http://x:y",
        "http://a@b",
        "http://2130706433",
        "http://0x7f.1",
        "http://0177.0.0.1",
        "http://127.1",
        "http://a b",
        "http://straße.example",
    ],
)
def test_what_is_not_an_origin_is_refused(written):
    with pytest.raises(BadSetting, match="origin"):
        Policy.from_env({}, allow_http=[written])


@pytest.mark.parametrize(
    "subject",
    [
        "",
        "noetl.",
        "noetl..a",
        "noetl.a b",
        "noetl.*",
        "noetl.>",
        "noetl.a\n",
        "noetl." + "é" * 1500,
    ],
)
def test_malformed_subjects_are_refused(subject):
    with pytest.raises(InvalidRequest) as refusal:
        guards.check_subject(subject, SYSTEM)
    assert refusal.value.error.code == "INVALID_SUBJECT"


@pytest.mark.parametrize("subject", ["$JS.API.STREAM.DELETE.X", "$KV.b.k", "_INBOX.x"])
def test_no_grant_opens_the_brokers_own_subjects(subject):
    with pytest.raises(Denied):
        guards.check_subject(subject, Grant(subjects=(">",)))


def test_a_denied_subject_names_those_that_are_granted():
    with pytest.raises(Denied, match=r"noetl\.>, provisioning\.>"):
        guards.check_subject("noetlx.events", SYSTEM)


@pytest.mark.parametrize("name", ["Nats-Rollup", "nats-trace-dest", "Nats-Batch-Id"])
def test_headers_that_command_the_broker_are_denied(name):
    with pytest.raises(Denied, match=name):
        guards.header_bytes({name: "x"})
