"""Starting an execution: its row, its command and its first events, in the caller's transaction."""

from collections.abc import Sequence
from dataclasses import dataclass

from syspool_protocol import dag_plan, subjects, wire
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
    first_events = []
    drawn = await connection.fetch(_SQL["draw_ids"], len(orders))
    for order, (execution_id, command_id) in zip(orders, drawn, strict=True):
        ids = (execution_id, order.entry.catalog_id, command_id)
        history = History(connection, services.shard_count, *ids, order.tenant)
        first_events.append((history, _first_events(order)))
    event_ids = await add_events(connection, first_events)

    started, rows = [], []
    for order, (execution_id, command_id), events in zip(orders, drawn, event_ids, strict=True):
        if order.is_run:
            started.append(await _start_run(connection, order, execution_id))
            continue
        notification = wire.Notification(
            execution_id=execution_id,
            event_id=events[-1],
            command_id=command_id,
            step=WHOLE_PLAYBOOK,
        )
        started.append(Started(order.pool, notification))
        rows.append(_row_of(order, notification))
    if rows:
        await connection.executemany(_SQL["create"], rows)
    return started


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


def _row_of(order: Order, command: wire.Notification) -> tuple[object, ...]:
    return (
        command.execution_id,
        order.entry.catalog_id,
        order.parent_execution_id,
        order.payload_json,
        command.command_id,
        command.event_id,
        command.step,
        _TOOL_KIND if order.part is None else tool_kind_of(order.part),
        order.pool,
        order.tenant,
        storable_text(order.caller.subject),
        order.tenant or namespace_of(order.entry.path),
    )
