import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syspool_protocol import exact_json

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text('a"\\[]{},:\0é'),
    lambda inner: st.lists(inner) | st.dictionaries(st.text("ab[,:"), inner),
    max_leaves=20,
)


@given(
    st.from_regex(r"-?(0|[1-9][0-9]{0,22})(\.[0-9]{1,20})?([eE][-+]?[0-9]{1,3})?", fullmatch=True)
)
def test_any_number_keeps_its_digits_however_the_document_is_spaced(number):
    text = b"[%b]" % (b"0" if number == "-0" else number.encode())
    for spaced in (text, b" " + text):
        assert exact_json.dumps(exact_json.loads(spaced)) == text


def test_numbers_and_key_order_survive():
    text = b'{"z":1.10,"a":[1E400,-0.0,18446744073709551616,-9223372036854775809,%b]}' % (
        b"7" * 9000
    )
    assert exact_json.dumps(exact_json.loads(text)) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b'{"a": [1, -Infinity]}', "a.1 is -Infinity"),
        (b'{"a": {"\\udc00": 1}}', "a holds a lone surrogate"),
        (b'{"a": "\xed\xa0\x80"}', "a holds a lone surrogate or bytes that are not UTF-8"),
        (b'{"a": 1, "b": ' + b"[" * 201 + b"]" * 201 + b"}", "b is nested more than 200"),
        (b"[" * 100_000, "the document is nested more than 200"),
        (b'{"a": }', "the document is not valid JSON: Expecting value: line 1 column 7"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_placed(text, message):
    with pytest.raises(exact_json.MalformedJson, match=message):
        exact_json.loads(text)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(VALUES, max_size=4) | st.dictionaries(st.text("ab[,:"), VALUES, max_size=4))
def test_members_agree_with_a_full_parser(value):
    members = exact_json.members(json.dumps(value, indent=1).encode())
    expected = value.items() if isinstance(value, dict) else enumerate(value)
    assert [(member.key, json.loads(member.text)) for member in members] == list(expected)
