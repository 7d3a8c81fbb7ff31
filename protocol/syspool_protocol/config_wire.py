"""The config store's requests, replies and change notices. `docs/bootstrap.md` has the prose.

The store maps (workspace, type, key) to any JSON value, which it keeps as it was put.
"""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, Field, RootModel

from syspool_protocol import exact_json
from syspool_protocol.wire import Message

CHANGED_SUBJECT = "syspool.config.changed"  # core NATS; carries a `ConfigNotice`

SYSTEM_WORKSPACE = "__system__"

MAX_NAME_BYTES = 512
MAX_VALUE_BYTES = 2**20

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def is_reserved(workspace: str) -> bool:
    """A reserved workspace is stored like any other, but never announced or shown to a tenant."""
    return workspace.startswith("_")


def is_flow_type(type_: str) -> bool:
    """Flow records and processor entries, which only the flow playbooks write."""
    return type_ == "flow" or type_.startswith("processor:")


def _check_name(name: str) -> str:
    if _CONTROL.search(name):
        raise ValueError("must be text with no control characters")
    if not 0 < len(name.encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"must be 1 to {MAX_NAME_BYTES} bytes long")
    return name


def _check_type(type_: str) -> str:
    if is_flow_type(type_):
        raise ValueError(f"the type '{type_}' is written only by starting and stopping flows")
    return type_


def _check_size(value: Any) -> Any:
    if len(exact_json.dumps(value)) > MAX_VALUE_BYTES:
        raise ValueError(f"is larger than {MAX_VALUE_BYTES >> 20} MiB")
    return value


ConfigName = Annotated[str, AfterValidator(_check_name)]
WritableType = Annotated[ConfigName, AfterValidator(_check_type)]
ConfigValue = Annotated[Any, AfterValidator(_check_size)]
ConfigValues = dict[WritableType, dict[ConfigName, ConfigValue]]
Place = tuple[ConfigName, ConfigName, ConfigName]  # workspace, type, key


class ConfigFile(RootModel[ConfigValues]):
    """A seed file: `{type: {key: value}}`."""


class ConfigQuery(Message, frozen=True):
    """`POST /api/config/get`. Without a workspace, it reads all but the reserved ones."""

    workspace: ConfigName | None = None
    type: ConfigName | None = None
    key: ConfigName | None = None
    after: Place | None = None  # the `next` of the page before
    limit: int = Field(1000, ge=1, le=1000)


class ConfigEntry(Message, frozen=True):
    workspace: str
    type: str
    key: str
    value: Any
    version: int  # of the write that last changed it


class ConfigPage(Message, frozen=True):
    version: int  # of the store, when the page was read
    entries: list[ConfigEntry]
    next: Place | None = None  # null on the last page


class ConfigPut(Message, frozen=True):
    """`POST /api/config/put`: all of `values`, or none."""

    workspace: ConfigName
    values: ConfigValues
    overwrite: bool = True  # if false, only the keys that are absent are written


class ConfigDelete(Message, frozen=True):
    """`POST /api/config/delete`. A key that is absent is no error."""

    workspace: ConfigName
    type: WritableType
    keys: list[ConfigName]


class ConfigCopy(Message, frozen=True):
    """`POST /api/internal/config/copy`: all that `source` holds, less its flows."""

    source: ConfigName
    workspace: ConfigName
    overwrite: bool = True


class ConfigWritten(Message, frozen=True):
    version: int  # of the store; a write that changes nothing does not raise it
    changed: int  # keys


class ConfigNotice(Message, frozen=True):
    """One write. Notices come in the order of their versions, and may repeat."""

    version: int
    # From type to workspaces. Null if that would not fit in a message: read everything again.
    changes: dict[str, list[str]] | None
