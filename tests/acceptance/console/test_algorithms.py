"""The console's difference, layout and JSON code, run in the browser on generated inputs."""

import itertools
import json
import random
from functools import cache


def call(tab, module, body, cases):
    """`body` is an expression of the module `m` and of one case, `c`."""
    tab.open()
    script = f"""async (text) => {{
        const m = await import("./console/lib/{module}.js");
        return JSON.stringify(JSON.parse(text).map((c) => {body}));
    }}"""
    return zip(cases, json.loads(tab.page.evaluate(script, json.dumps(cases))), strict=True)


@cache
def lines_in_common(before, after):
    if not before or not after:
        return 0
    if before[0] == after[0]:
        return 1 + lines_in_common(before[1:], after[1:])
    return max(lines_in_common(before[1:], after), lines_in_common(before, after[1:]))


def test_a_difference_is_the_shortest_and_holds_both_texts(tab):
    dice = random.Random(1)
    cases = [[dice.choices("abc", k=dice.randrange(12)) for _ in "12"] for _ in range(500)]
    for (before, after), lines in call(tab, "diff", "m.diffLines(...c)", cases):
        for side, text in (("before", before), ("after", after)):
            numbered = [(line[side], line["text"]) for line in lines if line[side]]
            assert numbered == list(enumerate(text, 1))
        same = sum(line["change"] == "same" for line in lines)
        assert same == lines_in_common(tuple(before), tuple(after))


def test_no_two_steps_overlap_and_only_a_cycle_has_an_edge_that_runs_upwards(tab):
    dice = random.Random(2)

    def graph(has_cycles):
        size = dice.randrange(1, 30)
        pairs = [dice.choices(range(size), k=2) for _ in range(dice.randrange(2 * size))]
        return {
            "has_cycles": has_cycles,
            "nodes": [{"name": name} for name in dice.sample(range(size), size)],
            "edges": [{"source": a, "target": b} for a, b in pairs if has_cycles or a < b],
        }

    cases = [graph(has_cycles) for has_cycles in (False, True) * 100]
    for case, scene in call(tab, "scenes", "m.playbookScene(c)", cases):
        boxes = {box["name"]: box for box in scene["boxes"]}
        assert (len(boxes), len(scene["paths"])) == (len(case["nodes"]), len(case["edges"]))
        for box in boxes.values():
            assert -0.01 <= box["x"] <= scene["width"] - box["width"] + 0.01
            assert 0 <= box["y"] <= scene["height"] - box["height"]
        for a, b in itertools.combinations(boxes.values(), 2):
            assert abs(a["x"] - b["x"]) >= a["width"] or abs(a["y"] - b["y"]) >= a["height"]
        for edge in case["edges"]:
            assert case["has_cycles"] or boxes[edge["source"]]["y"] < boxes[edge["target"]]["y"]


def test_a_result_is_found_and_indented_as_python_would_with_every_digit(tab):
    results = [2**63 - 1, 'a "result": {[,\\', {}, [[], {"9": None, "1": [0.1, "}"]}], "\u2028"]
    cases = [json.dumps({"a": {"result": 0}, "b": "result", "result": each}) for each in results]
    found = call(tab, "json", "m.indented(m.memberText(c, 'result'))", cases)
    assert [text for _, text in found] == [json.dumps(each, indent=2) for each in results]
