"""What can go wrong in the server.

SyspoolError
├── StartupError            a bad setting, or a database or port that cannot be used
├── BrokerUnavailable       NATS did not take a request; the reaper makes up for it
└── Refusal                 a request's answer, with its HTTP status
    ├── Forbidden           403
    ├── NotFound            404
    ├── Conflict            409
    ├── InvalidFields       422, naming each field of the path, query or body
    ├── InvalidField        422, naming one field of the body
    │   ├── TooLarge        413
    │   └── Unstorable      Postgres refused a value
    ├── InvalidPlaybook     422, with the diagnostics
    ├── Overloaded          429, worth a retry
    ├── NotConfigured       503, until the server has a token
    ├── Undecided           503, until a system worker answers; worth a retry
    ├── Unanswered          503, until a worker of the pool answers; worth a retry
    └── DatabaseUnavailable 503, worth a retry
"""

from typing import TypedDict

from pydantic import ValidationError

from syspool_protocol.errors import SyspoolError
from syspool_protocol.exact_json import Location
from syspool_protocol.wire import RefusalCode

_MOST_FAULTS = 20


class StartupError(SyspoolError):
    pass


class BrokerUnavailable(SyspoolError):
    pass


class Refusal(SyspoolError):
    status: int

    def __init__(self, message: str, detail: object = None, retry_after: int | None = None) -> None:
        super().__init__(message)
        self.detail = message if detail is None else detail
        self.retry_after = retry_after


class Forbidden(Refusal):
    status = 403


class NotFound(Refusal):
    status = 404


class Conflict(Refusal):
    status = 409

    def __init__(self, code: RefusalCode, message: str, retry_after: int | None = None) -> None:
        super().__init__(message, {"code": code, "message": message}, retry_after)


class Fault(TypedDict):
    """As in NoETL's answers, but without the input, which can be large or secret."""

    type: str
    loc: Location
    msg: str


def faults_of(error: ValidationError, location: Location) -> list[Fault]:
    return [
        Fault(type=each["type"], loc=(*location, *each["loc"]), msg=each["msg"])
        for each in error.errors(include_url=False)[:_MOST_FAULTS]
    ]


class InvalidFields(Refusal):
    status = 422

    def __init__(self, faults: list[Fault]) -> None:
        super().__init__(faults[0]["msg"], faults[:_MOST_FAULTS])


class InvalidField(Refusal):
    """`location` is within the body."""

    status = 422

    def __init__(self, location: Location, reason: str) -> None:
        fault = Fault(type="value_error", loc=("body", *location), msg=reason)
        super().__init__(reason, [fault])


class TooLarge(InvalidField):
    status = 413


class Unstorable(InvalidField):
    pass


class InvalidPlaybook(Refusal):
    status = 422


class Overloaded(Refusal):
    status = 429

    def __init__(self, why: str) -> None:
        message = f"{why}; try again soon"
        super().__init__(message, {"code": "overloaded", "message": message}, retry_after=1)


class NotConfigured(Refusal):
    status = 503


class Undecided(Refusal):
    status = 503

    def __init__(self, why: str) -> None:
        message = f"the system pool must decide on a tenant's request, and has not: {why}"
        super().__init__(message, {"code": "undecided", "message": message}, retry_after=2)


class Unanswered(Refusal):
    status = 503

    def __init__(self, pool: str, why: str) -> None:
        message = f"only the {pool} pool can answer this, and it has not: {why}"
        super().__init__(message, {"code": "unanswered", "message": message}, retry_after=2)


class DatabaseUnavailable(Refusal):
    status = 503

    def __init__(self, cause: BaseException) -> None:
        message = f"Postgres is unavailable: {str(cause) or type(cause).__name__}"
        super().__init__(message, {"code": "db_unavailable", "message": message}, retry_after=1)
