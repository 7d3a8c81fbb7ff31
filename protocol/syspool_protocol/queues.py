"""Queue ids, and the names that stand for them in NATS.

An id is any text, so a name is a readable hint of it followed by a digest of all of it. A queue's
subject follows from its id alone, and NATS gives a subject to one stream only. The stream's name
also holds a *generation* if a flow made it: an order to delete one generation cannot hit the next.
"""

import hashlib
import json
import re
from typing import Literal, NamedTuple

MAX_ID_BYTES = 1024
ID_METADATA = "syspool.queue"
TENANT_METADATA = "syspool.tenant"
ALL_SUBJECTS = "syspool.queue.*"

# The headers of a message. The first has TrustGraph's name, and ties an answer to its request.
ID_HEADER = "id"
ERROR_HEADER = "Syspool-Error"

Storage = Literal["file", "memory"]

_PERSISTENT = ("persistent://", "flow:")
_TRANSIENT = ("non-persistent://", "request:", "response:", "notify:")
_CONTROL = re.compile("[\0-\x1f\x7f\ud800-\udfff]")
_HINT_CHARACTERS = 60


def id_fault(queue_id: str) -> str | None:
    """Why a text cannot be a queue's id, if it cannot."""
    if not queue_id.strip():
        return "is empty"
    if _CONTROL.search(queue_id):
        return "holds a control character"
    if len(queue_id.encode()) > MAX_ID_BYTES:
        return f"is longer than {MAX_ID_BYTES} bytes"
    return None


def says_its_storage(queue_id: str) -> bool:
    return queue_id.startswith(_PERSISTENT + _TRANSIENT)


class Queue(NamedTuple):
    """Each tenant has ids of its own, so nothing that it writes can name another's queue."""

    id: str
    tenant: str | None = None

    @property
    def storage(self) -> Storage:
        """An id that does not say is kept on disk, which loses nothing."""
        return "memory" if self.id.startswith(_TRANSIENT) else "file"

    @property
    def subject(self) -> str:
        return f"syspool.queue.{_digest(self.tenant, self.id)}"

    def stream(self, generation: int | None = None) -> str:
        hint = _hint(self.id.partition("://")[2] or self.id)
        return _with_generation(f"queue-{hint}-{_digest(self.tenant, self.id)}", generation)


def consumer_name(subscription: str, generation: int | None = None) -> str:
    return _with_generation(f"{_hint(subscription)}-{_digest(subscription)}", generation)


def split_generation(name: str) -> tuple[str, int | None]:
    """A stream's name without its generation, and the generation."""
    found = re.fullmatch(r"(.*)_([0-9]{1,19})", name)
    return (found[1], int(found[2])) if found else (name, None)


def _with_generation(name: str, generation: int | None) -> str:
    return name if generation is None else f"{name}_{generation}"


def _hint(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", text)[:_HINT_CHARACTERS].strip("-") or "x"


def _digest(*parts: str | None) -> str:
    """160 bits, in lower case because a stream is a folder and some disks ignore case."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:40]
