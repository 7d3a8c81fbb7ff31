"""Lets concurrent callers share one request or one transaction.

Nobody waits for company. A call that finds nothing under way goes at once, and those that arrive
meanwhile go together next. So a quiet system loses no time, and a busy one does less work a call.
"""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_IN_A_BATCH = 64


class Batcher(Generic[Item, Result]):
    def __init__(
        self,
        perform: Callable[[list[Item]], Awaitable[Sequence[Result | Exception]]],
        *,
        split_on: type[Exception] | tuple[type[Exception], ...] = (),
    ) -> None:
        """`perform` gives each item its result, or the error that its caller is to get.

        If it raises, all callers get that error. But `split_on` names the errors for which one
        item may be to blame, and after those each is tried alone.
        """
        self._perform = perform
        self._split_on = split_on
        self._waiting: list[_Call] = []
        self._task: asyncio.Task[None] | None = None

    async def submit(self, item: Item) -> Result:
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[Result] = loop.create_future()
        self._waiting.append(_Call(item, answer))
        if self._task is None:
            # A batch is nobody's own, so it must not run in the first caller's trace.
            self._task = loop.create_task(self._drain(), context=contextvars.Context())
        return await answer

    async def _drain(self) -> None:
        try:
            while self._waiting:
                calls = self._waiting[:MOST_IN_A_BATCH]
                del self._waiting[:MOST_IN_A_BATCH]
                await self._answer(calls)
        finally:
            self._task = None

    async def _answer(self, calls: list["_Call"]) -> None:
        calls = [call for call in calls if not call.answer.cancelled()]
        if not calls:
            return
        try:
            results = await self._perform([call.item for call in calls])
            answers = list(zip(calls, results, strict=True))
        except Exception as error:
            if len(calls) > 1 and isinstance(error, self._split_on):
                for call in calls:
                    await self._answer([call])
                return
            answers = [(call, error) for call in calls]
        for call, result in answers:
            if call.answer.cancelled():
                continue
            if isinstance(result, Exception):
                call.answer.set_exception(result)
            else:
                call.answer.set_result(result)


class _Call(NamedTuple):
    item: Any
    answer: asyncio.Future[Any]
