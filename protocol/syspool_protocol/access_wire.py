"""Tenants' tokens, and the decisions that the server asks of the system pool.

`docs/tenants.md` has the prose.
"""

from datetime import datetime
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from syspool_protocol.tenants import TenantName
from syspool_protocol.wire import JsonObject, Message, ModuleRef, TextId

TOKEN_PREFIX = "syspool_"
TENANT_HEADER = "X-Syspool-Tenant"
DEFAULT_ROLE = "admin"
WRONG_TOKEN = "Invalid service-account token for /api/internal/*."  # NoETL's words for the 403


def _refuse_unprintable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must not hold control characters")
    return text


Label = Annotated[str, Field(min_length=1, max_length=255), AfterValidator(_refuse_unprintable)]
Roles = Annotated[tuple[Label, ...], Field(max_length=256)]


# Tokens


class TokenRequest(Message, frozen=True):
    """`POST /api/tokens` answers a `NewToken`."""

    tenant: TenantName
    roles: Annotated[Roles, Field(min_length=1)] = (DEFAULT_ROLE,)
    label: Label | None = None


class Token(Message, frozen=True):
    """All that is known of a token once it has been handed out."""

    token_id: TextId
    tenant: str
    roles: tuple[str, ...]
    label: str | None = None
    created_at: datetime
    revoked_at: datetime | None = None


class NewToken(Token, frozen=True):
    token: str = Field(repr=False)


class Tokens(Message, frozen=True):
    """`GET /api/tokens?tenant=&after=&limit=`, oldest first."""

    tokens: list[Token]


class RevokeRequest(Message, frozen=True):
    """`POST /api/tokens/revoke` answers the `Token`, or 404. It is safe to repeat."""

    token_id: TextId | None = None
    token: str | None = Field(None, repr=False)  # for one that was found where it should not be

    @model_validator(mode="after")
    def _names_one_token(self) -> Self:
        if (self.token_id is None) == (self.token is None):
            raise ValueError("exactly one of token_id and token is required")
        return self


# Decisions

# Core NATS, so nothing is stored. No grant covers a `$` subject or the inbox of its reply.
DECISION_SUBJECT = "$syspool.decide"
DECISION_QUEUE = "system"
DECISION_SECONDS = 10  # from the request to its reply: the wait for a turn, loading and running


class DecisionRequest(Message, frozen=True):
    """Run a playbook about one tenant's request, and leave no record. See `DecisionReply`."""

    module: ModuleRef
    tenant: TenantName
    facts: JsonObject = Field(repr=False)  # the payload
    anonymous: bool = False  # the caller has yet to prove that it belongs to the tenant


class DecisionReply(Message, frozen=True):
    """Has one of its fields."""

    result_json: str | None = None
    error: str | None = None  # the playbook failed
    unavailable: str | None = None  # it did not run, and may if asked again
