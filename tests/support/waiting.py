"""Waiting for a condition, so that no test sleeps for a fixed time."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.02


def wait_until(condition: Callable[[], T], what: str = "", *, timeout: float = 60) -> T:
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        _check(deadline, what or condition, value)
        time.sleep(_POLL_SECONDS)
    return value


async def async_wait_until(
    condition: Callable[[], Awaitable[T] | T], what: str = "", *, timeout: float = 60
) -> T:
    """Like `wait_until`, but lets the event loop run. The condition may return an awaitable."""
    deadline = time.monotonic() + timeout
    while True:
        value = condition()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        _check(deadline, what or condition, value)
        await asyncio.sleep(_POLL_SECONDS)


def _check(deadline: float, what: object, value: object) -> None:
    if time.monotonic() > deadline:
        raise AssertionError(f"timed out waiting for {what}; the last value was {value!r}")
