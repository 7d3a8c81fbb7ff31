"""The command's errors.

SyspoolError
├── StackError          the embedded stack cannot start or go on; the message says what to change
├── InputError          a file or an argument cannot be used; a retry cannot help
├── UsageError          the command line is wrong: exit status 2, where the others give 1
└── ApiError            the server refused a request
    ├── WrongToken      it does not know the token, so it would refuse any other too
    └── Unreachable     the server did not answer, or cannot for now; worth a retry
"""

from syspool_protocol.errors import SyspoolError


class StackError(SyspoolError):
    """A part of the embedded stack, or its data folder, is unusable."""


class InputError(SyspoolError):
    """Something that the user named cannot be read or written."""


class UsageError(SyspoolError):
    """An argument has a value that no run of the command could use."""


class ApiError(SyspoolError):
    """The server refused a request."""


class WrongToken(ApiError):
    """The server does not accept the token for this route."""


class Unreachable(ApiError):
    """The server did not answer."""
