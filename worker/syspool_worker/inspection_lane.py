"""The lane on which a worker answers the server's questions about needs and replays.

Both can compute for seconds, so they run on threads of their own, and each asker has one at a
time. They leave no command, event or row.
"""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NoReturn, TypeVar

import nats.errors
from nats.aio.msg import Msg
from pydantic import ValidationError

from syspool_protocol import exact_json, inspection_wire, wire
from syspool_protocol.errors import InvalidModule
from syspool_protocol.inspection_wire import (
    Inspection,
    InspectionReply,
    Needs,
    NeedsQuestion,
    Replayed,
    ReplayQuestion,
)
from syspool_protocol.journal import UnreadableJournal, read_journal
from syspool_protocol.logs import get_logger
from syspool_worker.broker import RECONNECT_SECONDS, Broker
from syspool_worker.catalog import ModuleCache
from syspool_worker.control_plane import ControlPlane
from syspool_worker.divergence import find_divergence, find_mismatch
from syspool_worker.errors import BrokerUnavailable, ServerRefused, ServerUnavailable
from syspool_worker.execution import RunResult
from syspool_worker.replay import Recording
from syspool_worker.settings import WorkerSettings

log = get_logger(__name__)

T = TypeVar("T")

_THREADS = 2


class InspectionLane:
    def __init__(
        self, settings: WorkerSettings, broker: Broker, server: ControlPlane, modules: ModuleCache
    ) -> None:
        self._settings = settings
        self._broker = broker
        self._server = server
        self._modules = modules
        self._threads = ThreadPoolExecutor(_THREADS, thread_name_prefix="syspool-inspect")
        self._turns: defaultdict[str | None, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def run(self) -> NoReturn:
        subject = inspection_wire.inspection_subject(self._settings.pool)
        async with asyncio.TaskGroup() as answers:

            async def take(message: Msg) -> None:
                answers.create_task(self._answer(message))

            while True:
                with contextlib.suppress(BrokerUnavailable, nats.errors.Error):
                    link = await self._broker.link()
                    await link.client.subscribe(subject, inspection_wire.INSPECTION_QUEUE, cb=take)
                    await asyncio.wait([link.lost])
                await asyncio.sleep(RECONNECT_SECONDS)

    async def _answer(self, message: Msg) -> None:
        try:
            reply = await self._inspect(wire.decode(Inspection, message.data))
        except (ServerRefused, UnreadableJournal, InvalidModule) as error:
            reply = InspectionReply(error=str(error))
        except TimeoutError:
            reply = InspectionReply(unavailable="its worker ran out of time")
        except ServerUnavailable:
            reply = InspectionReply(unavailable="its worker cannot reach the server")
        except (exact_json.MalformedJson, ValidationError):
            reply = InspectionReply(unavailable="its worker cannot read what the server sent")
        except Exception:  # one question must not take the worker down
            log.exception("inspection_crashed")
            reply = InspectionReply(unavailable="its worker failed; the worker's log says why")
        with contextlib.suppress(nats.errors.Error):
            await message.respond(wire.encode(reply))

    async def _inspect(self, inspection: Inspection) -> InspectionReply:
        """A thread cannot be stopped, so the asker's turn lasts until its thread is done."""
        give_up_at = time.monotonic() + inspection_wire.INSPECTION_SECONDS
        async with self._turns[inspection.asker]:
            if time.monotonic() > give_up_at:
                return InspectionReply(unavailable="its worker is too busy")
            if isinstance(inspection.question, NeedsQuestion):
                return InspectionReply(answer=await self._needs(inspection.question.module))
            return InspectionReply(answer=await self._replay(inspection.question, give_up_at))

    async def _needs(self, ref: wire.ModuleRef) -> Needs:
        wanted = wire.EntryRequest(catalog_id=ref.catalog_id)
        entry = await self._server.post("/api/catalog/resource", wanted, wire.CatalogEntry)
        structure = await self._fetch(f"/api/internal/catalog/{ref.catalog_id}/structure")
        wasm = await self._server.dialect.wasm(ref)

        def review() -> Needs:
            # It imports the compiler, which a worker otherwise has no use for.
            from syspool_worker.needs_report import report_needs

            return report_needs(ref, entry, wasm, structure, self._settings)

        return await self._compute(review)

    async def _replay(self, question: ReplayQuestion, give_up_at: float) -> Replayed:
        recording = await self._recording(question.execution_id, give_up_at)
        original = await self._modules.get(question.module)
        if question.against is None:
            found = await self._compute(partial(find_mismatch, original, recording))
        else:
            edited = await self._modules.get(question.against)
            found = await self._compute(partial(find_divergence, original, edited, recording))
        return Replayed(
            same=found is None,
            effects=sum(len(turn.asked) for turn in recording.journal.turns),
            divergence=None if found is None else inspection_wire.Divergence(**found._asdict()),
        )

    async def _recording(self, execution_id: int, give_up_at: float) -> Recording:
        route = f"/api/executions/{execution_id}"
        journal = read_journal(await self._fetch(f"{route}/journal"))
        if journal.truncated:
            raise UnreadableJournal(
                f"execution {execution_id} cannot be replayed: its journal reached the size limit"
            )
        execution = await self._fetch(f"{route}?include_events=false")
        result = next(each.text for each in exact_json.members(execution) if each.key == "result")
        ended = RunResult(result, wire.decode(wire.Execution, execution).error)
        return Recording(await self._fetch(f"{route}/payload"), journal, ended, give_up_at)

    async def _fetch(self, route: str) -> bytes:
        return (await self._server.send("GET", route)).content

    async def _compute(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)
