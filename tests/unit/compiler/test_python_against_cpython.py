"""CPython is the oracle for `python` steps: same values, same types, same exceptions."""

import functools
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.oracles import PythonCases, blocks_of, expressions, lines_of

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=250)

INTEGERS = st.integers(-9, 9) | st.integers(-(2**63), 2**63 - 1)
FLOATS = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1000, 1000)
# Unicode 14 is what the runtime knows, so stay with blocks that have not changed since.
LETTERS = st.characters(max_codepoint=0x58F) | st.sampled_from("ab ,\n'ßΣİǆ😀\u2003")
TEXT = st.text(LETTERS, max_size=12) | st.text("ab, ", max_size=8)
INDEXES = st.none() | st.integers(-7, 7)
SCALARS = st.none() | st.booleans() | st.integers(-3, 3) | st.sampled_from([0.0, 1.0, 2.5, "", "a"])
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(SCALARS, inner, max_size=3)
    ),
    max_leaves=6,
)


@functools.cache
def cases(parameters, *sources):
    return expressions(sources, parameters)


def test_a_table_of_expressions():
    assert expressions(lines_of("python_expressions.txt")).disagreements() == []


def test_a_table_of_programs():
    assert PythonCases(blocks_of("python_programs.txt")).disagreements() == []


def is_wider_than_64_bits(text):
    return any(
        not -(2**63) <= int(n) < 2**63 for n in re.findall(r"(?<![\d.])-?\d{19,}(?![\d.])", text)
    )


@seeded
@given(INTEGERS | FLOATS | st.booleans(), INTEGERS | FLOATS)
def test_arithmetic_is_exact_or_an_overflow(a, b):
    operations = [
        f"a {op} b" for op in ("+", "-", "*", "/", "//", "%", "&", "|", "^", "<", "==", ">=")
    ]
    operations += [
        "-a",
        "abs(a)",
        "int(a)",
        "float(a)",
        "round(a)",
        "a >> int(b) % 70",
        "{a: 1, b: 2}",
    ]
    for source, ours, expected in cases("a, b", *operations).answers(a, b):
        if ours == "too wide":
            assert is_wider_than_64_bits(expected) or abs(b) >= 2**63, source
        else:
            assert ours == expected, source


@seeded
@given(FLOATS, st.integers(-20, 20))
def test_float_text_and_rounding(x, places):
    sources = ["x", "float(repr(x)) == x", "round(x, places)", "json.loads(json.dumps(x))"]
    sources += [f"format(x, f'.{{abs(places)}}{kind}')" for kind in ("f", "e", "g", "%", "")]
    assert cases("x, places", *sources).disagreements(x, places) == []


@seeded
@given(st.from_regex(r"[-+]?[0-9]{0,25}\.?[0-9]{0,25}(e[-+]?[0-9]{1,3})?", fullmatch=True))
def test_reading_floats(text):
    assert cases("text", "float(text)").disagreements(text) == []


@seeded
@given(
    INTEGERS | st.floats(-1e7, 1e7) | TEXT,
    st.from_regex(
        r"([*0]?[<>=^])?[-+ ]?#?0?([1-9]|1[0-5])?[,_]?(\.[0-9])?[bdoxXeEfFgG%s]?", fullmatch=True
    ),
)
def test_format_specs(value, spec):
    assert cases("value, spec", "format(value, spec)").disagreements(value, spec) == []


@seeded
@given(
    st.integers(-(10**9), 10**9) | st.floats(-1e7, 1e7) | TEXT,
    st.from_regex(r"%[-+ #0]{0,2}[1-9]?(\.[0-9])?[dixXoeEfgGsra]", fullmatch=True),
)
def test_percent_formats(value, spec):
    assert cases("value, spec", "spec % (value,)").disagreements(value, spec) == []


@seeded
@given(TEXT, TEXT, INDEXES, INDEXES, INDEXES)
def test_text(s, t, i, j, k):
    plain = "lower upper title capitalize casefold swapcase strip split splitlines encode isalpha"
    plain += " isdigit isspace islower isupper istitle isprintable"
    with_text = "split rsplit strip partition rpartition join removeprefix removesuffix"
    sources = [f"s.{name}()" for name in plain.split()]
    sources += [f"s.{name}(t[:2])" for name in with_text.split()]
    sources += [
        f"s.{name}(t[:1], i, j)" for name in ("find", "rfind", "count", "startswith", "endswith")
    ]
    sources += ["s", "len(s)", "s[i]", "s[i:j:k]", "s < t", "t in s", "s.replace(t[:1], t, i)"]
    sources += [
        "s.split(None, i)",
        "s.rsplit(None, i)",
        "s.center(i)",
        "sorted(s)",
        "int(s)",
        "ascii(s)",
    ]
    sources += ["base64.b64decode(base64.b64encode(s.encode()))", "urllib.parse.quote(s)"]
    assert cases("s, t, i, j, k", *sources).disagreements(s, t, i, j, k) == []


@seeded
@given(st.binary(max_size=8) | st.text("AQ=/\n", max_size=9).map(str.encode))
def test_decoding_bytes(data):
    sources = ["bytes(data).decode()", "bytes(data).decode(errors='replace')", "bytes(data)"]
    sources += ["base64.b64decode(bytes(data))", "hashlib.sha256(bytes(data)).hexdigest()"]
    assert cases("data", *sources).disagreements(list(data)) == []


@seeded
@given(VALUES, VALUES)
def test_any_two_values(a, b):
    sources = [f"a {op} b" for op in ("+", "*", "|", "==", "<", "<=", "in", "and", "or")]
    sources += ["a[b]", "len(a)", "str(a)", "list(a)", "dict(a)", "sorted(a)", "max(a)", "sum(a)"]
    sources += [
        "not a",
        "json.dumps(a)",
        "json.dumps(a, indent=1, sort_keys=True)",
        "{a: b}",
        "int(a)",
    ]
    assert cases("a, b", *sources).disagreements(a, b) == []


@seeded
@given(st.lists(st.integers(-300, 300), max_size=40), INDEXES, INDEXES, INDEXES)
def test_lists_and_sets_of_integers(xs, i, j, k):
    sources = ["xs[i:j:k]", "range(len(xs))[i:j:k]", "set(xs)", "dict.fromkeys(xs)"]
    sources += ["sorted(xs, key=lambda x: x % 5)", "sorted(xs, key=abs, reverse=True)"]
    assert cases("xs, i, j, k", *sources).disagreements(xs, i, j, k) == []


ATOMS = st.sampled_from(["a", "b", ".", "[ab]", "[^a]", r"\w", r"\s", r"\b", "^", "$", ""])
PATTERNS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{}{}".format, inner, inner),
        st.builds("{}|{}".format, inner, inner),
        st.builds(
            "({}{}){}".format,
            st.sampled_from(["", "", "?:", "?=", "?!"]),
            inner,
            st.sampled_from(["", "*", "+", "?", "*?", "+?", "{2}", "{1,2}"]),
        ),
        st.builds(
            "{}{}".format,
            st.sampled_from(["a", ".", "[ab]"]),
            st.sampled_from(["*", "+", "?", "*?", "{1,2}?"]),
        ),
    ),
    max_leaves=6,
)


@seeded
@given(PATTERNS, st.text("ab \n", max_size=7))
def test_regular_expressions(pattern, text):
    sources = ["[m.span() for m in re.finditer(pattern, text)]", "re.sub(pattern, '-', text)"]
    sources += ["bool(re.fullmatch(pattern, text))", "re.findall(pattern, text)"]
    assert cases("pattern, text", *sources).disagreements(pattern, text) == []


@seeded
@given(st.integers(-(10**10), 10**11), st.integers(-(10**13), 10**13), st.integers(-700, 700))
def test_dates(seconds, microseconds, minutes):
    moment = "datetime.datetime.fromtimestamp(seconds, timezone(timedelta(minutes=minutes)))"
    sources = [moment, f"({moment} + timedelta(microseconds=microseconds)).isoformat()"]
    sources += [
        f"{moment}.strftime('%a %j %U %W %G %V %I %z')",
        "str(timedelta(microseconds=microseconds) / 7)",
    ]
    sources += [f"datetime.datetime.fromisoformat(str({moment})).timestamp()"]
    assert (
        cases("seconds, microseconds, minutes", *sources).disagreements(
            seconds, microseconds, minutes
        )
        == []
    )


@pytest.mark.parametrize("block", range(0, 0x3000, 0x1000))
def test_every_character_of_the_older_blocks(block):
    ask = "(c.lower(), c.upper(), c.title(), c.casefold(), c.isalpha(), c.isdigit(), c.isspace())"
    source = f"[{ask} for c in map(chr, codes)]"
    # Later versions of Unicode added these, and so later Pythons know them.
    codes = [
        code for code in range(block, block + 0x1000) if code not in (0x19B, 0x264, 0x1C89, 0x1C8A)
    ]
    escaped = f"json.dumps({source})"
    assert cases("codes", escaped).disagreements(codes) == []
