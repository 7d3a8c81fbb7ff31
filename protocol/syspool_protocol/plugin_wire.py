"""NoETL's registry of plug-ins, and its stores of results and objects. See `docs/catalog.md`."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator

from syspool_protocol.tenants import namespace_of
from syspool_protocol.wire import Message, Name, TextId

MOST_VERSION = 2**31 - 1
TENANT_HEADER = "Syspool-Tenant"  # Addition, on a plug-in: its owner

_LONGEST_KEY = 512


def _check_key(key: str) -> str:
    """A key is part of a URL, so nothing in it may change its meaning on the way."""
    if len(key) > _LONGEST_KEY:
        raise ValueError(f"must not be longer than {_LONGEST_KEY} characters")
    if not key.isprintable() or any(part in ("", ".", "..") for part in key.split("/")):
        raise ValueError("must not hold a control character, or an empty, `.` or `..` segment")
    return key


Key = Annotated[str, AfterValidator(_check_key)]  # an object's key, or a plug-in's path


def scoped_key(key: str, tenant: str | None) -> str:
    """Plug-ins have their keys built in, so a tenant's are moved under its name, not refused."""
    if tenant is None or key.startswith(f"{tenant}/"):
        return key
    return f"{tenant}/{key}"


def is_own_plugin(path: str, tenant: str | None) -> bool:
    return tenant is None or (namespace_of(path) == tenant and path != tenant)


class PluginRegistered(Message, frozen=True):
    """`POST /api/internal/plugins/{path}?version=N`, whose body is the module."""

    path: str
    version: int
    digest: str
    bytes: int


class ObjectStored(Message, frozen=True):
    """`PUT /api/internal/objects/{key}`, whose body is the object."""

    key: str
    digest: str
    bytes: int


class ObjectList(Message, frozen=True):
    """Addition, `GET /api/objects`."""

    objects: list[ObjectStored]  # in the order of their keys


class PutResult(Message, frozen=True):
    """`PUT /api/result/{execution_id}`. It replaces the execution's result of that name."""

    name: Name
    data: Any
    scope: Name = "execution"
    source_step: Name | None = None


class ResultStored(Message, frozen=True):
    ref: str
    name: str
    store: Literal["db"] = "db"
    scope: str
    bytes: int
    sha256: str
    expires_at: datetime | None = None  # it lasts as long as its execution's row


class ResultList(Message, frozen=True):
    """`GET /api/result/{execution_id}/list`."""

    execution_id: TextId
    results: list[ResultStored]
