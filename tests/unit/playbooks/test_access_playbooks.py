"""The answers of the shipped `system/auth`, `system/rbac` and `system/dispatch`."""

import pytest

from syspool import compile_playbook
from syspool.testing import Failure, Response, Script, run_playbook
from tests.support.tenants import SYSTEM

AUTH, RBAC, DISPATCH = (
    compile_playbook((SYSTEM / f"{name}.yaml").read_bytes())
    for name in ("auth", "rbac", "dispatch")
)


def test_started_by_hand_they_allow_nothing_and_touch_nothing():
    runs = [run_playbook(playbook) for playbook in (AUTH, RBAC, DISPATCH)]
    assert [run.result.get("allow") for run in runs] == [False, False, None]
    assert runs[2].result == {"pool": "shared"}
    assert not any(run.effects for run in runs)


def test_auth_accepts_only_stored_tokens():
    stored = {"token": {"id": "1", "label": None, "roles": ["viewer"]}}
    assert run_playbook(AUTH, stored).result == {"allow": True, "roles": ["viewer"]}
    assert run_playbook(AUTH, {"bearer": "a.b.c"}).result["allow"] is False


@pytest.mark.parametrize(
    ("action", "able"),
    [
        ("catalog.list", {"admin", "runner", "viewer"}),
        ("config.read", {"admin", "runner", "viewer"}),
        ("execution.start", {"admin", "runner"}),
        ("flow.stop", {"admin", "runner"}),
        ("catalog.register", {"admin"}),
        ("catalog.remove", {"admin"}),
        ("anything.new", {"admin"}),
    ],
)
def test_rbac_follows_its_table(action, able):
    def allows(role):
        return run_playbook(RBAC, {"action": action, "roles": ["other", role]}).result["allow"]

    assert set(filter(allows, ["admin", "runner", "viewer", "Admin", "*.*"])) == able


@pytest.mark.parametrize(
    ("facts", "pool"),
    [
        ({"capabilities": ["nats", "http"]}, "egress"),
        ({"capabilities": ["nats"]}, "shared"),
        ({"capabilities": ["http"], "pools": ["shared"]}, "shared"),
        ({"capabilities": ["http"], "metadata": {"pool": "gpu"}}, "gpu"),
    ],
)
def test_dispatch_prefers_the_playbooks_wish_to_its_table(facts, pool):
    given = {"pool_by_capability": {"http": "egress"}, "pools": ["shared", "egress"], **facts}
    assert run_playbook(DISPATCH, given).result == {"pool": pool}


def test_the_oidc_example_answers_with_the_claims_or_the_reason():
    example = compile_playbook((SYSTEM.parents[1] / "examples/auth_with_oidc.yaml").read_bytes())
    script = (
        Script()
        .http("GET", "*/openid-configuration", Response(200, {"jwks_uri": "https://idp/keys"}))
        .http("GET", "https://idp/keys", Response(200, {"keys": []}))
        .jwt({"sub": "ann", "roles": "runner viewer", "exp": 7}, Failure("TOKEN_EXPIRED", "old"))
    )
    good, bad = (run_playbook(example, {"bearer": "a.b.c"}, script=script) for _ in range(2))
    identity = {"subject": "ann", "roles": ["runner", "viewer"], "expires_at": 7}
    assert good.result == {"allow": True, **identity}
    assert good.effects[-1].request["token"] == "a.b.c"
    assert bad.result == {"allow": False, "reason": "old"}
