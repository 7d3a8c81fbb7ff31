"""Jinja2 is the oracle for templates, but for the few differences that NoETL asks for."""

import functools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.oracles import TemplateCases, lines_of
from tests.support.playbooks import result_of, template_step

PAYLOAD = {
    "n": 7,
    "s": "Hello wörld",
    "nothing": None,
    "key": "a",
    "xs": [3, 1, 2],
    "words": ["banana", "Cherry", "apple", "Apple"],
    "d": {"b": {"c": 2.5}, "a": 1},
    "scores": {"b": 1, "C": 3, "a": 2},
    "text": "one\n\ntwo three\n",
    "prose": "A well-known sentence, that goes on--and on, extraordinarily. ",
    "users": [
        {"name": "Zoe", "age": 30, "admin": True, "home": {"city": "Oslo"}, "tags": ["x"]},
        {"name": "al", "age": 25, "admin": False},
        {"name": "Bo", "age": 30, "home": {"city": "oslo"}},
    ],
}


def test_a_table_of_templates():
    assert TemplateCases(lines_of("templates.txt")).disagreements(PAYLOAD) == []


SCALARS = (
    st.none()
    | st.booleans()
    | st.integers(-9, 9)
    | st.sampled_from([0.5, 2.0, "", "a", "Bé", "12"])
)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("abk"), inner),
    max_leaves=5,
)
FILTERS = "length string int float abs first last list sort upper title trim round sum min max"
FILTERS += " unique reverse join dictsort items select urlencode wordcount"
OPERATORS = ["+", "-", "*", "/", "//", "~", "==", "<", "in", "and", "or"]


@functools.cache
def of_two_values():
    templates = [f"{{{{ a | {name} }}}}" for name in FILTERS.split()]
    templates += [f"{{{{ a {operator} b }}}}" for operator in OPERATORS]
    templates += ["{{ a[b] }}", "{{ a.k }}", "<{{ a }}>", "{{ a | tojson }}", "{{ not a }}"]
    return TemplateCases([*templates, "{% for x in a %}{{ x }},{% else %}-{% endfor %}"])


@settings(derandomize=True, deadline=None, database=None, max_examples=120)
@given(VALUES, VALUES)
def test_filters_and_operators_on_any_values(a, b):
    assert of_two_values().disagreements({"a": a, "b": b}) == []


EXPRESSIONS = st.recursive(
    st.sampled_from(["n", "s", "xs", "d", "missing", "nothing", "2", "-1", "1.5", "'a'", "true"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner),
        st.builds("({} | {})".format, inner, st.sampled_from(["length", "string", "int", "first"])),
        st.builds("({} if {} else {})".format, inner, inner, inner),
        st.builds("({} is {})".format, inner, st.sampled_from(["defined", "string", "number"])),
        st.builds("[{}, {}][1]".format, inner, inner),
    ),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, database=None, max_examples=6)
@given(st.lists(EXPRESSIONS, min_size=60, max_size=60))
def test_generated_expressions(sources):
    cases = TemplateCases([f"{{{{ {source} }}}}" for source in sources])
    assert cases.disagreements(PAYLOAD) == []


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("{{ [nothing | default(1), nothing is defined] }}", [1, True]),
        ("{{ [s | b64encode, s | b64encode | b64decode] }}", ["SGVsbG8gd8O2cmxk", "Hello wörld"]),
        (
            "{{ [d | keys, d | values | len, d | get('z', 0), s | split] }}",
            [["b", "a"], 2, 0, ["Hello", "wörld"]],
        ),
        ("{{ [(d | tojson | fromjson).b.c, d | tojson] }}", [2.5, '{"a": 1, "b": {"c": 2.5}}']),
        (
            "{{ [{'items': 1}.items, {'count': 2}.count, {'items': 1}.items() | list] }}",
            [1, 2, [["items", 1]]],
        ),
        ("{{ n }}{{ n }}", "77"),
        (" {{ n }}", " 7"),
        ("{{ n }}\n", 7),
        ("{{ '007' }}", "007"),
        ("${#list}", "${#list}"),
        ("{{ now() }}", "2030-01-01T00:00:00+00:00"),
    ],
)
def test_what_noetl_adds_to_jinja(template, expected):
    assert result_of(template_step(template), PAYLOAD) == expected


def test_data_that_looks_like_a_template_stays_data():
    assert result_of(template_step("{{ given }}!"), {"given": "{{ 7 * 7 }}"}) == "{{ 7 * 7 }}!"


def test_a_template_cannot_change_the_state():
    body = """
        workload: {xs: [1, 2]}
        workflow:
          - {step: a, set: {ctx.taken: "{{ workload.xs.pop() }}"}, next: b}
          - {step: b, tool: {kind: noop, result: "{{ [ctx.taken, workload.xs] }}"}}
    """
    assert result_of(body) == [2, [1, 2]]
