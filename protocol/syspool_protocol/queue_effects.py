"""What a module may request of the `queue` capability. The conventions are those of `effects`."""

from typing import Literal

from syspool_protocol.effects import Request


class QueueLifecycle(Request):
    operation: Literal["create", "delete", "exists", "ensure"]
    queue: str


QueueRequest = QueueLifecycle
