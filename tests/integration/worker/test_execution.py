"""Compiled playbooks on the real host."""

import asyncio
import json
import textwrap

import pytest

from syspool_compiler import compile_playbook
from syspool_protocol.abi import Capability, Job
from syspool_worker import (
    Host,
    Instance,
    Limits,
    Module,
    PlaybookNotFound,
    Policy,
    Resolved,
    RunResult,
)
from syspool_worker.grant import MIB
from tests.support.playbook_text import EXACT_JSON
from tests.support.recording_site import RecordingSite
from tests.support.waiting import async_wait_until
from tests.support.wat import asking, frame

SPIN = "{kind: python, code: 'while True: pass'}"


def module(path: str, workflow: str) -> Module:
    """The workflow starts on line 5."""
    header = f"apiVersion: noetl.io/v2\nkind: Playbook\nmetadata: {{name: t, path: {path}}}\n"
    return Module(compile_playbook(f"{header}workflow:\n{textwrap.dedent(workflow).strip()}").wasm)


def tool(path: str, call: str) -> Module:
    return module(path, f"- step: work\n  tool: {call}")


class Library(dict):
    def add(self, added: Module) -> Module:
        self[added.manifest.path] = added
        return added

    async def resolve(self, request, caller, tenant):
        name = request.path or request.catalog_id
        if name not in self:
            raise PlaybookNotFound(f"no playbook {name}")
        return Resolved(self[name])


@pytest.fixture
def site():
    with RecordingSite() as site:
        yield site


@pytest.fixture
async def host(site):
    environment = {"NOETL_KEYCHAIN_ENV_VARS": "KEY", "KEY": "the-secret"}
    policy = Policy.from_env(environment, allow_http=[site.url])
    async with Host(policy, resolver=Library()) as host:
        yield host


async def run_within(host: Host, playbook: Module, **limits) -> RunResult:
    grant = host.policy.grant_for(playbook.manifest.path)
    return await host.execute(playbook, grant=grant.model_copy(update={"limits": Limits(**limits)}))


async def test_a_parallel_loop_overlaps_its_effects_in_one_crossing(host, site, monkeypatch):
    crossings = []
    serve = Instance.serve_import
    monkeypatch.setattr(Instance, "serve_import", lambda *a: crossings.append(a[1]) or serve(*a))
    gate = site.gate("/item")
    playbook = module(
        "acme/fan",
        f"""
        - step: work
          loop:
            in: {list(range(20))}
            iterator: n
            spec: {{mode: parallel, max_in_flight: 20}}
          tool: {{kind: http, url: "{site.url}/item?n={{{{ n * 2 }}}}"}}
        """,
    )
    running = asyncio.create_task(host.execute(playbook))
    await async_wait_until(lambda: len(site.received) == 20)
    gate.set()
    assert json.loads((await running).result)["stats"]["success"] == 20
    assert crossings == ["http"]


async def test_a_spinning_guest_holds_up_nobody_and_stops_when_cancelled(host):
    spinners = [
        asyncio.create_task(
            run_within(host, tool("acme/spin", SPIN), cpu_seconds_between_effects=900)
        )
        for _ in range(3)
    ]
    quick = tool("acme/quick", "{kind: noop, result: 1}")
    for _ in range(5):
        assert (await host.execute(quick)).result == b"1"
    assert not any(spinner.done() for spinner in spinners)
    for spinner in spinners:
        spinner.cancel()
    await asyncio.wait(spinners)
    await asyncio.wait_for(asyncio.to_thread(host.threads.shutdown), 60)


@pytest.mark.parametrize(
    ("code", "limits", "message"),
    [
        ("while True: pass", {"cpu_seconds_in_all": 0.1}, "the CPU limit of 0.1 s"),
        (
            "while not context.update({len(context): 'x' * 9999}): pass",
            {"memory_bytes": 8 * MIB},
            "the memory limit of 8 MiB",
        ),
    ],
    ids=["cpu", "memory"],
)
async def test_a_limit_is_named_with_the_step_and_the_line(host, code, limits, message):
    ended = await run_within(host, tool("acme/x", f'{{kind: python, code: "{code}"}}'), **limits)
    assert message in ended.error
    assert (ended.step, ended.line) == ("work", 6)


async def test_a_hanging_effect_ends_at_the_deadline(host, site):
    site.gate("/")
    ended = await run_within(
        host, tool("acme/x", f"{{kind: http, url: '{site.url}'}}"), deadline_seconds=0.2
    )
    assert ended.error == "the deadline of 0.2 s was exceeded"


async def test_effects_still_in_flight_end_with_the_execution(host):
    timers = frame(1, b'{"seconds": 900}') + frame(2, b'{"seconds": 0}')
    before = asyncio.all_tasks()
    assert (await host.execute(Module(asking(Capability.TIMER, timers)))).ok
    assert asyncio.all_tasks() == before


async def test_bad_arguments_are_that_effects_error(host, site):
    playbook = tool(
        "acme/x", f"{{kind: http, url: '{site.url}', timeout: '{{{{ workload.timeout }}}}'}}"
    )
    assert "invalid http call: timeout" in (await host.execute(playbook, b'{"timeout": -1}')).error
    assert site.received == []


async def test_a_sub_playbook_passes_values_unchanged(host):
    host.resolver.add(
        module(
            "acme/child",
            """
            - step: first
              tool: {kind: noop, result: "{{ [execution_id, workload.value] }}"}
              next: {arcs: [{step: last}]}
            - step: last
              tool: {kind: noop, result: other}
            """,
        )
    )
    parent = tool(
        "acme/parent",
        "{kind: playbook, path: acme/child, return_step: first, input: {value: '{{ value }}'}}",
    )
    ended = await host.execute(parent, f'{{"value":{EXACT_JSON}}}'.encode(), Job(execution_id="9"))
    assert ended.result.decode() == f'["9",{EXACT_JSON}]'


async def test_a_child_has_no_more_than_its_owner(host, site):
    fetch = f"{{kind: http, url: '{site.url}', auth: {{type: bearer, credential: KEY}}}}"
    host.resolver.add(tool("acme/fetch", fetch))
    host.resolver.add(tool("system/fetch", fetch))
    parent = tool("system/parent", "{kind: playbook, path: '{{ workload.child }}'}")
    denied = await host.execute(parent, b'{"child": "acme/fetch"}')
    assert "the credential 'KEY' is denied" in denied.error
    assert site.received == []
    assert (await host.execute(parent, b'{"child": "system/fetch"}')).ok
    assert site.received[0].headers["Authorization"] == "Bearer the-secret"


@pytest.mark.parametrize("naming", ["path: system/inner", "catalog_id: '17'"])
async def test_only_system_code_calls_system_code(host, naming):
    host.resolver["17"] = host.resolver.add(tool("system/inner", "{kind: noop}"))
    ended = await host.execute(tool("acme/x", f"{{kind: playbook, {naming}}}"))
    assert "calling system/inner is denied" in ended.error


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("path: acme/parent", "the limit of 8 nested sub-playbooks"),
        ("path: acme/spin, timeout: 0.1", "acme/spin did not end within 0.1 s"),
        ("path: acme/missing", "no playbook acme/missing"),
    ],
)
async def test_a_sub_playbook_that_cannot_end_well_says_why(host, call, message):
    host.resolver.add(tool("acme/spin", SPIN))
    parent = host.resolver.add(tool("acme/parent", f"{{kind: playbook, {call}}}"))
    assert message in (await host.execute(parent)).error


async def test_children_spend_their_callers_cpu_time(host):
    host.resolver.add(tool("acme/child", "{kind: python, code: 'result = sum(range(200000))'}"))
    parent = module(
        "acme/parent",
        """
        - step: work
          tool: {kind: playbook, path: acme/child}
          next: {arcs: [{step: work}]}
        """,
    )
    assert (
        "the CPU limit of 0.2 s" in (await run_within(host, parent, cpu_seconds_in_all=0.2)).error
    )


async def test_messages_are_acked_only_when_the_whole_execution_succeeds(nats_url, jetstream):
    await jetstream.add_stream(name="S", subjects=["noetl.s"])
    await jetstream.add_consumer("S", durable_name="C", ack_wait=900)
    await jetstream.publish("noetl.s", b'{"n": 6}')
    playbook = module(
        "system/reader",
        """
        - step: pull
          tool: {kind: subscription, source: nats, stream: S, consumer: C, timeout_ms: 5000}
          next: {arcs: [{step: use}]}
        - step: use
          tool: {kind: noop, result: "{{ pull.messages[0].data.n // workload.by }}"}
        """,
    )
    async with Host(Policy(), nats_url=nats_url) as host:
        assert not (await host.execute(playbook, b'{"by": 0}')).ok
        assert (await host.execute(playbook, b'{"by": 2}')).result == b"3"
    info = await jetstream.consumer_info("S", "C")
    assert (info.num_ack_pending, info.delivered.consumer_seq) == (0, 2)
