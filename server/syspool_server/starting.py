"""Starting an execution: its row, its command and its first events, in the caller's transaction."""

from dataclasses import dataclass

from syspool_protocol import dag_plan, subjects, wire
from syspool_protocol.tenants import namespace_of
from syspool_server.callers import Caller
from syspool_server.database import Connection, load_queries
from syspool_server.entries import Entry
from syspool_server.history import WHOLE_PLAYBOOK, Happening, History
from syspool_server.reaper import notify_pool
from syspool_server.run_store import Run, create_run, drive_notification, tool_kind_of
from syspool_server.services import Services
from syspool_server.storable import storable_text

_SQL = load_queries("executions")

_TOOL_KIND = "wasm"


@dataclass(frozen=True)
class Started:
    pool: str
    notification: wire.Notification

    @property
    def execution_id(self) -> int:
        return self.notification.execution_id

    async def notify(self, services: Services) -> None:
        """Call this after the commit. Without it the pool hears of the command seconds later."""
        await notify_pool(services, self.pool, self.notification, is_first=True)


async def start_execution(
    connection: Connection,
    services: Services,
    entry: Entry,
    payload_json: str,
    caller: Caller,
    pool: str | None = None,
    parent_execution_id: int | None = None,
    *,
    part: dag_plan.Part | None = None,
) -> Started:
    """The caller's right to start `entry` has been settled by now.

    A composition starts as a run, which has no command. With `part`, this is a call of a run.
    """
    module = entry.module()
    tenant = caller.tenant or entry.tenant
    pool = pool or (subjects.SYSTEM_POOL if entry.runs_on_system_pool else subjects.SHARED_POOL)
    [(execution_id, command_id)] = await connection.fetch(_SQL["draw_ids"])
    history = History(
        connection, services.shard_count, execution_id, entry.catalog_id, command_id, tenant
    )
    audit = {
        "path": module.path,
        "version": module.version,
        "digest": module.digest,
        "overrides": entry.overrides,
        "tenant": tenant,
        "started_by": caller.subject,
    }
    if entry.kind == dag_plan.KIND and part is None:
        await history.add(Happening("playbook.initialized", context=audit))
        run = Run(execution_id, entry.catalog_id, tenant, storable_text(caller.subject), pool)
        await create_run(connection, run, payload_json, parent_execution_id)
        return Started(subjects.SYSTEM_POOL, drive_notification(execution_id))
    _, event_id = await history.add(
        Happening("playbook.initialized", context=audit),
        Happening("command.issued", context={"pool": pool}),
    )
    await connection.execute(
        _SQL["create"],
        execution_id,
        entry.catalog_id,
        parent_execution_id,
        payload_json,
        command_id,
        event_id,
        WHOLE_PLAYBOOK,
        _TOOL_KIND if part is None else tool_kind_of(part),
        pool,
        tenant,
        storable_text(caller.subject),
        tenant or namespace_of(entry.path),
    )
    notification = wire.Notification(
        execution_id=execution_id, event_id=event_id, command_id=command_id, step=WHOLE_PLAYBOOK
    )
    return Started(pool, notification)
