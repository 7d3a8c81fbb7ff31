"""Executions are recorded by the real host, against a site that is gone when they are replayed."""

import json
import textwrap

import pytest

from syspool import compile_playbook
from syspool_protocol.abi import GuestEvent, Job
from syspool_protocol.journal import UnreadableJournal, read_journal
from syspool_protocol.manifest import Site
from syspool_worker import Host, Limits, Module, Policy, Recording, find_divergence, find_mismatch
from syspool_worker.execution import Denial
from syspool_worker.recorder import MAX_JOURNAL_BYTES, Recorder
from syspool_worker.trail import MAX_DENIALS, MAX_EVENTS, Trail
from tests.support.playbook_text import one_step
from tests.support.recording_site import RecordingSite, Reply

RESTOCK = textwrap.dedent("""\
    apiVersion: noetl.io/v2
    kind: Playbook
    metadata: {path: system/restock}
    workflow:
      - step: stock
        loop: {in: [a, b, c], iterator: shelf, spec: {mode: parallel}}
        tool:
          kind: http
          url: "{{ workload.site }}/stock/{{ shelf }}?key=inline-key"
          auth: {type: bearer, credential: KEY}
        next: plan
      - step: plan
        tool:
          kind: python
          code: |
            import random, time, uuid
            result = {"wanted": 10, "at": time.time(), "id": str(uuid.uuid4()), "n": random.random()}
        next: order
      - step: order
        tool: {kind: http, method: POST, url: "{{ workload.site }}/orders", json: {id: "{{ plan.id }}"}}
        next: end
      - step: end
        tool: {kind: noop, result: {plan: "{{ plan }}", order: "{{ order.data }}"}}
""")  # noqa: E501


def load(source: str) -> Module:
    return Module(compile_playbook(source).wasm)


async def record(module: Module, reply: bytes = b'{"price": 1.10}', **limits) -> Recording:
    with RecordingSite() as site:
        site.fallback = lambda _: Reply(reply)
        site.routes["/stock/a"] = lambda request: Reply(request.headers["Authorization"].encode())
        site.gate("/hang")
        environment = {"NOETL_KEYCHAIN_ENV_VARS": "KEY", "KEY": "the-secret-value"}
        policy = Policy.from_env(environment, allow_http=[site.url])
        grant = policy.grant_for(module.manifest.path)
        grant = grant.model_copy(update={"limits": Limits(**limits)})
        payload, recorder = json.dumps({"site": site.url}).encode(), Recorder()
        async with Host(policy) as host:
            job = Job(execution_id="7")
            ended = await host.execute(module, payload, job, grant=grant, recorder=recorder)
    stored = recorder.journal(ended.error).model_dump_json().encode()
    return Recording(payload, read_journal(stored), ended)


@pytest.fixture(scope="module")
def restock():
    return load(RESTOCK)


async def test_a_replay_has_the_same_replies_clock_and_random_numbers(restock):
    recording = await record(restock)
    assert recording.ended.ok
    assert find_mismatch(restock, recording) is None


async def test_a_replay_notices_another_result_payload_or_reply(restock):
    recording = await record(restock)
    payload, journal, ended = recording.payload, recording.journal, recording.ended

    forged = ended._replace(result=ended.result.replace(b"1.10", b"1.1"))
    mismatch = find_mismatch(restock, Recording(payload, journal, forged))
    assert "1.10" in mismatch.replayed
    assert "1.10" not in mismatch.recorded

    mismatch = find_mismatch(restock, Recording(b'{"site": "http://other"}', journal, ended))
    assert (mismatch.step, mismatch.line) == ("stock", 8)

    cut = journal.model_copy(update={"turns": journal.turns[:-1]})
    assert "left waiting" in find_mismatch(restock, Recording(payload, cut, ended)).reason


async def test_a_journal_names_its_effects_and_holds_no_secret(restock):
    journal = (await record(restock)).journal
    asked = [(each.step, each.summary) for turn in journal.turns for each in turn.asked]
    assert [step for step, _ in asked] == ["stock", "stock", "stock", "order"]
    assert asked[0][1].endswith("/stock/a")
    told = b"".join(frame for turn in journal.turns for frame in turn.outcomes)
    assert b"Bearer [secret]" in told
    assert b"the-secret-value" not in told
    assert "inline-key" not in journal.model_dump_json()


@pytest.mark.parametrize(
    ("old", "new", "step", "reason", "shown"),
    [
        ("/orders", "/v2/orders", "order", "another effect", "/v2/orders"),
        ("[a, b, c]", "[a, b, c, d]", "stock", "did not", "/stock/d"),
        ("[a, b, c]", "[a, c]", "stock", "never asks", "/stock/b"),
        ('"wanted": 10', '"wanted": 11', "plan", "ends differently", '"wanted":11'),
        ('"wanted": 10', '"wanted": 1 // 0', "plan", "ends differently", "ZeroDivisionError"),
        ("{{ order.data }}", "{{ 1 // 0 }}", "end", "ends differently", "ZeroDivisionError"),
    ],
)
async def test_an_edit_is_found_where_it_first_matters(restock, old, new, step, reason, shown):
    found = find_divergence(restock, load(RESTOCK.replace(old, new)), await record(restock))
    assert found.step == step
    assert found.line
    assert shown in f"{found.recorded} {found.replayed}"
    assert reason in found.reason


async def test_an_edit_that_only_moves_lines_and_reorders_requests_does_not_diverge(restock):
    edited = "# a comment\n" + RESTOCK.replace("[a, b, c]", "[c, b, a]").replace(
        "parallel", "sequential"
    )
    assert find_divergence(restock, load(edited), await record(restock)) is None


@pytest.mark.parametrize(
    ("tool", "limits", "error", "interrupted"),
    [
        ("{kind: python, code: 'while True: pass'}", {"cpu_seconds_in_all": 0.1}, "CPU", False),
        ("{kind: python, code: 'x = [0] * 10**7'}", {"memory_bytes": 2**24}, "memory", False),
        ("{kind: http, url: 'http://denied.invalid/'}", {}, "denied", False),
        ("{kind: http, url: '{{ site }}/hang'}", {"deadline_seconds": 0.5}, "deadline", True),
    ],
)
async def test_a_failure_replays(tool, limits, error, interrupted):
    module = load(one_step("system/failing", tool))
    recording = await record(module, **limits)
    assert error in recording.ended.error
    assert recording.journal.interrupted == interrupted
    assert find_mismatch(module, recording) is None
    assert find_mismatch(load(one_step("system/failing", "{kind: noop}")), recording) is not None


async def test_a_journal_stops_at_its_cap_and_the_execution_goes_on(restock):
    recording = await record(restock, b'"%s"' % (b"x" * MAX_JOURNAL_BYTES))
    assert recording.ended.ok
    assert recording.journal.truncated
    assert len(recording.journal.model_dump_json()) < MAX_JOURNAL_BYTES


@pytest.mark.parametrize(("stored", "fault"), [(b'{"format": 2}', "format 2"), (b"{", "damaged")])
def test_a_journal_that_cannot_be_read_says_why(stored, fault):
    with pytest.raises(UnreadableJournal, match=fault):
        read_journal(stored)


def test_a_flood_of_prints_hides_no_denial_and_a_flood_of_denials_is_bounded():
    trail = Trail()
    for _ in range(1000):
        trail.add(GuestEvent(name="log", step="noise", message="x"))
    for number in range(1000):
        trail.deny(Denial("acme/x", Site("steal", 9, 1), f"origin {number} is denied"))
    denials = [event for event in trail.events if event.name == "effect.denied"]
    assert (len(trail.events), len(denials)) == (MAX_EVENTS, MAX_DENIALS)
    assert denials[0].payload == {"error": "origin 0 is denied", "path": "acme/x", "line": 9}
    assert trail.dropped == 2000 - MAX_EVENTS
