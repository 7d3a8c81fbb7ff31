"""The limits that the host counts: each ends one execution, and is named in its error."""

import asyncio
import json

import pytest

from syspool_compiler import compile_playbook
from syspool_worker import Host, Module, Policy, Resolved, budget
from tests.support.playbook_text import one_step
from tests.support.recording_site import RecordingSite, Reply

POLICY = """
version: 1
namespaces:
  acme:
    limits: {memory: 8MiB, cpu: 60s, effects: 40, result_size: 2KiB, response_size: 1MiB}
"""
NOTHING = "{kind: noop, result: 1}"
CALL = "{kind: playbook, path: acme/child}"


def module(path: str, tool: str, times: int = 0, mode: str = "parallel") -> Module:
    loop = (
        f"    loop: {{in: {[0] * times}, iterator: n, spec: {{mode: {mode}, max_in_flight: 99}}}}\n"
    )
    ending = "    next: end\n  - {step: end, tool: {kind: noop, result: done}}\n"
    return Module(compile_playbook(one_step(path, tool) + (loop + ending if times else "")).wasm)


class OneChild:
    async def resolve(self, request, caller, tenant):
        return Resolved(self.child)


@pytest.fixture
def site():
    with RecordingSite() as site:
        yield site


@pytest.fixture
async def host(site, tmp_path):
    (tmp_path / "policy.yml").write_text(POLICY)
    policy = Policy(file=tmp_path / "policy.yml", allow_http=[site.url])
    async with Host(policy, resolver=OneChild()) as host:
        yield host


async def test_a_flood_of_effects_ends_before_it_is_sent(host, site):
    get = f"{{kind: http, url: '{site.url}'}}"
    flood, within = await asyncio.gather(
        host.execute(module("acme/x", get, 41)), host.execute(module("acme/y", get, 40))
    )
    assert flood.error == "the limit of 40 effects in one run was exceeded"
    assert within.ok
    assert len(site.received) == 40


async def test_sub_playbooks_spend_their_callers_effects_and_no_rule_can_ignore_that(host, site):
    host.resolver.child = module("acme/child", f"{{kind: http, url: '{site.url}'}}", 15)
    stubborn = CALL[:-1] + ", spec: {policy: {rules: [{else: {then: {do: continue}}}]}}}"
    ended = await host.execute(module("acme/x", stubborn, 5, "sequential"))
    assert ended.error == "the limit of 40 effects in one run was exceeded"
    assert len(site.received) == 30


async def test_a_huge_result_is_dropped(host):
    playbook = module("acme/x", "{kind: noop, result: \"{{ 'x' * workload.value }}\"}")
    assert (await host.execute(playbook, b'{"value": 2046}')).ok
    ended = await host.execute(playbook, b'{"value": 2047}')
    assert (ended.result, ended.error) == (b"null", "the result size limit of 2 KiB was exceeded")


async def test_responses_that_are_each_small_enough_cannot_pile_up(host, site):
    never = site.gate("/never")

    def unfinished():
        yield bytes(1_000_000)
        never.wait()

    site.routes["/"] = lambda _: Reply(unfinished())
    ended = await host.execute(module("acme/x", f"{{kind: http, url: '{site.url}'}}", 40))
    assert ended.error.startswith("the limit of 32 MiB of responses and sub-playbooks held")


async def test_what_the_guest_has_taken_is_held_no_more(host, site):
    site.routes["/"] = Reply(json.dumps("x" * 1_000_000).encode())
    steps = f"[{{kind: http, url: '{site.url}'}}, {NOTHING}]"
    assert (await host.execute(module("acme/x", steps, 40, "sequential"))).error is None


async def test_sub_playbooks_cannot_multiply_the_memory_limit(host):
    code = "import time; kept = 'x' * 3_000_000; time.sleep(seconds); result = len(kept)"
    sleeper = f'{{kind: python, input: {{seconds: "{{{{ value }}}}"}}, code: "{code}"}}'
    host.resolver.child = module("acme/child", sleeper)
    assert (await host.execute(module("acme/x", CALL, 15, "sequential"))).error is None
    waiting = CALL[:-1] + ", input: {value: 900}}"
    ended = await host.execute(module("acme/x", waiting, 15))
    assert ended.error.startswith("the limit of 32 MiB of responses and sub-playbooks held")


async def test_a_flood_of_prints_is_cut_and_sub_playbooks_cannot_prolong_it(host, monkeypatch):
    monkeypatch.setattr(budget, "LOG_BYTES", 2**20)
    noisy = "{kind: python, code: \"for _ in range(1500): print('x' * 300)\"}"
    host.resolver.child = module("acme/child", noisy)
    lines = []
    ended = await host.execute(host.resolver.child, on_event=lines.append)
    assert (ended.error, ended.events_dropped, len(lines)) == (None, 500, 1001)
    ended = await host.execute(module("acme/x", CALL, 5, "sequential"))
    assert ended.error == "the log size limit of 1 MiB was exceeded"
