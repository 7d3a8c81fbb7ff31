"""The `jwt` tool, in a playbook on the real host."""

import json
import time

import jwt
import pytest

from syspool import compile_playbook
from syspool_worker import Host, Module, Policy
from syspool_worker.jwt_capability import MAX_KEYS_TRIED
from tests.support.identity_provider import AUDIENCE, SigningKey, base64url, claims_of

ISSUER = "https://login.example"
KEY = SigningKey("k")
VERIFY = """
apiVersion: noetl.io/v2
kind: Playbook
metadata: {name: verify, path: acme/verify}
workflow:
  - step: verify
    tool:
      kind: jwt
      operation: verify
      token: "{{ workload.token }}"
      keys: "{{ workload['keys'] }}"
      issuer: "{{ workload.issuer }}"
      audience: "{{ workload.audience }}"
      algorithms: "{{ workload.algorithms }}"
      leeway: "{{ workload.leeway }}"
    next: [{step: refused, when: "{{ output.status == 'error' }}", set: {code: "{{ output.error.code }}"}}]
  - step: refused
    tool: {kind: noop, result: "{{ ctx.code }}"}
"""  # noqa: E501


@pytest.fixture(scope="module")
def module():
    return Module(compile_playbook(VERIFY).wasm)


@pytest.fixture
async def verify(module):
    """Gives the result, or the error's code."""
    async with Host(Policy.from_env({})) as host:

        async def verify(token, **changes):
            good = {"keys": {"keys": [KEY.jwk]}, "issuer": ISSUER, "audience": AUDIENCE}
            payload = json.dumps({"token": token, **good, **changes}).encode()
            ended = await host.execute(module, payload)
            assert ended.ok, ended.error
            return json.loads(ended.result)

        yield verify


def token(key=KEY, **changes):
    return key.sign(claims_of(ISSUER, **changes))


@pytest.mark.parametrize("algorithm", ["RS256", "PS384", "ES256", "ES384", "ES512", "EdDSA"])
async def test_a_good_token_gives_its_claims(verify, algorithm):
    key, claims = SigningKey("new", algorithm), claims_of(ISSUER, id=2**70 + 1, name="Žofie")
    for keys in ({"keys": [KEY.jwk, key.jwk]}, [key.jwk], key.jwk):
        assert await verify(key.sign(claims), keys=keys) == {"claims": claims}


async def test_each_faulty_token_has_its_code(verify):
    now = int(time.time())
    head, _, signature = token().split(".")
    for faulty, code in [
        (token(exp=now - 1), "TOKEN_EXPIRED"),
        (token(nbf=now + 300), "TOKEN_NOT_YET_VALID"),
        (token(iss=ISSUER[:-1]), "WRONG_ISSUER"),
        (token(iss=ISSUER + "/"), "WRONG_ISSUER"),
        (token(aud=["a", "b"]), "WRONG_AUDIENCE"),
        (token(SigningKey("k")), "BAD_SIGNATURE"),
        (f"{head}.{token(sub='root').split('.')[1]}.{signature}", "BAD_SIGNATURE"),
        (token(SigningKey("other", "ES256")), "UNKNOWN_KEY"),
        (KEY.unsigned(claims_of(ISSUER)), "WRONG_ALGORITHM"),
        (KEY.signed_with_public_key(claims_of(ISSUER)), "WRONG_ALGORITHM"),
        *((token(**{claim: None}), "MALFORMED_TOKEN") for claim in ("exp", "iss", "aud")),
        *((token(exp=value), "MALFORMED_TOKEN") for value in ("soon", [], float("inf"))),
        *((text, "MALFORMED_TOKEN") for text in ("", "a.b", "é.é.é", "....")),
        (f"{base64url(b'[' * 9000)}.e30.", "MALFORMED_TOKEN"),
        (base64url(b'{"alg": ["RS256"]}') + ".e30.", "WRONG_ALGORITHM"),
        (base64url(b'{"alg": "RS256", "kid": {}}') + ".e30.", "MALFORMED_TOKEN"),
        (base64url(b'{"alg": "RS256", "crit": ["\\ud800"]}') + ".e30.", "MALFORMED_TOKEN"),
        ("a" * 20_000, "INVALID_REQUEST"),
    ]:
        assert await verify(faulty) == code, faulty[:200]


async def test_the_playbook_chooses_audiences_leeway_and_asymmetric_algorithms(verify):
    assert "claims" in await verify(token(aud=["x", "y"]), audience=["y", "z"])
    assert "claims" in await verify(token(exp=int(time.time()) - 5), leeway=300)
    assert "claims" in await verify(token(iat=int(time.time()) + 300))
    assert await verify(token(), algorithms=["ES256"]) == "WRONG_ALGORITHM"
    shared = jwt.encode(claims_of(ISSUER), b"s" * 32, "HS256")
    secret = {"kty": "oct", "k": base64url(b"s" * 32)}
    assert await verify(shared, keys=secret) == "WRONG_ALGORITHM"
    assert await verify(shared, keys=secret, algorithms=["HS256"]) == "INVALID_REQUEST"
    for check in ("issuer", "audience"):
        for nothing in (None, "", []):
            assert await verify(token(), **{check: nothing}) == "INVALID_REQUEST"


@pytest.mark.filterwarnings("ignore:The RSA key is")
async def test_keys_that_are_unfit_weak_or_costly_are_not_used(verify):
    weak, curve = SigningKey("k", bits=1024), SigningKey("k", "ES256")
    assert await verify(token(weak), keys=weak.jwk) == "BAD_KEY"
    assert await verify(token(curve), keys=curve.jwk | {"x": curve.jwk["y"]}) == "BAD_KEY"
    assert await verify(token(curve), keys=SigningKey("k", "ES384").jwk) == "BAD_KEY"
    for change, code in [
        ({"use": "enc"}, "UNKNOWN_KEY"),
        ({"alg": "RS512"}, "UNKNOWN_KEY"),
        ({"n": base64url(b"\xff" * 1500)}, "BAD_KEY"),
        ({"e": base64url(b"\x01" * 200)}, "BAD_KEY"),
        *(({"n": value}, "BAD_KEY") for value in (None, 5, "", "é", "A" * 5000)),
    ]:
        assert await verify(token(), keys=KEY.jwk | change) == code, change
    assert "claims" in await verify(token(), keys=KEY.jwk | {"d": "never read"})


async def test_a_token_with_no_key_id_is_tried_with_a_few_keys(verify):
    keys = [SigningKey(None, "ES256") for _ in range(MAX_KEYS_TRIED + 1)]
    public = [key.jwk for key in keys]
    assert "claims" in await verify(token(keys[-2]), keys=public)
    assert await verify(token(keys[-1]), keys=public) == "BAD_SIGNATURE"
