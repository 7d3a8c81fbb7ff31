"""The worker's errors.

SyspoolError
├── BadSetting              a variable or flag cannot be used; the message names it
├── CapabilityDenied        a module imports a capability that its grant lacks
├── PlaybookNotFound        a resolver has no such playbook
├── EffectFailed            one effect's error, which the playbook's rules may handle
│   ├── Denied              outside the grant; the message names what would allow it
│   ├── InvalidRequest      the playbook computed arguments that make no sense
│   └── BrokerUnavailable   worth a retry
├── ServerUnavailable       worth a retry
└── ServerRefused           the same request would be refused again
"""

from syspool_protocol.effects import ToolError
from syspool_protocol.errors import SyspoolError
from syspool_protocol.logs import get_logger

log = get_logger(__name__)


class BadSetting(SyspoolError):
    """A variable or flag has a value that cannot be used."""


class CapabilityDenied(SyspoolError):
    """A module imports a capability that its grant does not hold."""


class PlaybookNotFound(SyspoolError):
    """No playbook has that path, version or catalog id."""


class EffectFailed(SyspoolError):
    """An effect ended badly. The guest sees `error` as `output.error`."""

    def __init__(self, kind: str, code: str, message: str, *, retryable: bool = False) -> None:
        super().__init__(message)
        # A message may quote a lone surrogate, which no outcome could carry to the guest.
        self.error = ToolError(kind, code, message.encode(errors="replace").decode(), retryable)


class Denied(EffectFailed):
    """An effect's arguments are outside the grant. No I/O was done."""

    def __init__(self, what: str, remedy: str) -> None:
        super().__init__("denied", "DENIED", f"{what} is denied: {remedy}")


class InvalidRequest(EffectFailed):
    """An effect's arguments are malformed. No I/O was done."""

    def __init__(self, message: str, code: str = "INVALID_REQUEST") -> None:
        super().__init__("invalid", code, message)


class BrokerUnavailable(EffectFailed):
    """There is no connection to NATS just now."""

    def __init__(self, message: str = "the connection to NATS was lost") -> None:
        super().__init__("nats", "DISCONNECTED", message, retryable=True)


class ServerUnavailable(SyspoolError):
    """The syspool server did not answer, or cannot serve this worker just now."""


class ServerRefused(SyspoolError):
    """The syspool server understood a request and refused it."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def internal_error(kind: str, bug: Exception) -> ToolError:
    """Log a fault of the host's own. The guest must hear of it too, or it would wait for ever.

    It is told only the exception's type, since the text might hold a secret.
    """
    log.exception("effect_crashed", capability=kind)
    return ToolError(kind, "INTERNAL", f"the host failed: {type(bug).__name__}")
