"""Keeps the most recently used modules, in such a way that no namespace crowds out another."""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from syspool_protocol.tenants import SYSTEM, namespace_of

T = TypeVar("T")

CACHED_MODULES = 32  # under `system/`, and as many again for all other namespaces together


class Key(NamedTuple):
    path: str
    version: int
    digest: str


@dataclass
class CacheCounts:
    hits: int = 0
    misses: int = 0
    reloads: int = 0  # the misses that replaced an earlier version


class LoadCache(Generic[T]):
    def __init__(self) -> None:
        # Tasks, so that callers who ask at the same time share one download and one compilation.
        self._loads: OrderedDict[Key, asyncio.Task[T]] = OrderedDict()
        self.counts = CacheCounts()

    async def get(self, key: Key, load: Callable[[], Coroutine[Any, Any, T]]) -> T:
        task = self._loads.get(key)
        if task is None or (task.done() and task.exception()):
            # Each takes about 1 MB, and a superseded version is seldom asked for again.
            superseded = [k for k in self._loads if k.path == key.path and k.version <= key.version]
            for old in superseded:
                del self._loads[old]
            self.counts.misses += 1
            self.counts.reloads += any(old.version < key.version for old in superseded)
            self._make_room(key)
            task = self._loads[key] = asyncio.create_task(load())
        else:
            self.counts.hits += 1
        self._loads.move_to_end(key)
        return await asyncio.shield(task)

    def loaded(self) -> list[Key]:
        return [key for key, task in self._loads.items() if task.done() and not task.exception()]

    def find(self, path: str, version: int) -> tuple[Key, T] | None:
        """What has been loaded of that version, whatever its digest."""
        for key, task in self._loads.items():
            if key[:2] == (path, version) and task.done() and not task.exception():
                self._loads.move_to_end(key)
                return key, task.result()
        return None

    def _make_room(self, new: Key) -> None:
        """Drop the least recently used module of the namespace that has the most."""
        is_system = namespace_of(new.path) == SYSTEM
        rivals = [key for key in self._loads if (namespace_of(key.path) == SYSTEM) == is_system]
        if len(rivals) >= CACHED_MODULES:
            held = Counter(namespace_of(key.path) for key in rivals)
            del self._loads[max(rivals, key=lambda key: held[namespace_of(key.path)])]
