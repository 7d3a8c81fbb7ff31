"""What the `wasm` tool and `executor.plugin` ask of the host."""

import json

import pytest

from syspool import CompileError, compile_playbook
from syspool.testing import Script, run_playbook
from syspool_protocol.abi import Capability, split_site
from syspool_worker import Grant, Host, Instance, Module, PluginFiles, Policy
from tests.support.plugins import calling, output_of, wasm_playbook

HEAD = "apiVersion: noetl.io/v2\nkind: Playbook\nmetadata: {path: a/b}\nworkload: {n: 1}\n"
BLOCK = "executor: {runtime: wasm, plugin: {path: a/p, version: 2}, capabilities: [object_put]}\n"


def step(tool: str) -> str:
    return f"workflow: [{{step: start, tool: {tool}}}]"


@pytest.mark.parametrize(
    ("source", "head", "body"),
    [
        (BLOCK, {"path": "a/p", "version": 2}, {"n": 1}),
        (BLOCK + step("{kind: noop}"), {"path": "a/p", "version": 2}, {"n": 1}),
        (BLOCK + step("{kind: wasm, input: {m: 2}}"), {"path": "a/p", "version": 2}, {"m": 2}),
        (
            BLOCK + step("{kind: wasm, plugin: {path: a/q, version: '{{ n }}', entry: go}}"),
            {"path": "a/q", "version": 1, "entry": "go"},
            {},
        ),
    ],
    ids=["block alone", "block in place of steps", "block as default", "tool's own"],
)
def test_the_plugin_and_its_input(source, head, body):
    playbook = compile_playbook(HEAD + source)
    assert playbook.manifest.capabilities == (Capability.WASM, Capability.OBJECT_PUT)
    assert bool(playbook.warnings) == ("noop" in source)
    with Instance(Module(playbook.wasm), Grant(capabilities=frozenset(Capability))) as instance:
        [request] = instance.run().requests
    assert (json.loads(split_site(request.head)[0]), json.loads(request.body)) == (head, body)


def test_without_a_list_a_plugin_gets_no_capability():
    playbook = compile_playbook(HEAD + step("{kind: wasm, plugin: {path: a/p}}"))
    assert playbook.manifest.capabilities == (Capability.WASM,)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (step("{kind: wasm}"), "the `wasm` tool needs `plugin`"),
        (step("{kind: wasm, plugin: a/p}"), "`plugin` must be a mapping"),
        (step("{kind: wasm, plugin: {path: a/p, version: latest}}"), "must be a whole number"),
        ("executor: {plugin: {path: a/p}}", "`plugin` needs `runtime: wasm`"),
        ("executor: {runtime: wasm, plugin: {version: 1}}", "`plugin` needs `path`"),
        ("executor: {runtime: wasm, plugin: 3}", "`plugin` must be a mapping"),
        ("executor: {runtime: wasm}", "needs `workflow`"),
    ],
)
def test_a_fault_is_named(source, message):
    with pytest.raises(CompileError, match=message):
        compile_playbook(HEAD + source)


def test_the_testing_kit_scripts_a_plugin_and_shows_a_plugins_calls():
    script = Script().wasm("a/p", lambda effect: {"output_b64": effect.json})
    assert run_playbook(compile_playbook(HEAD + BLOCK), script=script).result == {
        "output_b64": {"n": 1}
    }
    source = wasm_playbook(calling(("object_put", b"k", b"v")), capabilities=["object_put"])
    [effect] = run_playbook(compile_playbook(source)).effects
    assert (effect.tool, effect.request, effect.body) == ("object_put", {"key": "k"}, b"v")


async def test_a_declared_capability_that_the_grant_lacks_is_denied(tmp_path):
    wasm = calling(("object_put", b"k", b"v"))
    (tmp_path / "p.wasm").write_bytes(wasm)
    sources = [HEAD + BLOCK, wasm_playbook(wasm, capabilities=["object_put"])]
    grant = Policy.from_env({}).grant_for("a/b")
    grant = grant.model_copy(update={"capabilities": grant.capabilities - {Capability.OBJECT_PUT}})
    async with Host(Policy.from_env({}), plugins=PluginFiles(tmp_path)) as host:
        called, direct = [
            await host.execute(Module(compile_playbook(source).wasm), grant=grant)
            for source in sources
        ]
    assert output_of(json.loads(called.result)) == b"\3"
    assert "is denied" in direct.error
    assert "object_put" in direct.error
