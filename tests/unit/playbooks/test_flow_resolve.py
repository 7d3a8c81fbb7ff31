"""What `system/flow/resolve` makes of a blueprint and its parameters."""

import json
from pathlib import Path

import pytest

from syspool import compile_playbook
from syspool.testing import Script, run_playbook
from syspool_compiler import read_blueprint
from tests.support.flows import EXAMPLE, blueprint

RESOLVE = compile_playbook(
    (Path(__file__).parents[3] / "playbooks/system/flow/resolve.yaml").read_bytes()
)


def resolve(document, types=None, flow_id="f", **given):
    payload = {
        "workspace": "w",
        "flow_id": flow_id,
        "name": "plan",
        "blueprint": read_blueprint(json.dumps(document), "plan").checked,
        "types": types or {},
        "given": given,
    }
    return run_playbook(RESOLVE, payload)


def with_one_parameter(definition, **given):
    return resolve(blueprint(parameters={"p": "type"}), {"type": definition}, **given)


def test_each_text_is_substituted_once():
    settings = {
        "all": "{workspace}/{id}/{class}/{blueprint}/{a}/{b-c}",
        "nested": [{"{id}": "{id}"}, 7, None],
        "not ours": '{{id}} {{ id }} {"id": 1} {0}',
    }
    document = {
        "parameters": {"a": "text", "b-c": "text"},
        "flow": {"p:{id}": {"input": "flow:tg:{workspace}:{id}:{a}", "settings": settings}},
    }
    given = {"a": "{id}{b-c}\\1", "b-c": "{a}"}
    [processor] = resolve(document, {"text": {}}, "{class}", **given).result["processors"]
    assert (processor["variant"], processor["topics"]) == (
        "{class}",
        {"input": "flow:tg:w:{class}:{id}{b-c}\\1"},
    )
    assert processor["settings"] == settings | {
        "all": "w/{class}/plan/plan/{id}{b-c}\\1/{a}",
        "nested": [{"{id}": "{class}"}, 7, None],
    }


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({}, ["128", "128", "128"]),
        ({"width": 64}, ["64", "64", "64"]),
        ({"width": "64", "height": 32}, ["64", "32", "32"]),
    ],
)
def test_a_controlled_parameter_follows_its_leader_despite_a_default(given, values):
    parameters = {
        "depth": {"type": "pixels", "controlled-by": "height"},
        "height": {"type": "pixels", "controlled-by": "width"},
        "width": "pixels",
    }
    types = {"pixels": {"type": "integer", "default": 128}}
    found = resolve(blueprint(parameters=parameters), types, **given).result["parameters"]
    assert [found[name] for name in ("width", "height", "depth")] == values


@pytest.mark.parametrize(
    ("definition", "value", "text"),
    [
        ({"type": "float", "min": 0.0, "max": 10.0}, "0.300", "0.300"),
        ({"type": "number", "enum": [0.5, 1]}, "0.50", "0.50"),
        ({"type": "number"}, 0.5, "0.5"),
        ({"type": "integer", "min": 0}, 0, "0"),
        ({"type": "boolean"}, False, "false"),
        ({"type": "boolean", "default": False, "required": True}, None, "false"),
        ({"enum": [{"id": "a", "description": "A"}]}, "a", "a"),
        ('{"default": 0.3}', None, "0.3"),
        ({"type": "string"}, None, ""),
    ],
)
def test_a_value_becomes_text(definition, value, text):
    assert with_one_parameter(definition, p=value).result["parameters"] == {"p": text}


@pytest.mark.parametrize(
    ("definition", "given", "cause"),
    [
        ({"type": "integer"}, {"p": "1.5"}, "'p' must be an integer, not '1.5'"),
        ({"type": "integer"}, {"p": True}, "must be an integer"),
        ({"type": "integer", "max": 9}, {"p": "9" * 400}, "must be at most 9"),
        ({"type": "float"}, {"p": "nan"}, "must be a number"),
        ({"type": "number", "minimum": 0}, {"p": -0.1}, "must be at least 0"),
        ({"type": "boolean"}, {"p": "yes"}, "must be true or false"),
        ({"enum": [{"id": "a"}, "b"]}, {"p": "c"}, "must be one of: a, b"),
        ({"maxLength": 2}, {"p": "abc"}, "at most 2 characters"),
        ({"minLength": 2}, {"p": "a"}, "at least 2 characters"),
        ({"pattern": "^a+$"}, {"p": "ab"}, "a match for ^a+$"),
        ({"pattern": "("}, {"p": "ab"}, "the parameter-type 'type' is faulty"),
        ({"type": "integer", "min": "low"}, {"p": 1}, "the parameter-type 'type' is faulty"),
        ({"required": True}, {}, "'p' is required"),
        ({}, {"q": 1}, "no parameter 'q'; it has: p"),
        ({}, {"p": [1]}, "must be text, a number or a boolean"),
        ("not JSON", {}, "the parameter-type 'type' is not a JSON object"),
        ([1], {}, "the parameter-type 'type' is not a JSON object"),
    ],
)
def test_a_bad_value_is_refused(definition, given, cause):
    assert cause in with_one_parameter(definition, **given).error


def test_a_parameter_needs_its_definition():
    assert "no such parameter-type" in resolve(blueprint(parameters={"p": "lost"}), p=1).error


def test_two_processors_cannot_come_to_one_name():
    document = {"class": {"p:{class}": {}}, "flow": {"p:{id}": {}}}
    assert "come to be named p:plan" in resolve(document, flow_id="plan").error


def test_a_processor_can_be_tested_on_scripted_answers():
    script = Script().queue("call", lambda effect: {"kind": effect.json["word"].upper()})
    run = run_playbook(EXAMPLE / "tag.yaml", {"message": ["a", "b"]}, script=script)
    assert run.result["kinds"] == ["A", "B"]
