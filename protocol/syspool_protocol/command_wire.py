"""Claims and reports for several commands at once, which is how a busy worker sends them.

Both routes are additions. Each is one transaction, and answers in the order of the request.
"""

from typing import Self

from pydantic import Field, model_validator

from syspool_protocol.batching import MOST_IN_A_BATCH
from syspool_protocol.wire import Claim, ClaimRequest, EventBatch, Id, Message


class WantedCommand(ClaimRequest, frozen=True):
    event_id: Id


class ClaimsRequest(Message, frozen=True):
    """`POST /api/commands/claim`."""

    commands: list[WantedCommand] = Field(max_length=MOST_IN_A_BATCH)

    @model_validator(mode="after")
    def _names_each_once(self) -> Self:
        if len({wanted.event_id for wanted in self.commands}) < len(self.commands):
            raise ValueError("an event_id may come only once")
        return self


class Claims(Message, frozen=True):
    claims: list[Claim | None]  # null where a claim of its own would get 404 or 409


class ReportsRequest(Message, frozen=True):
    """`POST /api/events/batches`. If one batch is invalid, none is stored."""

    batches: list[EventBatch] = Field(max_length=MOST_IN_A_BATCH)

    @model_validator(mode="after")
    def _names_each_once(self) -> Self:
        if len({batch.execution_id for batch in self.batches}) < len(self.batches):
            raise ValueError("an execution_id may come only once")
        return self


class Reports(Message, frozen=True):
    accepted: list[bool]  # false where a request of its own would get 404 or 409
