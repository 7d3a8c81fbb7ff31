"""The names of tenants, and the catalog paths that belong to them.

A name becomes part of subjects, stream names and paths, and people compare names by eye. So it is
held to a small alphabet, in which no two names look alike.
"""

import re
from typing import Annotated

from pydantic import AfterValidator

SYSTEM = "system"

_LONGEST_NAME = 63
_NAME = re.compile(r"[a-z0-9]+(?:[_-][a-z0-9]+)*")
_SEGMENT = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]*")


def namespace_of(path: str) -> str:
    return path.partition("/")[0]


def is_system_path(path: str) -> bool:
    return path.startswith(f"{SYSTEM}/")


def tenant_name_fault(name: str) -> str | None:
    """Why this cannot be a tenant's name, if it cannot."""
    if name == SYSTEM:
        return "`system` is the platform's own namespace"
    if len(name) > _LONGEST_NAME or not _NAME.fullmatch(name):
        return (
            f"a tenant's name is up to {_LONGEST_NAME} lower-case ASCII letters and digits, "
            "which single - or _ may join"
        )
    return None


def tenant_path_fault(tenant: str, path: str) -> str | None:
    """Why a tenant cannot register at this path, if it cannot."""
    namespace, *segments = path.split("/")
    if namespace != tenant or not segments:
        return f"the tenant {tenant} registers only under {tenant}/"
    if not all(_SEGMENT.fullmatch(segment) for segment in segments):
        return "each segment must be ASCII letters, digits and _ . -, and not start with . or -"
    if segments[0].lower() == SYSTEM != segments[0]:
        return f"overrides go under {tenant}/system/, in lower case"
    return None


def _check_tenant_name(name: str) -> str:
    if fault := tenant_name_fault(name):
        raise ValueError(fault)
    return name


TenantName = Annotated[str, AfterValidator(_check_tenant_name)]
