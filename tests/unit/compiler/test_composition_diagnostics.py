"""What is wrong with a composition is said at its file, line and column, all in one pass."""

import json
from pathlib import Path

import jsonschema
import pytest
from referencing import Registry, Resource

from syspool import CompileError, compile_playbook
from syspool_compiler.composition import upstream
from syspool_protocol.errors import SyspoolError
from tests.support.compositions import composition, gives, task

ROOT = Path(__file__).parents[3]
HEADER = "apiVersion: noetl.io/v2\nkind: Composition\nmetadata: {path: infra/test}\n"
NOOP = "tool: {kind: noop}"


def source(tasks="", entry="", top=""):
    """The formula `b` has `tasks` after its task `first`, and `entry` in its entry."""
    return f"""{HEADER}formulas:
  - {{id: a, tasks: [{{name: etcd, {NOOP}}}]}}
  - id: b
    tasks: [{{name: first, {NOOP}}},
      {tasks}]
composition:
  formulas:
    - {{formula_id: a}}
    - {{formula_id: b, {entry}}}
{top}
"""


def with_task(fields):
    return source(f"{{name: t, {NOOP}, {fields}}}")


def reading(expression, entry="depends_on: [a]"):
    return source(f'{{name: t, tool: {{kind: noop, result: "{{{{ {expression} }}}}"}}}}', entry)


def with_gate(fields):
    return source(entry=f"depends_on: [a], health_gate: {{{fields}}}")


def diagnostics_of(text, **files):
    def beside(name):
        if name not in files:
            raise SyspoolError(f"cannot read {name}")
        return files[name].encode()

    try:
        return compile_playbook(text, "infra/dag.yaml", beside).warnings
    except CompileError as error:
        return error.diagnostics


def assert_says(found, at, message, hint=None):
    assert found.source_line[found.column - 1 :].startswith(at), found.render()
    assert message in found.message
    assert hint is None or hint in found.hint


ERRORS = [
    # Formulas and their entries
    (source().replace("formula_id: a", "formula_id: A"), "A}", "`A` is not declared"),
    (source(entry="depends_on: [{formula_id: c}]"), "c}", "the formula `c` is not declared"),
    (source(top="    - {formula_id: a}"), "a}", "formula `a`: it is also on line 11"),
    (
        source().replace("  - id: b", f"  - {{id: a, tasks: [{{name: t, {NOOP}}}]}}\n  - id: b"),
        "a, tasks: [{name: t",
        "duplicate formula `a`: it is also on line 5",
    ),
    (
        source(entry="depends_on: [a]").replace("    - {formula_id: a}\n", ""),
        "a]",
        "the formula `a` is not in the composition",
    ),
    (source(entry="depends_on: [a, a]"), "a]", "duplicate dependency on `a`"),
    (source(entry="depends_on: [b]"), "b]", "the dependencies form a cycle: b -> b"),
    (
        source(entry="depends_on: [a]").replace("formula_id: a", "formula_id: a, depends_on: b"),
        "b}",
        "the dependencies form a cycle: a -> b -> a",
    ),
    (source(entry="depends_on: [{formula_id: a, condition: done}]"), "done", "cannot be `done`"),
    (source(entry="depends_on: [{condition: failed}]"), "{cond", "a dependency needs `formula_id`"),
    (source(entry="depends_on: [[a]]"), "[a]]", "a dependency must be a name, not a list"),
    (source(entry="parallel: no"), "no}", "`parallel` must be true or false"),
    (source(entry="paralel: true"), "paralel", "has no field `paralel`", "`parallel`?"),
    (source().replace("id: a", "id: 'x::y'"), "'x::y', tasks", "must not contain `::`"),
    (source().replace(f"[{{name: etcd, {NOOP}}}]", "[]"), "[]", "`tasks` must not be empty"),
    (
        source().replace("{id: a,", "{id: a, parallel: false,"),
        "parallel",
        "a formula has no field `parallel`",
        "in the formula's entry",
    ),
    # Tasks
    (source(f"{{name: first, {NOOP}}}"), "first", "task `b::first`: it is also on line 7"),
    (source(f"{{name: 'x::y', {NOOP}}}"), "'x::y'", "the name `x::y` must not contain `::`"),
    (source(f"{{name: ':x', {NOOP}}}"), "':x'", "must not start or end with `:`"),
    (source(f'{{name: "x\\ny", {NOOP}}}'), '"x', "a name must be one line"),
    (source(f"{{name: {'x' * 201}, {NOOP}}}"), "xxx", "at most 200 characters"),
    (source(f"{{name: '{{{{ x }}}}', {NOOP}}}"), "'{{", "it cannot be a template"),
    (source(f"{{{NOOP}}}"), "{tool", "a task needs `name`"),
    (source("{name: t}"), "{name: t", "a task needs `tool`"),
    (source("{name: t, tool: {kind: shell}}"), "shell", "`shell`"),
    (source("{name: t, tool: {kind: python, code: 'x = open(1)'}}"), "'x", "not supported"),
    (source("{name: t, tool: {kind: wasm}}"), "{kind: wasm", "`plugin`"),
    (with_task("depends_on: [frist]"), "frist", "`b` has no task `frist`", "`first`?"),
    (with_task("depends_on: ['a::etcd']"), "'a::", "has no task `a::etcd`", "under `composition`"),
    (with_task("depends_on: [t]"), "t]", "the dependencies form a cycle: b::t -> b::t"),
    (with_task("retries: -1"), "-1", "`retries` must be a whole number from 0 to 1,000"),
    (with_task("retries: true"), "true", "`retries` must be a whole number"),
    (with_task("timeout_seconds: 0"), "0", "must be from 0.001 seconds to 30 days"),
    (with_task("retry_delay_seconds: soon"), "soon", "must be from 0 seconds to 30 days"),
    (with_task("max_retries: 1"), "max_", "a task has no field `max_retries`", "`retries`?"),
    (with_task("loop: {iterator: n}"), "{iterator", "`in`"),
    # What templates read
    (reading("1 | lenght"), "lenght", "no filter `lenght`"),
    (reading("first.x"), "first", "`b::t` reads `b::first`, which is not upstream", "task's"),
    (reading("tasks['a::etcd']", entry=""), "tasks", "is not upstream of it", "formula's"),
    (reading("tasks['a::ectd']"), "tasks", "has no task `a::ectd`", "`a::etcd`?"),
    (reading("tasks.etcd"), "tasks", "the formula `b` has no task `etcd`", "`tasks['a::etcd']`"),
    # Gates
    (source(entry=f"health_gate: {{{NOOP}}}"), "health_gate", "of `b` needs `depends_on`"),
    (with_gate("expect: 'true'"), "{expect", "`health_gate` needs `tool`"),
    (with_gate("tool: {kind: htp}"), "htp", "no tool kind `htp`"),
    (with_gate(f"{NOOP}, expect: '{{{{ output | nope }}}}'"), "nope", "no filter `nope`"),
    (with_gate(f"{NOOP}, expect: [1]"), "[1]", "`expect` must be an expression"),
    (with_gate(f"{NOOP}, expect: 200"), "200", "not a number", "{{ output.data == 200 }}"),
    (with_gate(f"{NOOP}, expect: '3'"), "'3'", "`expect` must be a condition, not a number"),
    (with_gate(f"{NOOP}, expect: first"), "first", "reads `b::first`, which is not upstream"),
    (with_gate(f"{NOOP}, interval_seconds: 0"), "0", "`interval_seconds` must be from 0.001"),
    (with_gate(f"{NOOP}, retries: 1"), "retries", "`health_gate` has no field `retries`"),
    (
        with_gate(NOOP).replace("name: first", "name: health-gate"),
        "health-gate",
        "that is the name of the formula's gate",
    ),
    # The top level
    (source(top="max_parallel_tasks: 0"), "0", "a whole number from 1 to 10,000"),
    (source(top="fail_fast: 1"), "1", "`fail_fast` must be true or false"),
    (source(top="  fail_fast: true"), "fail_fast", "has no field `fail_fast`", "top level"),
    (source(top="formulas_from: gone"), "gone", "`formulas_from`: cannot read gone"),
    (source().partition("composition:")[0], "apiVersion", "a composition needs `composition`"),
    (source().replace("path: infra/test", "path: system/x, overridable: true"), "{path", "neither"),
    (
        source("{name: t, tool: {kind: http, url: /x}}", top="executor: {capabilities: []}"),
        "{kind: http",
        "the capability `http` is used but not declared",
    ),
]


@pytest.mark.parametrize("case", ERRORS, ids=lambda case: case[2])
def test_a_fault_is_an_error_at_its_place(case):
    text, *expected = case
    errors = [each for each in diagnostics_of(text) if each.severity == "error"]
    assert_says(errors[0], *expected)
    assert len({each.message for each in errors}) == 1


SETS = "{name: s, tool: {kind: noop, set: {ctx.token: 1}}}"
WARNINGS = [
    (source().replace("    - {formula_id: a}\n", ""), "a, tasks", "the formula `a` never runs"),
    (source(top="failfast: true"), "failfast", "`failfast`", "`fail_fast`?"),
    (reading("etcd.members"), "etcd", "nothing defines `etcd`", "`tasks['a::etcd']`"),
    (reading("a.etcd.members"), "a.etcd", "nothing defines `a`", "`tasks['a::etcd']`"),
    (
        reading("ctx.token").replace("{name: t,", f"{SETS}, {{name: t, depends_on: [s],"),
        "ctx.token }",
        "nothing defines `ctx.token`",
        "pass it on as a result",
    ),
    (
        reading("ctx.token").replace(
            "name: t,", f"name: t, loop: {{iterator: n, cursor: {SETS[16:-1]}}},"
        ),
        "ctx.token }",
        "nothing defines `ctx.token`",
        "one task, item or cursor",
    ),
    (with_gate(f"{NOOP}, expect: '{{{{ output.n }}}} > 2'"), "'{{", "this `expect` gives text"),
]


@pytest.mark.parametrize("case", WARNINGS, ids=lambda case: case[2])
def test_a_likely_mistake_is_a_warning(case):
    text, *expected = case
    [found] = diagnostics_of(text)
    assert found.severity == "warning"
    assert_says(found, *expected)


def test_faults_in_both_files_are_reported_together_each_in_its_own():
    text = source(entry="depends_on: [storge]", top="formulas_from: more")
    more = f"""formulas:
  - {{id: a, tasks: [{{name: t, {NOOP}}}]}}
  - {{id: storage, tasks: [{{name: t, tool: {{kind: noop, result: "{{{{ 1 | nope }}}}"}}}}]}}
"""
    text = text.replace(
        "    - {formula_id: a}", "    - {formula_id: a}\n    - {formula_id: storage}"
    )
    assert [(e.file, e.line, e.message) for e in diagnostics_of(text, more=more)] == [
        ("infra/dag.yaml", 13, "the formula `storge` is not declared"),
        ("infra/more", 2, "duplicate formula `a`: it is also on line 5 of infra/dag.yaml"),
        ("infra/more", 3, "no filter `nope`"),
    ]


def test_a_file_of_formulas_may_be_a_plain_list_and_have_some_to_spare():
    text = f"{HEADER}formulas_from: more\ncomposition: {{formulas: [{{formula_id: a}}]}}"
    more = "".join(f"- {{id: {id_}, tasks: [{{name: t, {NOOP}}}]}}\n" for id_ in "ab")
    assert diagnostics_of(text, more=more) == ()
    [found] = diagnostics_of(text, more=more + "- {id: [}")
    assert (found.file, found.line) == ("infra/more", 3)


def test_a_long_cycle_is_named_by_its_ends():
    tasks = [task(f"t{n}", f"t{(n + 1) % 100}") for n in range(100)]
    [found] = diagnostics_of(composition({"f": tasks}))
    assert "cycle: f::t0 -> f::t1 -> " in found.message
    assert found.message.endswith(" -> f::t21 -> (77 more) -> f::t99 -> f::t0")


def test_reads_that_name_no_task_are_bounded(monkeypatch):
    monkeypatch.setattr(upstream, "_MOST_UNNAMED_READS", 10)
    tasks = [task(f"t{n}", *[f"t{n - 1}"][:n], tool=gives("{{ tasks }}")) for n in range(8)]
    assert diagnostics_of(composition({"f": tasks[:5]})) == ()
    [found] = diagnostics_of(composition({"f": tasks}))
    assert found.message == "the tasks read over 10 results through `tasks`"


SCHEMAS = {
    file.name: json.loads(file.read_text()) for file in (ROOT / "docs").glob("*.schema.json")
}
SCHEMA = SCHEMAS["composition.schema.json"]


def test_the_schema_takes_the_example_and_refuses_a_mistake():
    resources = ((name, Resource.from_contents(each)) for name, each in SCHEMAS.items())
    validator = jsonschema.Draft202012Validator(
        SCHEMA, registry=Registry().with_resources(resources)
    )
    example = compile_playbook((ROOT / "examples" / "cluster.yaml").read_bytes())
    assert example.warnings == ()
    validator.validate(example.document)
    validator.validate(compile_playbook(with_task("depends_on: first")).document)
    assert not validator.is_valid(json.loads(composition({"f": [task("a::b")]})))


@pytest.mark.parametrize(
    ("definition", "text"),
    [
        ("formula", source().replace("{id: a,", "{id: a, zzz: 1,")),
        ("task", with_task("zzz: 1")),
        ("entry", source(entry="zzz: 1")),
        ("gate", with_gate(f"{NOOP}, zzz: 1")),
    ],
    ids=lambda value: value[:7],
)
def test_the_schema_has_the_fields_that_the_compiler_offers(definition, text):
    [found] = diagnostics_of(text)
    offered = set(found.hint.removeprefix("it can have: ").split(", "))
    assert offered == set(SCHEMA["$defs"][definition]["properties"])
