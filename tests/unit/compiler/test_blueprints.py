"""What a blueprint file may hold, and where its faults are reported."""

import json

import pytest

from syspool_compiler import CompileError, read_blueprint

QUEUE = "flow:tg:in:{workspace}:{id}"


def checked(document):
    return read_blueprint(json.dumps(document), "plan.json").checked


def test_both_shapes_mean_the_same():
    pair = {"request": "request:tg:x:{workspace}", "response": "response:tg:x:{workspace}"}
    specified = {
        "parameters": {"size": "pixels"},
        "class": {"ask:{workspace}:{class}": pair},
        "flow": {"resize:{id}": {"input": QUEUE, "settings": {"size": "{size}"}}},
        "interfaces": {"in": QUEUE, "ask": pair},
    }
    shipped = {
        "parameters": {"size": {"type": "pixels", "order": 1, "advanced": False}},
        "blueprint": {"ask:{workspace}:{class}": {"topics": pair}},
        "flow": {"resize:{id}": {"topics": {"input": QUEUE}, "parameters": {"size": "{size}"}}},
        "interfaces": {"in": {"flow": QUEUE}, "ask": pair},
        "tags": ["images"],
    }
    assert checked(specified) == checked(shipped)
    assert [(each["name"], each["variant"]) for each in checked(shipped)["processors"]] == [
        ("ask", "{workspace}:{class}"),
        ("resize", "{id}"),
    ]


@pytest.mark.parametrize(
    ("queue", "warning"),
    [
        ("persistent://tg/flow/chunk:{id}", "lacks {workspace}"),
        ("non-persistent://tg/request/embeddings:{class}", "lacks {workspace}"),
        ("queue-pattern:{workspace}:{id}", "does not say whether it is persistent"),
        ("request:tg:librarian", None),
        (QUEUE, None),
    ],
)
def test_a_doubtful_queue_is_accepted_with_one_warning(queue, warning):
    text = f"flow:\n  p:\n    input: {queue}\n    output: {queue}\n"
    warnings = read_blueprint(text, "plan.yml").warnings
    assert [(each.line, warning in each.message) for each in warnings] == [(3, True)] * bool(
        warning
    )


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("flow:\n  p:\n    input: flow:tg:{worksapce}", 3, "did you mean `workspace`"),
        ("flow:\n  p:\n    settings:\n      a: [{b: 'x{size}'}]", 4, "unknown variable {size}"),
        ("flow:\n  p:{name}: {}", 2, "unknown variable {name}"),
        ("flow:\n  p:\n    input: flow:tg:{ id }", 3, "no part of a variable"),
        ("flow:\n  p:\n    input: ''", 3, "is empty"),
        ('flow:\n  p:\n    input: "a\\0b"', 3, "control character"),
        ("flow:\n  p:\n    input: 7", 3, "must be a queue id, not the number 7"),
        ("flow:\n  p:\n    setings: {a: 1}", 3, "did you mean `settings`"),
        ("flow:\n  p:\n    a: flow:x\n    topics: {a: 'flow:y'}", 4, "given twice"),
        ("flow:\n  p: {}\n  p: {}", 3, "duplicate key"),
        ("flow:\n  p:\n    playbook: a/b", 3, "reads one queue"),
        ("flow:\n  p:\n    playbook: a/b\n    request: request:x", 3, "needs a `response`"),
        ("flow:\n  p: {playbook: a/b, input: 'flow:x', output: 'flow:x'}", 2, "its own `input`"),
        ("flow:\n  p: {playbook: 'a/{id}', input: 'flow:x'}", 2, "unknown variable {id}"),
        ("flow: {}\ninterfaces:\n  ask: {request: 'request:x'}", 3, "`request` and `response`"),
        ("flow: {}\nparameters:\n  id: text", 3, "cannot be a parameter"),
        ("flow: {}\nparameters:\n  a: {order: 1}", 3, "needs `type`"),
        ("flow: {}\nparameters:\n  a: {type: t, controlled-by: b}", 3, "no parameter `b`"),
        ("flow: {}\nparameters:\n  a: {type: t, controlled-by: a}", 3, "controlled by itself"),
        ("class: {}\nblueprint: {}", 2, "not both"),
        ("flow: {}\ninterface: {}", 2, "did you mean `interfaces`"),
        ("flow: {}\ntags: a", 2, "must be a list"),
        ("flow: [a]", 1, "must be a mapping"),
        ("description: nothing", 1, "needs a `flow` or a `class`"),
        ('{"flow": {}\n "tags": []}', 2, "invalid YAML"),
        ("flow:\n" + "".join(f"  p{n}: {{}}\n" for n in range(201)), 1, "at most 200 processors"),
    ],
)
def test_a_fault_is_reported_at_its_line(text, line, cause):
    with pytest.raises(CompileError) as refusal:
        read_blueprint(text, "plan.yml")
    [error] = (each for each in refusal.value.diagnostics if each.severity == "error")
    assert error.line == line and cause in error.render()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_is_read_as_tools_write_it(encoding):
    document = {"description": "naïve 🦊 a/b", "flow": {"p": {"settings": {"t": 1e-07}}}}
    text = json.dumps(document, indent="\t").replace("\n", "\r\n").replace("/", "\\/")
    assert read_blueprint(text.encode(encoding), "plan.json").document == document
