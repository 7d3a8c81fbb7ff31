"""Tells NATS which types of config have changed, and where.

A notice is stored with its write and deleted once NATS has it. So neither an outage nor the death
of a server loses one: the broker's upkeep sends what is still owed.
"""

from contextlib import suppress

from syspool_protocol import exact_json
from syspool_protocol.config_wire import CHANGED_SUBJECT, ConfigNotice
from syspool_server.database import load_queries
from syspool_server.errors import BrokerUnavailable, DatabaseUnavailable
from syspool_server.services import Services

_SQL = load_queries("config")

_MAX_NOTICE_BYTES = 32 * 2**10  # far below what any broker is set to take


async def announce(services: Services) -> None:
    """Send the notices that are owed, in order. A failure leaves them owed."""
    with suppress(BrokerUnavailable, DatabaseUnavailable):
        while services.broker.ready and await services.database.value(_SQL["any_notice"]):
            async with services.database.transaction() as connection:
                # Whoever has the lock looks again after its commit, and will find ours too.
                if not await connection.fetchval(_SQL["lock_notices"]):
                    return
                rows = await connection.fetch(_SQL["take_notices"])
                await services.broker.broadcast(CHANGED_SUBJECT, [_encode(**row) for row in rows])


def _encode(version: int, workspace: str, types: list[str]) -> bytes:
    changes = {type_: [workspace] for type_ in types}
    notice = exact_json.dumps(ConfigNotice(version=version, changes=changes))
    if len(notice) > _MAX_NOTICE_BYTES:
        return exact_json.dumps(ConfigNotice(version=version, changes=None))
    return notice
