"""An execution's journal: all that its guest was told, so that it can be run again with no I/O.

A guest is deterministic, so its requests need not be kept. Each has a summary for people, and a
digest by which a replay sees that it is asked the same.
"""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from syspool_protocol.abi import Job
from syspool_protocol.errors import SyspoolError

JOURNAL_FORMAT = 1


class UnreadableJournal(SyspoolError):
    pass


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")


class Asked(_Record):
    """One effect."""

    id: int
    capability: str
    summary: str
    digest: str
    step: str | None = None
    line: int | None = None


class JournalTurn(_Record):
    """One call into the guest."""

    outcomes: list[bytes]  # the frames that it was resumed with; none for the first
    asked: list[Asked]


class Journal(_Record):
    format: int = JOURNAL_FORMAT
    job: Job
    limits: dict[str, Any]  # of its grant
    turns: list[JournalTurn]
    clock: list[int]
    random: list[bytes]
    truncated: bool  # it reached the size cap, and holds only the first turns
    interrupted: bool  # the host ended the execution, so its error is not the guest's answer


class _Versioned(BaseModel):
    format: int


def read_journal(stored: bytes) -> Journal:
    try:
        version = _Versioned.model_validate_json(stored).format
        if version > JOURNAL_FORMAT:
            raise UnreadableJournal(
                f"the journal has format {version}; this syspool reads up to {JOURNAL_FORMAT}"
            )
        return Journal.model_validate_json(stored)
    except ValidationError as error:
        raise UnreadableJournal(f"the journal is damaged: {error.errors()[0]['msg']}") from error
