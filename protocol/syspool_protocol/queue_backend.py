"""What a broker must do to keep queues, and how that can fail."""

from datetime import datetime
from typing import NamedTuple, Protocol

from syspool_protocol.errors import SyspoolError
from syspool_protocol.queues import Queue


class QueueError(SyspoolError):
    """`code` is what a playbook sees as `output.error.code`."""

    def __init__(self, code: str, message: str, *, retryable: bool = False) -> None:
        super().__init__(message)
        self.code = code
        self.retryable = retryable


class Target(NamedTuple):
    """A queue, or one subscription to it. Each subscription gets every message."""

    queue: Queue
    subscription: str | None = None
    generation: int | None = None

    def __str__(self) -> str:
        queue = f"the queue {self.queue.id}"
        return f"the subscription {self.subscription} to {queue}" if self.subscription else queue


class Present(NamedTuple):
    created: bool
    generation: int | None  # not the one that was asked for, if another had the id already


class QueueBackend(Protocol):
    """Each method raises only `QueueError`."""

    async def create(self, target: Target, since: datetime | None = None) -> Present:
        """As `ensure`, but fails if what is there has other properties."""

    async def ensure(self, target: Target, since: datetime | None = None) -> Present:
        """Create it unless it exists. A subscription needs its queue."""

    async def exists(self, target: Target) -> bool:
        """A queue counts in any generation."""

    async def delete(self, target: Target, *, if_unused: bool = False) -> bool:
        """Delete exactly this generation, and return whether it was there."""
