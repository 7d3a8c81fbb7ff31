"""The policy file: what it grants, how its faults are shown, and following its edits."""

import asyncio
import re
import textwrap
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syspool_compiler import CompileError
from syspool_protocol.abi import AMBIENT_CAPABILITIES, Capability
from syspool_worker import BadSetting, Policy
from syspool_worker import policy as policy_module
from syspool_worker.broker_guards import check_stream, check_subject
from syspool_worker.errors import CapabilityDenied, Denied
from syspool_worker.grant import MIB, HttpRule
from syspool_worker.patterns import common_subjects, has_subject
from tests.support.waiting import async_wait_until

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples" / "policy.yml"
SHOP = "https://shop.example"
TOKEN = "NOETL_INTERNAL_API_TOKEN"


@pytest.fixture
def read(tmp_path):
    def read(text: str | bytes, environ=None, **options) -> Policy:
        if isinstance(text, str):
            text = f"version: 1\n{textwrap.dedent(text).strip()}\n".encode()
        (tmp_path / "policy.yml").write_bytes(text)
        return Policy(environ, file=tmp_path / "policy.yml", **options)

    return read


def test_the_example_grants_what_it_says():
    policy = Policy(file=EXAMPLE)
    acme, trial = policy.grant_for("acme/x", "acme"), policy.grant_for("trial/x", "trial")
    assert HttpRule("https://crm.example.com", {"GET"}, ("/v2/contacts/*",)) in acme.http
    check_subject("orders.7.paid", acme)
    check_subject("tenant.acme.own", acme)
    check_stream("ORDERS", acme)
    with pytest.raises(Denied, match=r"`orders\.7\.paid\.x` under namespaces\.acme\.subjects"):
        check_subject("orders.7.paid.x", acme)
    with pytest.raises(Denied, match=r"`ORDERS2` under namespaces\.acme\.streams"):
        check_stream("ORDERS2", acme)
    assert (acme.limits.memory_bytes, acme.limits.effects_in_all) == (128 * MIB, 50_000)
    assert (trial.limits.cpu_seconds_in_all, trial.limits.deadline_seconds) == (0.5, 600)
    assert trial.capabilities == AMBIENT_CAPABILITIES
    with pytest.raises(CapabilityDenied, match=r"`http` under namespaces\.trial\.capabilities"):
        trial.check_capabilities("trial/x", {Capability.HTTP})
    shares = policy.concurrency()
    assert (shares.tenants, shares.namespaces) == (4, {"acme": 8, "trial": 1})


def test_the_manuals_policies_load(read):
    blocks = re.findall(r"^```yml\n(.*?)^```", (ROOT / "docs/policy.md").read_text(), re.M | re.S)
    assert len(blocks) >= 2
    for block in blocks:
        assert read(block.encode()).grant_for("acme/x").secrets


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_a_file_may_be_saved_in_any_way(read, encoding):
    saved = EXAMPLE.read_text().replace("\n", "\r\n").encode(encoding)
    assert read(saved).grant_for("acme/x") == Policy(file=EXAMPLE).grant_for("acme/x")


def test_an_empty_policy_is_the_same_as_none(read):
    for path in ("system/x", "acme/x"):
        assert read("namespaces:\n  acme:").grant_for(path) == Policy().grant_for(path)


def test_defaults_fill_in_for_all_but_system(read):
    policy = read(f"""
        x-site: &site [{SHOP}]
        defaults: {{http: *site, limits: {{memory: 8MiB, cpu: 30s, concurrent: 2}}}}
        namespaces:
          system: {{subjects: [admin.>]}}
          quiet: {{http: [], limits: {{cpu: 1}}}}
    """)
    unlisted, quiet, system = (policy.grant_for(f"{n}/x") for n in ("other", "quiet", "system"))
    assert (unlisted.http, quiet.http, system.http) == ((HttpRule(SHOP),), (), ())
    assert unlisted.limits.cpu_seconds_between_effects == 30
    assert (quiet.limits.memory_bytes, quiet.limits.cpu_seconds_in_all) == (8 * MIB, 1)
    assert system.limits == Policy().grant_for("system/x").limits
    assert "admin.>" in system.subjects and "admin.>" not in policy.grant_for("system").subjects
    assert policy.concurrency().namespaces == {"quiet": 2}


@pytest.mark.parametrize(
    ("entry", "column", "message"),
    [
        ("{htpp: []}", 10, "unknown key `htpp`.*did you mean `http`"),
        ("{limits: {memroy: 1}}", 19, "did you mean `memory`"),
        ("{http: [{origin: 'http://a', method: GET}]}", 38, "did you mean `methods`"),
        ("{http: [], http: []}", 20, "duplicate key `http`"),
        ("{http: 'http://a'}", 16, "`http` must be a list, not text"),
        ("{http: ['http://a', shop.example]}", 29, "not an HTTP origin"),
        ("{http: ['http://a/v1']}", 17, "more than an origin"),
        ("{http: [{origin: 'http://a', methods: [FETCH]}]}", 48, "not one of DELETE"),
        ("{http: [{origin: 'http://a', private: yes}]}", 47, "true or false"),
        ("{http: [{methods: [GET]}]}", 17, "needs `origin`"),
        ("{subjects: ['$JS.API.>']}", 21, "the broker's own"),
        ("{subjects: ['a.>.b']}", 21, "not a subject"),
        ("{streams: ['*-x']}", 20, "not a name"),
        ("{capabilities: [shell]}", 25, "should be 'http'"),
        ("{limits: {memory: 64}}", 27, "have a unit"),
        ("{limits: {memory: 1KiB}}", 27, "must be from"),
        ("{limits: {cpu: -1}}", 24, "above zero"),
        ("{limits: {effects: true}}", 28, "a whole number"),
        ("{limits: {concurrent: 0}}", 31, "greater than or equal to 1"),
        ("{secrets: {K: {env: A}}}", 20, "needs `origins`"),
        ("{secrets: {K: {origins: ['http://a']}}}", 20, "either `env` or `oauth2`"),
        (f"{{secrets: {{K: {{env: {TOKEN}, nats: true}}}}}}", 29, "only from system/"),
        (f"{{secrets: {{{TOKEN}: {{env: A, nats: true}}}}}}", 20, "only from system/"),
        ("{secrets: {K: {oauth2: {token_url: 'http://a', client_id: a}}}}", 24, "or both"),
    ],
)
def test_a_fault_is_shown_at_its_place(read, entry, column, message):
    with pytest.raises(CompileError) as refusal:
        read(f"namespaces:\n  acme: {entry}")
    [fault] = refusal.value.diagnostics
    assert (Path(fault.file).name, fault.line, fault.column) == ("policy.yml", 3, column)
    assert re.search(message, str(refusal.value), re.S)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"[1]", "the file must be a mapping"),
        (b"namespaces: {}", "the file needs `version`"),
        (b"version: 2", "reads version 1"),
        (b"version: 1\ndefaults: {secrets: {}}", "unknown key `secrets`"),
        (b"version: 1\nnamespaces: {acme/: {}}", "not a namespace"),
    ],
)
def test_what_is_no_policy_is_refused(read, content, message):
    with pytest.raises(CompileError, match=message):
        read(content)


def test_no_entry_gives_a_tenant_the_credential_capability(read):
    policy = read("namespaces: {acme: {capabilities: [credential]}}")
    assert policy.grant_for("acme/x").capabilities == AMBIENT_CAPABILITIES


def test_a_secret_put_where_its_variables_name_belongs_is_not_taken(read):
    with pytest.raises(CompileError, match="not the name of an environment variable"):
        read("namespaces: {acme: {secrets: {K: {env: sk-123, nats: true}}}}")


def test_no_alias_gets_the_internal_token_under_another_name(read):
    with pytest.raises(BadSetting, match="acme/K cannot come from COPY"):
        read(
            f"namespaces: {{acme: {{secrets: {{K: {{env: COPY, origins: [{SHOP}]}}}}}}}}",
            {TOKEN: "hush", "COPY": "hush\n"},
        )


def test_one_alias_in_two_namespaces_never_gives_the_others_value(read):
    def entry(variable):
        return f"{{secrets: {{KEY: {{env: {variable}, origins: [{SHOP}]}}}}}}"

    policy = read(
        f"namespaces: {{system: {entry('S')}, a: {entry('A')}, b: {entry('B')}, c: {entry('A')}}}"
    )
    assert policy.secret(policy.grant_for("a/x", "a"), "KEY").source == "A"
    assert policy.secret(policy.grant_for("c/x", "a"), "KEY").source == "A"
    for path in ("b/x", "system/x"):
        both = policy.grant_for(path, "a")
        with pytest.raises(Denied, match=r"and namespaces\.a\.secrets"):
            policy.secret(both, "KEY")
        assert "A" in both.masked


def test_the_file_never_widens_where_a_keychain_variable_goes(read):
    policy = read(
        f"""
        namespaces:
          system: {{http: [{SHOP}]}}
          acme: {{secrets: {{KEY: {{env: ACME_KEY, origins: [{SHOP}]}}}}}}
        """,
        {"NOETL_KEYCHAIN_ENV_VARS": "LOOSE,ACME_KEY"},
        allow_http=["https://other.example"],
    )
    system = policy.grant_for("system/x")
    assert {rule.origin for rule in system.http} == {SHOP, "https://other.example"}
    assert system.secrets["LOOSE"].origins == {"https://other.example"}
    assert "ACME_KEY" not in system.secrets


@pytest.mark.parametrize(
    ("caller", "tenant", "callable_paths"),
    [
        ("system/x", None, {"system/y", "acme/y", "listed/y", "shared/y", "shared/z"}),
        ("acme/x", None, {"acme/y", "listed/y", "shared/y", "shared/z"}),
        ("acme/x", "acme", {"system/y", "acme/y"}),
        ("system/x", "acme", {"system/y", "acme/y"}),
        ("listed/x", "listed", {"listed/y", "shared/y"}),
    ],
)
def test_who_may_call_what(read, caller, tenant, callable_paths):
    policy = read("namespaces: {listed: {playbooks: [shared/y]}}")
    grant = policy.grant_for(caller, tenant)
    for path in ("system/y", "acme/y", "listed/y", "shared/y", "shared/z"):
        if path in callable_paths:
            policy.check_callable(grant, path)
        else:
            with pytest.raises(Denied, match=rf"`{path}` under namespaces\.\w+\.playbooks"):
                policy.check_callable(grant, path)


def tokens(*choices):
    return st.lists(st.sampled_from(choices), min_size=1, max_size=3).map(".".join)


PATTERNS = st.tuples(tokens("a", "b", "*"), st.sampled_from(["", ".>"])).map("".join) | st.just(">")


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(PATTERNS, PATTERNS, tokens("a", "b", "ab"))
def test_subjects_in_common_are_exactly_those_that_both_match(one, other, subject):
    def matches(pattern):
        expression = pattern.replace(".", r"\.").replace("*", "[^.]+").replace(">", ".+")
        return re.fullmatch(expression, subject) is not None

    both = common_subjects((one,), (other,))
    assert has_subject(both, subject) == (matches(one) and matches(other))


async def test_edits_are_taken_up_and_a_bad_one_changes_nothing(read, tmp_path, monkeypatch):
    refusals = []
    monkeypatch.setattr(policy_module, "RELOAD_SECONDS", 0.01)
    monkeypatch.setattr(policy_module.log, "warning", lambda *a, **k: refusals.append(k["error"]))
    policy, file = read(f"defaults: {{http: [{SHOP}]}}"), tmp_path / "policy.yml"
    before = policy.grant_for("acme/x")
    following = asyncio.create_task(policy.follow_file())
    file.write_text("version: 1\ndefaults: {http: oops}")
    await async_wait_until(lambda: any("policy.yml:2:18" in each for each in refusals))
    file.unlink()
    await async_wait_until(lambda: "cannot read" in refusals[-1])
    assert policy.grant_for("acme/x") == before
    file.write_text("version: 1")
    await async_wait_until(lambda: policy.grant_for("acme/x").http == ())
    following.cancel()
