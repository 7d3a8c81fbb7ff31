"""An echoed secret is hidden however the server spelled it, and nothing else changes."""

import base64
import html
import json
import re
import string
from urllib.parse import quote, quote_plus

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syspool_protocol.effects import Outcome, ToolError
from syspool_worker.masking import BLOCK_BYTES, Masker

SECRETS = ["sk_live_4eC39HqLy", 'p/a+s=s "w" <o>&r\'d\\%41~?', "clé-🔑-секрет", "/?>~~~???>>>"]


def base64_of(text: str, encode=base64.b64encode) -> str:
    return encode(text.encode()).decode()


SPELLINGS = {
    "as it is": str,
    "JSON": lambda s: json.dumps(s)[1:-1],
    "JSON in JSON": lambda s: json.dumps(json.dumps(s)[1:-1])[1:-1],
    "PHP's JSON": lambda s: json.dumps(s)[1:-1].replace("/", r"\/"),
    "Go's and .NET's JSON": lambda s: re.sub(
        "[<>&+'=]", lambda found: rf"\u{ord(found[0]):04X}", json.dumps(s, ensure_ascii=False)[1:-1]
    ),
    "all in \\u": lambda s: re.sub("....", r"\\u\g<0>", s.encode("utf-16-be").hex()),
    "read as Latin-1": lambda s: json.dumps(s.encode().decode("latin-1"))[1:-1],
    "Python's bytes": lambda s: repr(s.encode())[2:-1],
    "path": quote,
    "form": quote_plus,
    "form twice": lambda s: quote_plus(quote_plus(s)),
    "all in %": lambda s: "".join(f"%{byte:02x}" for byte in s.encode()),
    "HTML": html.escape,
    "HTML numbers": lambda s: "".join(f"&#{ord(c)};" for c in s),
    "base64": base64_of,
    "base64 in a URL": lambda s: quote_plus(base64_of(s)).replace("%3D", "="),
    "base64url": lambda s: base64_of(s, base64.urlsafe_b64encode),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_is_masked_whole(spelling):
    for secret in SECRETS:
        echo = f"before {SPELLINGS[spelling](secret)} after"
        assert Masker(SECRETS).text(echo) == "before [secret] after", echo


@pytest.mark.parametrize("before", ["Bearer ", "ann:", "bobby:", '{"authorization": "Bearer '])
@pytest.mark.parametrize("after", ["", '"', '"}'])
def test_a_secret_is_found_anywhere_inside_base64(before, after):
    for secret in SECRETS:
        masked = Masker([secret]).text(base64_of(before + secret + after))
        bits_left = 6 * len(masked.replace("[secret]", "").rstrip("="))
        # A character at either edge is shared with the neighbours, and the last is padded.
        assert bits_left <= 8 * len(before + after) + 3 * 4


def test_an_outcome_is_masked_in_all_its_parts():
    secret = SECRETS[1]
    outcome = Outcome(
        {"keys": [{secret: secret}], "n": 1},
        ToolError("nats", "X", secret),
        ("data",),
        (secret.encode(),),
    )
    assert Masker([secret]).outcome(outcome) == Outcome(
        {"keys": [{"[secret]": "[secret]"}], "n": 1},
        ToolError("nats", "X", "[secret]"),
        ("data",),
        (b"[secret]",),
    )


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_is_masked_in_a_result(spelling):
    for secret in SECRETS:
        outcome = Outcome({"headers": [{"echo": SPELLINGS[spelling](secret)}]})
        assert Masker(SECRETS).outcome(outcome).result == {"headers": [{"echo": "[secret]"}]}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_escaped_letter_nearby_hides_no_spelling(spelling):
    for secret in SECRETS:
        assert Masker(SECRETS).text(f"%41 {SPELLINGS[spelling](secret)}") == "%41 [secret]"


@pytest.mark.parametrize("escape", ["%%%02X", "%%25%02x", r"\x%02x", r"\\u%04x", "&#%d;", "&#x%x;"])
def test_any_letter_or_digit_may_be_escaped(escape):
    secret = string.ascii_letters + string.digits
    for letter in secret:
        assert Masker([secret]).text(secret.replace(letter, escape % ord(letter))) == "[secret]"


def test_a_secret_that_looks_like_an_escape_is_masked():
    assert Masker(["a%41bcdefgh"]).text("%42 a%41bcdefgh") == "%42 [secret]"


def test_a_secret_across_two_blocks_is_masked_once():
    echo = SPELLINGS["all in \\u"](SECRETS[0])
    for shift in (0, 1, 50, len(echo)):
        padding = " " * (BLOCK_BYTES - shift)
        assert Masker(SECRETS).text(f"{padding}{echo} {echo}") == f"{padding}[secret] [secret]"


def test_a_secret_inside_another_leaves_no_rest():
    assert Masker(["password", "password-and-more"]).text("password-and-more") == "[secret]"


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.binary())
def test_other_bytes_pass_unchanged(content):
    content += b"sk_live_4eC39HqL \\u0041"
    assert Masker(SECRETS).content(content) == content
