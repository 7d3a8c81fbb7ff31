"""Starting an execution: its row, its command and its first events, in the caller's transaction."""

from collections.abc import Sequence
from dataclasses import dataclass

from syspool_protocol import dag_plan, exact_json, subjects, wire
from syspool_protocol.tenants import namespace_of
from syspool_server.callers import Caller
from syspool_server.database import Connection, load_queries
from syspool_server.entries import Entry
from syspool_server.history import WHOLE_PLAYBOOK, Happening, History, add_events
from syspool_server.reaper import notify_pool
from syspool_server.run_store import Run, create_run, drive_notification, tool_kind_of
from syspool_server.services import Services
from syspool_server.storable import storable_text

_SQL = load_queries("executions")

_TOOL_KIND = "wasm"


@dataclass(frozen=True)
class Order:
    """An execution that is wanted. The caller's right to start `entry` has been settled by now."""

    entry: Entry
    payload_json: str
    caller: Caller
    chosen_pool: str | None = None
    parent_execution_id: int | None = None
    part: dag_plan.Part | None = None  # if this is a call of a run

    @property
    def tenant(self) -> str | None:
        return self.caller.tenant or self.entry.tenant

    @property
    def pool(self) -> str:
        usual = subjects.SYSTEM_POOL if self.entry.runs_on_system_pool else subjects.SHARED_POOL
        return self.chosen_pool or usual

    @property
    def is_run(self) -> bool:
        """A composition starts as a run, which has no command."""
        return self.entry.kind == dag_plan.KIND and self.part is None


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


async def start_execution(connection: Connection, services: Services, order: Order) -> Started:
    [started] = await start_executions(connection, services, [order])
    return started


async def start_executions(
    connection: Connection, services: Services, orders: Sequence[Order]
) -> list[Started]:
    """Unless an order is for a run, this writes with one statement, and needs no transaction."""
    first_events, commands, payloads = [], [], []
    drawn = await connection.fetch(_SQL["draw_ids"], len(orders))
    for order, (execution_id, command_id) in zip(orders, drawn, strict=True):
        ids = (execution_id, order.entry.catalog_id, command_id)
        history = History(connection, services.shard_count, *ids, order.tenant)
        first_events.append((history, _first_events(order)))
        if not order.is_run:
            commands.append(_command_of(order, execution_id, command_id))
            payloads.append(order.payload_json)
    rows = await add_events(
        connection, first_events, _SQL["and_create"], exact_json.dumps(commands).decode(), payloads
    )
    notifications = {row["execution_id"]: wire.Notification(**row) for row in rows}
    return [
        await _start_run(connection, order, execution_id)
        if order.is_run
        else Started(order.pool, notifications[execution_id])
        for order, (execution_id, _) in zip(orders, drawn, strict=True)
    ]


def _first_events(order: Order) -> list[Happening]:
    module = order.entry.module()
    audit = {
        "path": module.path,
        "version": module.version,
        "digest": module.digest,
        "overrides": order.entry.overrides,
        "tenant": order.tenant,
        "started_by": order.caller.subject,
    }
    events = [Happening("playbook.initialized", context=audit)]
    if not order.is_run:
        events.append(Happening("command.issued", context={"pool": order.pool}))
    return events


async def _start_run(connection: Connection, order: Order, run_id: int) -> Started:
    started_by = storable_text(order.caller.subject)
    run = Run(run_id, order.entry.catalog_id, order.tenant, started_by, order.pool)
    await create_run(connection, run, order.payload_json, order.parent_execution_id)
    return Started(subjects.SYSTEM_POOL, drive_notification(run_id))


def _command_of(order: Order, execution_id: int, command_id: int) -> dict[str, object]:
    return {
        "execution_id": execution_id,
        "command_id": command_id,
        "catalog_id": order.entry.catalog_id,
        "parent_execution_id": order.parent_execution_id,
        "step": WHOLE_PLAYBOOK,
        "tool_kind": _TOOL_KIND if order.part is None else tool_kind_of(order.part),
        "pool": order.pool,
        "tenant": order.tenant,
        "started_by": storable_text(order.caller.subject),
        "namespace": order.tenant or namespace_of(order.entry.path),
    }
