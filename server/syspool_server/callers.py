"""Who makes a request."""

from dataclasses import dataclass
from typing import Annotated, cast

from fastapi import Depends, Request


@dataclass(frozen=True)
class Caller:
    tenant: str | None  # None for the operator, and for the server's own work
    subject: str  # what the audit trail calls it
    roles: tuple[str, ...] = ()


OPERATOR = Caller(None, "operator")


async def caller_of(request: Request) -> Caller:
    return cast(Caller, request.state.caller)


# A handler that takes this is open to tenants. It must authorize them, and keep to their data.
Calling = Annotated[Caller, Depends(caller_of)]
