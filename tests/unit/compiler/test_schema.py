"""The JSON Schema for editors accepts what the compiler accepts, and knows the same fields."""

import json
from pathlib import Path

import jsonschema
import pytest

from syspool import compile_playbook
from tests.support.playbooks import errors_of

ROOT = Path(__file__).parents[3]
SCHEMA = json.loads((ROOT / "docs" / "playbook.schema.json").read_text())
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)
PLAYBOOKS = [
    path
    for folder in ("examples", "playbooks", "tests")
    for path in sorted((ROOT / folder).rglob("*.yaml"))
    if "\nkind: Composition\n" not in path.read_text()  # which has a schema of its own
]


@pytest.mark.parametrize("path", PLAYBOOKS, ids=lambda path: path.stem)
def test_every_playbook_here_is_valid_and_has_no_warning(path):
    playbook = compile_playbook(path.read_bytes())
    VALIDATOR.validate(playbook.document)
    assert playbook.warnings == ()


@pytest.mark.parametrize(
    "step",
    [
        {},
        {"step": "a", "nxt": "b"},
        {"step": "a", "tool": {"kind": "shell"}},
        {"step": "a", "tool": {"kind": "noop", "url": "x"}},
    ],
)
def test_mistakes_are_caught(step):
    document = {"apiVersion": "noetl.io/v2", "kind": "Playbook", "metadata": {"name": "x"}}
    assert VALIDATOR.is_valid({**document, "workflow": [{"step": "a"}]})
    assert not VALIDATOR.is_valid({**document, "workflow": [step]})


def fields_of(definition):
    return set(SCHEMA["$defs"][definition]["properties"])


@pytest.mark.parametrize(
    ("definitions", "step"),
    [
        (["step"], "zzz: 1"),
        (["arc"], "next: [{step: a, zzz: 1}]"),
        (["loop"], "loop: {in: [], iterator: i, zzz: 1}"),
        (["then"], "tool: {kind: noop, spec: {policy: {rules: [{when: x, then: {zzz: 1}}]}}}"),
        (["tool", "http"], "tool: {kind: http, url: x, zzz: 1}"),
        (["tool", "python"], "tool: {kind: python, code: pass, zzz: 1}"),
        (["tool", "playbook"], "tool: {kind: playbook, path: p, zzz: 1}"),
        (["tool", "wasm"], "tool: {kind: wasm, plugin: {path: p}, zzz: 1}"),
        (["tool", "nats"], "tool: {kind: nats, operation: js_publish, subject: s, zzz: 1}"),
        (["tool", "subscription"], "tool: {kind: subscription, stream: s, consumer: c, zzz: 1}"),
    ],
)
def test_the_schema_has_every_field_that_the_compiler_offers(definitions, step):
    (error,) = errors_of(f"workflow: [{{step: a, {step}}}]")
    offered = set(error.hint.removeprefix("it can have: ").split(", "))
    assert offered <= set().union(*map(fields_of, definitions))
