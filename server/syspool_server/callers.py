"""Who makes a request."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caller:
    """A route that takes one is open to tenants. It must authorize them, and keep to their data."""

    tenant: str | None  # None for the operator, and for the server's own work
    subject: str  # what the audit trail calls it
    roles: tuple[str, ...] = ()


OPERATOR = Caller(None, "operator")
