"""Files as people save them, scalars as they meant them, and the limits on both."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syspool import CompileError, compile_playbook
from syspool.testing import run_playbook
from tests.support.playbooks import HEADER, compiled, errors_of, result_of, source_of

PLAIN = source_of("""
    workflow:
      - step: greet
        tool:
          kind: python
          code: |
            result = '''é
            😀'''
""")


@pytest.mark.parametrize(
    "saved",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.encode("utf-16-le"),
        PLAIN.encode("utf-32"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r").encode(),
        f"---\n{PLAIN}...\n---\n".encode(),
        PLAIN.encode() + b"\x1a",
    ],
    ids=range(9),
)
def test_encodings_and_line_ends_do_not_matter(saved):
    assert run_playbook(compile_playbook(saved)).result == "é\n😀"


def test_scalars_are_what_they_look_like():
    texts = [
        "on",
        "NO",
        "y",
        "off",
        "12:30",
        "2026-03-01",
        "2026-13-01",
        "0640",
        "1_000",
        "1.2.3",
        "=",
    ]
    typed = {"1e3": 1000.0, "-7": -7, "0x1F": 31, "0o17": 15, ".5": 0.5, "True": True, "~": None}
    typed |= {"'7'": "7", "!!str 7": "7", "!!float 7": 7.0, "9223372036854775807": 2**63 - 1}
    items = "".join(f"\n        - {written}" for written in [*texts, *typed])
    body = f"workflow:\n  - step: a\n    tool:\n      kind: noop\n      result:{items}"
    assert repr(result_of(body)) == repr([*texts, *typed.values()])
    document = compiled(body).document
    assert json.loads(json.dumps(document, allow_nan=False)) == document


def test_keys_are_text_as_written():
    body = "workflow: [{step: a, tool: {kind: noop, result: {on: 1, 200: 2, null: 3, 1.50: 4}}}]"
    assert result_of(body) == {"on": 1, "200": 2, "null": 3, "1.50": 4}


def test_json_with_escaped_surrogate_pairs():
    text = "\U0001f600 \\ud83d\\ude00"
    step = {"step": "start", "tool": {"kind": "noop", "result": text}}
    document = {"apiVersion": "noetl.io/v2", "kind": "Playbook", "metadata": {"name": "json"}}
    assert (
        run_playbook(compile_playbook(json.dumps(document | {"workflow": [step]}))).result == text
    )


def test_anchors_and_merge_keys():
    body = """
        x-base: &base {kind: noop, result: base}
        x-more: &more {result: {a: &one 1, b: *one}, message: m}
        workflow:
          - step: a
            tool: [{<<: [*more, *base]}, {result: "{{ [_prev, 'own'] }}", <<: *base}]
    """
    assert result_of(body) == [{"a": 1, "b": 1}, "own"]
    assert compiled(body).warnings == ()


def alias_bomb():
    lines = ["a0: &a0 [x, x, x, x, x, x, x, x, x]"]
    lines += [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 30)]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("body", "line", "says"),
    [
        (
            "workflow: [{step: a}]\nworkflow: [{step: b}]",
            5,
            "duplicate key `workflow`: it is also on line 4",
        ),
        ("workflow:\n\t- step: a", 5, "indented with a tab"),
        ("workflow:\n  - step: a\n    desc: x\n\tnext: a", 7, "indented with a tab"),
        ("workflow:\n  - step: a\n    when: {{ x }}", 6, "put quotes round"),
        ("workflow:\n  - step: a\n    desc: {{ x }} and {{ y }}", 6, "put quotes round"),
        ("workflow: [{step: 'a}]", 4, "invalid YAML"),
        ("```yaml", 4, "Markdown fence"),
        ("x:\xa01\ny: 2", 5, "no-break space"),
        ("x: &x [*x]", 4, "inside its own anchor"),
        ("x: *nope", 4, "no anchor"),
        (alias_bomb(), 9, "aliases expanded"),
        ("x: " + "[" * 100_000, 4, "deeper than the limit of 64"),
        ("a: &a " + "[" * 40 + "]" * 40 + "\nb: " + "[" * 40 + "*a" + "]" * 40, 5, "deeper"),
        ("x: " + "y" * 5_000_000, 1, "limit of 4 MiB"),
        ("x: a\0b", 4, "U+0000"),
        ("workflow: [{step: a}]\n---\nkind: Playbook", 6, "second YAML document"),
        ("x-a: !!python/object:os.system x\nworkflow: [{step: a}]", 4, "tag"),
        ("x-a: .inf\nworkflow: [{step: a}]", 4, "JSON cannot hold"),
        ("x-a: 9223372036854775808\nworkflow: [{step: a}]", 4, "64 bits"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_file_that_cannot_be_read_says_why_and_where(body, line, says):
    (error,) = errors_of(body)
    assert says in error.render()
    assert error.line == line


@pytest.mark.parametrize(
    ("source", "says"),
    [
        (b"", "1:1: error: the file is empty"),
        (b"- a list", "must be a mapping"),
        (
            HEADER.encode() + "desc: café".encode("cp1252"),
            "4:10: error: byte 0xE9 is not valid UTF-8",
        ),
        (b"kind: Playbook\nmetadata: {path: a/../b}", "`..`"),
        (b"apiVersion: noetl.io/v3", "`apiVersion` cannot be"),
    ],
)
def test_a_file_that_is_no_playbook(source, says):
    with pytest.raises(CompileError) as raised:
        compile_playbook(source)
    assert says in str(raised.value)


WORDS = (
    "step tool kind noop http python nats subscription playbook workbook name next arcs when set"
)
WORDS += (
    " loop in iterator spec mode cursor policy rules then else do jump retry to input code url a"
)
LEAVES = st.sampled_from([*WORDS.split(), "{{ a }}", "{{", "", "\ud800", None, True, 0, 1.5])
SHAPES = st.recursive(
    LEAVES,
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(WORDS.split()), inner, max_size=3)
    ),
    max_leaves=8,
)


def places_in(tree):
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places_in(tree[key])


EVERYTHING = """
    workload: {a: "{{ 1 }}"}
    executor: {capabilities: [http, nats, playbook, subscription], spec: {entry_step: a}}
    workbook: [{name: w, tool: {kind: nats, operation: kv_put, bucket: b, key: k, value: 1}}]
    workflow:
      - step: a
        spec: {timeout: 1, policy: {admit: {rules: [{when: a, then: {allow: true}}]}}}
        loop: {cursor: {kind: subscription, stream: s, consumer: c}, iterator: i, spec: {mode: cursor}}
        tool:
          - {name: t, kind: http, url: u, auth: {type: none}, iterator: {items: [], item: j}, set: {x: 1}}
          - {kind: workbook, name: w, input: {}}
          - {kind: playbook, path: p, retry: {retry_on: [timeout]}}
          - kind: python
            libs: {m: {from: math, import: pi}}
            code: pass
            spec: {policy: {rules: [{when: a, then: {do: jump, to: t}}, {else: {then: {do: retry}}}]}}
        next: {arcs: [{step: b, when: a, args: {}}, {then: [b]}]}
      - {step: b, loop: {in: [], iterator: i}}
"""


@settings(derandomize=True, deadline=None, database=None, max_examples=250)
@given(st.data())
def test_a_damaged_playbook_compiles_or_is_refused_and_never_crashes(data):
    document = json.loads(EVERYTHING_AS_JSON)
    places = list(places_in(document))
    holder, key = places[data.draw(st.integers(0, len(places) - 1))]
    holder[key] = data.draw(SHAPES)
    try:
        assert compile_playbook(json.dumps(document)).wasm.startswith(b"\0asm")
    except CompileError as error:
        assert all(each.line == 1 and each.column > 0 for each in error.diagnostics)


EVERYTHING_AS_JSON = json.dumps(compiled(EVERYTHING).document)
