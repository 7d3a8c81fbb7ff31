"""What a module may request of the `credential` capability. See `effects` for the conventions.

A client is an OAuth2 alias of the policy, named `<namespace>/<alias>`. Its state is `{name,
revision, lifetime, expires_in}`, in seconds; the last two are 0 while it has no token. No result
holds a token.
"""

from typing import Annotated, Literal

from pydantic import Field

from syspool_protocol.effects import Request, Seconds


class CredentialCall(Request):
    """Any of the three."""


class CredentialList(CredentialCall):
    """The result is `{clients: [state], unset: [name]}`. The second lack a variable here."""

    operation: Literal["list"]


class CredentialRenew(CredentialCall):
    """The result is the new state. If the token has moved on from `revision`, it is left alone."""

    operation: Literal["renew"]
    alias: str
    revision: int | None = None


class CredentialSchedule(CredentialCall):
    """Say in how many seconds each client falls due. The others are due no more."""

    operation: Literal["schedule"]
    due_in: dict[str, Seconds]


CredentialRequest = Annotated[
    CredentialList | CredentialRenew | CredentialSchedule, Field(discriminator="operation")
]
