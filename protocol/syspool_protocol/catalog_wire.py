"""Our additions to NoETL's catalog routes: listing without sources, and rolling back."""

from datetime import datetime
from typing import Annotated

from pydantic import Field

from syspool_protocol.wire import Id, Message, Name, TextId


class VersionSummary(Message, frozen=True):
    catalog_id: TextId
    path: str
    version: int
    kind: str
    digest: str | None = None
    created_at: datetime
    shipped: bool = False  # a later release may replace it
    restored_from: int | None = None  # the version that a roll back copied
    overrides: str | None = None
    description: str | None = None  # the start of `metadata.description`


class Versions(Message, frozen=True):
    """`GET /api/catalog/versions`: a page, oldest first."""

    versions: list[VersionSummary]


class RollbackRequest(Message, frozen=True):
    """`POST /api/catalog/rollback`."""

    path: Name
    version: Annotated[Id, Field(ge=1)] | None = None  # by default, the one before the latest


class RolledBack(Message, frozen=True):
    catalog_id: TextId
    path: str
    version: int  # the latest now
    restored_from: int
    digest: str
    changed: bool  # false if the latest version was the same already
    warnings: list[str]
