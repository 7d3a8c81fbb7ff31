"""The routes under `/api/internal/credentials/`, by which workers share OAuth2 tokens.

The server stores what it cannot read: a worker seals each token, and names it by a digest.
"""

from typing import Annotated

from pydantic import Field

from syspool_protocol.wire import Message

MOST_SECONDS = 10 * 365 * 86_400

Hex = Annotated[str, Field(pattern=r"^[0-9a-f]{16,64}$")]
Revision = Annotated[int, Field(ge=0, lt=2**62)]
Seconds = Annotated[float, Field(ge=0, le=MOST_SECONDS)]
Sealed = Annotated[str, Field(pattern=r"^[A-Za-z0-9+/=]+$", max_length=500_000)]


class CredentialId(Message, frozen=True):
    """`POST .../read` answers a `StoredCredential`."""

    credential_id: Hex


class StoredCredential(Message, frozen=True):
    revision: Revision = 0  # how many tokens have been stored
    sealed: Sealed | None = None


class LeaseRequest(CredentialId, frozen=True):
    """`POST .../lease`: ask to be the only one who replaces this revision."""

    revision: Revision
    holder: Hex
    seconds: Seconds


class StoreRequest(CredentialId, frozen=True):
    """`POST .../store`: replace this revision, which ends the lease and makes the row due."""

    revision: Revision
    sealed: Sealed


class ReleaseRequest(CredentialId, frozen=True):
    """`POST .../release`: end a lease with nothing to store."""

    holder: Hex


class ScheduleRequest(Message, frozen=True):
    """`POST .../schedule`: when each row falls due. Any other that is due already stops being."""

    due_in: dict[Hex, Seconds]


class Changed(Message, frozen=True):
    """The answer of every route but `read`."""

    changed: bool
