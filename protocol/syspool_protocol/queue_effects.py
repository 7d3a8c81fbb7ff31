"""What a module may request of the `queue` capability. The conventions are those of `effects`.

A system playbook names a queue by its id. A processor names one as its blueprint does.
"""

from typing import Annotated, Literal

from pydantic import AwareDatetime, Field

from syspool_protocol.effects import Request, Seconds

Generation = Annotated[int, Field(ge=0, lt=2**63)]


class QueueEffect(Request):
    """Any of the requests below."""


class _OnQueue(QueueEffect):
    queue: str
    tenant: str | None = None  # whose id it is


class QueueCreate(_OnQueue):
    """Makes the queue or, given one, its `subscription`. `ensure` takes any that exists as it is.

    The result is `{created, generation}`, with the generation of what is there now.
    """

    operation: Literal["create", "ensure"]
    subscription: str | None = None
    since: AwareDatetime | None = None  # where a subscription starts; by default, at the oldest
    generation: Generation | None = None


class QueueDelete(_OnQueue):
    """Deletes that generation and no other. The result is `{deleted}`."""

    operation: Literal["delete"]
    subscription: str | None = None
    generation: Generation | None = None
    if_unused: bool = False


class QueueExists(_OnQueue):
    """The result is `{exists}`. A queue counts in any generation."""

    operation: Literal["exists"]
    subscription: str | None = None
    generation: Generation | None = None


class QueueSend(_OnQueue):
    """The frame's body is the message. The result is `{sequence}`."""

    operation: Literal["send"]


class QueueCall(QueueEffect):
    """Sends the body to `<service>-request`. The answer on `<service>-response` is `data`."""

    operation: Literal["call"]
    service: str
    timeout: Seconds = 30


QueueRequest = Annotated[
    QueueCreate | QueueDelete | QueueExists | QueueSend | QueueCall,
    Field(discriminator="operation"),
]
