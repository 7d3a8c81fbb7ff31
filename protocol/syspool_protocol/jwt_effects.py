"""What a module may request of the `jwt` capability. The conventions are those of `effects`."""

from typing import Any, Literal

from syspool_protocol.effects import Request


class JwtVerify(Request):
    operation: Literal["verify"]
    token: str
    keys: dict[str, Any]


JwtRequest = JwtVerify
