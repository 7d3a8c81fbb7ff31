"""The limits that the host counts, where the sandbox sees only one instance and one turn.

What a sub-playbook spends counts for its callers too, so that calling one buys nothing.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from syspool_worker.errors import EffectFailed
from syspool_worker.grant import MIB, Limits, size_in_words
from syspool_worker.sandbox import Turn

LOG_BYTES = 16 * MIB
# Bytes outside a guest's memory, as a multiple of its limit: responses and results that are on
# their way to it, and the memories of its sub-playbooks.
HELD_PER_MEMORY = 4

_BYTES_PER_EVENT = 64


class Budget:
    def __init__(
        self,
        limits: Limits,
        on_broken: Callable[[], None] = lambda: None,
        parent: "Budget | None" = None,
    ) -> None:
        self.broken: str | None = None  # the error that ends the execution
        self._limits = limits
        self._on_broken = on_broken
        self._callers: tuple[Budget, ...] = (parent, *parent._callers) if parent else ()
        self._effects = self._logged = self._held = self._memory = 0
        self._masking_seconds = 0.0

    def count_turn(self, turn: Turn, memory_bytes: int) -> None:
        """Count what one call into the guest gave, before any of it is acted on."""
        if len(turn.result) > self._limits.result_bytes:
            most = size_in_words(self._limits.result_bytes)
            self._break(f"the result size limit of {most} was exceeded")
        logged = sum(
            _BYTES_PER_EVENT + len(event.step) + len(event.message or "")
            for event in turn.answer.events
        )
        for budget in (self, *self._callers):
            budget._effects += len(turn.requests)
            budget._logged += logged
            if budget._effects > (most_effects := budget._limits.effects_in_all):
                budget._break(f"the limit of {most_effects} effects in one run was exceeded")
            if budget._logged > LOG_BYTES:
                budget._break(f"the log size limit of {size_in_words(LOG_BYTES)} was exceeded")
        for caller in self._callers:
            caller._add_held(memory_bytes - self._memory)
        self._memory = memory_bytes

    def hold(self, size: int) -> None:
        """Count bytes that the host keeps for this execution. A negative size gives them back."""
        self._add_held(size)
        for caller in self._callers:
            caller._add_held(size)

    @contextmanager
    def reading(self) -> Iterator[Callable[[int], None]]:
        """Count the pieces of one response for as long as it is being read."""
        total = 0

        def on_read(size: int) -> None:
            nonlocal total
            total += size
            self.hold(size)
            if self.broken:
                raise EffectFailed("limit", "RESPONSE_TOO_LARGE", self.broken)

        try:
            yield on_read
        finally:
            self.hold(-total)

    def spend_on_masking(self, seconds: float) -> None:
        """The host searches replies for as long as the guest may compute. Any thread may call."""
        for budget in (self, *self._callers):
            budget._masking_seconds += seconds
            most = budget._limits.cpu_seconds_in_all
            if most is not None and budget._masking_seconds > most:
                message = f"the CPU limit of {most:g} s for masking secrets in replies was exceeded"
                raise EffectFailed("limit", "RESPONSE_TOO_LARGE", message)

    def close(self) -> None:
        """Give back to the callers all that this execution held."""
        for caller in self._callers:
            caller._add_held(-self._held - self._memory)
        self._callers = ()

    def _add_held(self, size: int) -> None:
        self._held += size
        if self._held > (most := HELD_PER_MEMORY * self._limits.memory_bytes):
            what = "responses and sub-playbooks held at once"
            self._break(f"the limit of {size_in_words(most)} of {what} was exceeded")

    def _break(self, error: str) -> None:
        self.broken = self.broken or error
        self._on_broken()
