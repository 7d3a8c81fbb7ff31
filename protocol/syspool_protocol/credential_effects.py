"""What a module may request of the `credential` capability. See `effects` for the conventions."""

from typing import Literal

from syspool_protocol.effects import Request


class CredentialRenew(Request):
    operation: Literal["renew"]
    alias: str


CredentialRequest = CredentialRenew
