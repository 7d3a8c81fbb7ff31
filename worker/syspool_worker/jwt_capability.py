"""The `jwt` capability: verifies a token's signature and claims. It does no I/O.

The playbook chooses both the token and the keys, and the host pays for the arithmetic. So only
public keys of ordinary sizes are used, and only a few for one token.
"""

import asyncio
from typing import Any

import jwt
from jwt.utils import base64url_decode, from_base64url_uint

from syspool_protocol.effects import Outcome
from syspool_protocol.jwt_effects import JwtVerify
from syspool_worker.bodies import as_utf8
from syspool_worker.errors import EffectFailed
from syspool_worker.grant import Grant

MAX_KEYS_TRIED = 4
RSA_BITS = range(2048, 8192 + 1)
_MAX_EXPONENT_BITS = 32
_MAX_NUMBER_CHARACTERS = 2048

_KEY_TYPES = {
    "RS": "RSA",
    "PS": "RSA",
    "ES": "EC",
    "Ed": "OKP",
}  # by how an algorithm's name starts
_PUBLIC_MEMBERS = ("kty", "crv", "n", "e", "x", "y")
_CODES: dict[type[Exception], str] = {
    jwt.ExpiredSignatureError: "TOKEN_EXPIRED",
    jwt.ImmatureSignatureError: "TOKEN_NOT_YET_VALID",
    jwt.InvalidIssuerError: "WRONG_ISSUER",
    jwt.InvalidAudienceError: "WRONG_AUDIENCE",
}


class JwtCapability:
    async def perform(self, request: JwtVerify, body: bytes, grant: Grant) -> Outcome:
        try:
            await asyncio.to_thread(_verify, request)
        except (jwt.PyJWTError, RecursionError) as error:
            code = _CODES.get(type(error), "MALFORMED_TOKEN")
            raise _refusal(code, f"the token is not valid: {error}"[:500]) from error
        # As they were signed, so that numbers keep their digits.
        claims = base64url_decode(request.token.split(".")[1])
        return Outcome({}, into=("claims",), bodies=(as_utf8(claims),))


def _verify(request: JwtVerify) -> None:
    header = jwt.get_unverified_header(request.token)
    algorithm = header.get("alg")
    if algorithm not in request.algorithms:
        message = f"the token's algorithm is not one of {', '.join(request.algorithms)}"
        raise _refusal("WRONG_ALGORITHM", message)
    fitting = [key for key in request.keys if _fits(key, algorithm, header.get("kid"))]
    if not fitting:
        raise _refusal("UNKNOWN_KEY", "none of the keys has the token's kid and algorithm")
    refusal = _refusal("BAD_SIGNATURE", "the token's signature is wrong")
    for key in fitting[:MAX_KEYS_TRIED]:
        try:
            jwt.decode(
                request.token,
                _public_key(key, algorithm),
                algorithms=[algorithm],
                issuer=request.issuer,
                audience=request.audience,
                leeway=request.leeway,
                # `iat` says nothing of validity, and would refuse the fresh tokens of a fast clock.
                options={"require": ["exp", "iss", "aud"], "verify_iat": False},
            )
            return
        except jwt.InvalidSignatureError:
            continue
        except (jwt.InvalidKeyError, jwt.PyJWKError) as error:
            refusal = _refusal("BAD_KEY", f"the token's key cannot be used: {error}"[:500])
    raise refusal


def _fits(key: dict[str, Any], algorithm: str, key_id: str | None) -> bool:
    return (
        key.get("kty") == _KEY_TYPES[algorithm[:2]]
        and key.get("alg", algorithm) == algorithm
        and key.get("use", "sig") == "sig"
        and (key_id is None or key.get("kid", key_id) == key_id)
    )


def _public_key(key: dict[str, Any], algorithm: str) -> jwt.PyJWK:
    """Private members are left out, since checking an RSA key's primes is slow."""
    public = {member: key[member] for member in _PUBLIC_MEMBERS if member in key}
    for member, value in public.items():
        if not isinstance(value, str) or len(value) > _MAX_NUMBER_CHARACTERS:
            raise jwt.InvalidKeyError(f"its {member} is not text, or is too long")
    parsed = jwt.PyJWK(public, algorithm)
    if public["kty"] == "RSA":
        if parsed.key.key_size not in RSA_BITS:
            raise jwt.InvalidKeyError(f"RSA takes {RSA_BITS[0]} to {RSA_BITS[-1]} bits")
        if from_base64url_uint(public["e"]).bit_length() > _MAX_EXPONENT_BITS:
            raise jwt.InvalidKeyError(f"its exponent has more than {_MAX_EXPONENT_BITS} bits")
    return parsed


def _refusal(code: str, message: str) -> EffectFailed:
    return EffectFailed("jwt", code, message)
