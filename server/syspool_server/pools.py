"""`SYSPOOL_EXTRA_POOLS`: the pools beside the standard two, which `system/dispatch` may pick."""

import re
from typing import Annotated, NamedTuple

from pydantic import BeforeValidator

from syspool_protocol import subjects
from syspool_protocol.tenants import tenant_name_fault

_NAME = re.compile(r"[A-Za-z0-9_-]{1,100}")  # it becomes part of a subject and a consumer's name


class ExtraPool(NamedTuple):
    name: str
    tenant: str | None = None  # the one that it is kept for, or None if it is open to all


def _parse(value: object) -> object:
    """`gpu,fast:acme,fast:globex` is one pool for all, and one for two tenants."""
    if not isinstance(value, str):
        return value
    pools = []
    for item in filter(None, map(str.strip, value.split(","))):
        name, colon, tenant = item.partition(":")
        if name in subjects.POOLS:
            raise ValueError(f"{name} is a standard pool")
        if not _NAME.fullmatch(name):
            raise ValueError(f"{name!a} is not letters, digits, - and _")
        if colon and (fault := tenant_name_fault(tenant)):
            raise ValueError(f"{item!a}: {fault}")
        pools.append(ExtraPool(name, tenant or None))
    return pools


ExtraPools = Annotated[tuple[ExtraPool, ...], BeforeValidator(_parse)]
