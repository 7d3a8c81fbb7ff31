"""A composition's plan, as `dag show` and `dag export` draw it."""

import json
import re
from pathlib import Path

from syspool import _dag_drawing as drawing
from syspool import compile_playbook
from syspool_protocol.dag_plan import read_plan
from tests.support.compositions import NOOP, after, composition, task

ROOT = Path(__file__).parents[3]


def drawn(draw, source):
    compiled = compile_playbook(source)
    return "\n".join(draw(drawing.Graph(compiled.manifest.path, read_plan(compiled.wasm))))


def edges_of(source):
    edges = json.loads(drawn(drawing.as_json, source))["edges"]
    return {(edge["from"], edge["to"], edge["condition"]) for edge in edges}


def test_the_manual_shows_the_example_as_it_is_drawn():
    text = drawn(drawing.as_text, (ROOT / "examples" / "cluster.yaml").read_bytes())
    assert text in (ROOT / "docs" / "compositions.md").read_text()


def test_last_tasks_lead_to_the_gate_or_else_to_each_first_task():
    formulas = {
        "a": [task("early"), task("x", "early"), task("y")],
        "b": [task("p"), task("q")],
        "c": [task("p"), task("q", "p")],
    }
    entries = {"b": after("a", health_gate={"tool": NOOP}), "c": after("b", "failed")}
    assert edges_of(composition(formulas, entries)) == {
        ("a::early", "a::x", "completed"),
        ("a::x", "b::health-gate", "completed"),
        ("a::y", "b::health-gate", "completed"),
        ("b::health-gate", "b::p", "completed"),
        ("b::health-gate", "b::q", "completed"),
        ("b::p", "c::p", "failed"),
        ("b::q", "c::p", "failed"),
        ("c::p", "c::q", "completed"),
    }


def test_wide_formulas_are_joined_through_points():
    wide = [task(f"t{n}") for n in range(40)]
    edges = edges_of(composition({"a": wide, "b": wide}, {"b": after("a", "always")}))
    assert len(edges) == 81 and ("a::::end", "b::::start", "always") in edges


def test_names_stay_text():
    name = 'x"] --> <b>&\\'
    source = composition({"end": [task(name), task("next", name)]})
    assert r'  "end::x\"] --> <b>&amp;\\" -> "end::next";' in drawn(drawing.as_dot, source)
    mermaid = drawn(drawing.as_mermaid, source)
    assert re.findall(r".*-->.*", mermaid) == ["  n2 --> n3"] and "<b>" not in mermaid
    assert edges_of(source) == {(f"end::{name}", "end::next", "completed")}
