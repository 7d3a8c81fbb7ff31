"""The results of the playbooks that decide. One that does not fit its model refuses the request."""

import time

from pydantic import BaseModel, Field, StrictBool

from syspool_protocol.access_wire import Label, Roles


class Verdict(BaseModel, frozen=True):
    """Other keys are ignored."""

    allow: StrictBool
    reason: str | None = None
    expires_at: float | None = Field(None, strict=True, allow_inf_nan=False)  # seconds since 1970

    @property
    def refusal(self) -> str | None:
        """Why the request may not go on, or None if it may."""
        if not self.allow:
            return self.reason or "it gave no reason"
        if self.expires_at is not None and self.expires_at <= time.time():
            return "it has expired"
        return None


class Identity(Verdict, frozen=True):
    """From `system/auth`."""

    subject: Label | None = None
    roles: Roles | None = None
    tenant: str | None = None  # it has no say in this, so naming another is a refusal


class Permission(Verdict, frozen=True):
    """From `system/rbac`."""


class Placement(Verdict, frozen=True):
    """From `system/dispatch`."""

    allow: StrictBool = True
    pool: str = Field("", max_length=200)

    @property
    def refusal(self) -> str | None:
        return super().refusal or (None if self.pool else "its result names no pool")
