"""The demo's checks: what was written, held against the stream and the database."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple


class Event(NamedTuple):
    execution_id: int
    event_id: int


class Message(NamedTuple):
    event: Event
    by_new_version: bool


class Audit(NamedTuple):
    written: Sequence[Event]  # in the order of writing
    stream: Sequence[Message]  # in the stream's order
    projected: Sequence[Event]
    taken_over: bool  # the new version published a long run of messages alone

    def published_by_new_version(self) -> int:
        return sum(message.by_new_version for message in self.stream)

    def faults(self) -> list[str]:
        published = [message.event for message in self.stream]
        faults = [
            *self._differences(published, "the stream"),
            *self._differences(self.projected, "noetl.event"),
        ]
        if not faults and _by_execution(published) != _by_execution(self.written):
            faults.append("the events of an execution reached the stream out of order")
        if not self.taken_over:
            faults.append("the new version of the publisher never took over")
        elif self.published_by_new_version() == len(self.stream):
            faults.append("the old version of the publisher published nothing")
        return faults

    def _differences(self, found: Sequence[Event], place: str) -> Iterator[str]:
        if missing := (Counter(self.written) - Counter(found)).total():
            yield f"{missing:,} of {len(self.written):,} events did not reach {place}"
        if surplus := (Counter(found) - Counter(self.written)).total():
            yield f"{place} holds {surplus:,} repeated or unknown events"


def _by_execution(events: Sequence[Event]) -> list[Event]:
    return sorted(events, key=lambda event: event.execution_id)  # stable, so order within is kept
