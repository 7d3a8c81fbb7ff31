"""What a caller may put in the catalog: under which paths, and in place of which playbooks."""

from syspool_protocol.tenants import tenant_path_fault
from syspool_server import entries
from syspool_server.callers import Caller
from syspool_server.database import Connection
from syspool_server.errors import Forbidden


async def check_registration(
    connection: Connection, caller: Caller, path: str, target: str | None
) -> list[str]:
    """Refuse what is not the caller's to register. Return warnings about the rest."""
    if caller.tenant is not None and (fault := tenant_path_fault(caller.tenant, path)):
        raise Forbidden(f"cannot register {path!a}: {fault}")
    if target is None:
        return []
    if not await entries.is_overridable(connection, target):
        reason = f"there is no {target} that says `metadata.overridable: true`"
        if caller.tenant is not None:
            raise Forbidden(f"cannot register {path} as an override: {reason}")
        return [f"warning: {path} overrides nothing while {reason}"]
    return [
        f"warning: {other} overrides {target} too; the one registered last is used"
        for other in await entries.other_overrides(connection, target, path)
    ]
