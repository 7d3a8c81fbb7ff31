"""What a module may request of the `jwt` capability. The conventions are those of `effects`."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field

from syspool_protocol.effects import Request

# Asymmetric only: a shared secret would have to be in the guest, and a public key is no secret.
Algorithm = Literal[
    "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"
]
Text = Annotated[str, Field(min_length=1, max_length=2048)]


def _keys_of_set(value: Any) -> Any:
    return value.get("keys", [value]) if isinstance(value, dict) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class JwtVerify(Request):
    """The result is `{claims}`."""

    operation: Literal["verify"]
    token: str = Field(max_length=16 * 1024, repr=False)
    # A JWK set, its list of keys, or one key.
    keys: Annotated[list[dict[str, Any]], BeforeValidator(_keys_of_set), Field(max_length=100)]
    issuer: Text
    audience: Annotated[list[Text], BeforeValidator(_as_list), Field(min_length=1, max_length=100)]
    algorithms: tuple[Algorithm, ...] = get_args(Algorithm)
    leeway: float = Field(0, ge=0, le=300)  # seconds by which the issuer's clock may differ


JwtRequest = JwtVerify
