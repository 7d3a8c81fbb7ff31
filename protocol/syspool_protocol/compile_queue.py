"""Runs compilations off the event loop, so that no tenant's hold up anybody else's.

A tenant has one at a time, on threads that only tenants use. The platform's never wait for those.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")

_tenants_threads = ThreadPoolExecutor(2, thread_name_prefix="syspool-compile")
_turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


async def compile_in_turn(tenant: str | None, work: Callable[[], T]) -> T:
    if tenant is None:
        return await asyncio.to_thread(work)
    async with _turns.setdefault(tenant, asyncio.Lock()):
        return await asyncio.get_running_loop().run_in_executor(_tenants_threads, work)
