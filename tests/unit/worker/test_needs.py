"""What `syspool check --policy` says of each kind of call, under the example policy."""

from pathlib import Path

import pytest

from syspool_compiler import compile_playbook
from syspool_worker import Policy, needs_of
from tests.support.playbook_text import one_step

ROOT = Path(__file__).parents[3]
POLICY = Policy.of_any_worker({}, ROOT / "examples" / "policy.yml")
SHOP, CRM = "https://shop.example.com", "https://crm.example.com"
PUBLISH = "kind: nats, operation: js_publish, subject:"


def needs(path: str, call: str):
    source = one_step(path, f"{{{call}}}").replace("{value: 0}", f"{{value: 0, api: '{CRM}'}}")
    return needs_of(compile_playbook(source), POLICY)


@pytest.mark.parametrize(
    ("call", "verdict", "reason"),
    [
        (f"kind: http, url: '{SHOP}/a', method: post", "allowed", ""),
        (f"kind: http, url: '{SHOP}/{{{{ value }}}}'", "allowed", ""),
        (f"kind: http, url: '{SHOP}{{{{ value }}}}'", "run time", ""),
        (f"kind: http, url: '{CRM}/v2/contacts/{{{{ value }}}}'", "run time", ""),
        (f"kind: http, url: '{CRM}/v2/contacts/../deals'", "denied", "routes: [/v2/deals]"),
        (f"kind: http, url: '{CRM}/{{{{ value }}}}', method: PUT", "denied", "methods: [PUT]"),
        (f"kind: http, url: '{CRM}/v2/contacts/1', method: '{{{{ value }}}}'", "run time", "some"),
        ("kind: http, url: 'https://a.example/{{ value }}'", "denied", "namespaces.acme.http"),
        ("kind: http, url: '{{ workload.api }}/v2/contacts/1'", "run time", "1 is allowed"),
        ("kind: http, url: '{{ workload.api }}/x'", "run time", "default workload, the route /x"),
        ("kind: http, url: /api/internal/outbox/claim", "denied", ""),
        ("kind: http, url: 'ftp://x'", "denied", "not a usable URL"),
        ("kind: http, url: 'credential:SHOP_KEY'", "denied", "url: true"),
        (f"kind: http, url: '{SHOP}', auth: SHOP_KEY", "allowed", ""),
        (f"kind: http, url: '{SHOP}', auth: {{credential: CRM}}", "denied", "secrets.CRM.origins"),
        ("kind: http, url: '{{ value }}', auth: SHOP_KEY", "run time", f"only to {SHOP}"),
        ("kind: http, url: '{{ value }}', auth: OTHER", "denied", "namespaces.acme.secrets"),
        (f"{PUBLISH} orders.1.paid", "allowed", ""),
        (f"{PUBLISH} 'orders.*.paid'", "denied", "wildcards"),
        (f"{PUBLISH} 'orders.{{{{ value }}}}.paid'", "run time", ""),
        (f"{PUBLISH} 'noetl.events.{{{{ value }}}}'", "denied", "namespaces.acme.subjects"),
        (f"{PUBLISH} orders.1.paid, auth: SHOP_KEY", "denied", "nats: true"),
        ("kind: subscription, stream: NOETL_EVENTS, consumer: c", "denied", "acme.streams"),
        ("kind: nats, operation: kv_get, bucket: tenant-acme--a, key: k", "allowed", ""),
        ("kind: playbook, path: shared/report", "allowed", ""),
        ("kind: playbook, path: other/report", "denied", "namespaces.acme.playbooks"),
        ("kind: playbook, catalog_id: 7", "run time", "id"),
        ("kind: credential, operation: list", "denied", "only system/"),
    ],
)
def test_the_verdict_on_a_call(call, verdict, reason):
    need = needs("acme/x", call)[-1]
    assert (need.line, need.verdict) == (7, verdict)
    assert reason in need.reason


def test_a_call_that_only_a_tenant_is_denied_is_no_sure_denial():
    need = needs("other/x", "kind: playbook, path: shared/report")[-1]
    assert need.verdict == "run time"
    assert need.reason.startswith("if other is a tenant, calling shared/report is denied")


def test_a_withheld_capability_is_denied():
    need = needs("trial/x", "kind: playbook, path: trial/y")[0]
    assert (need.what, need.verdict) == ("capability playbook", "denied")
