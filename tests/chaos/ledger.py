"""What the load was told. Work whose answer was lost is in no list: it may or may not be done."""

from dataclasses import dataclass, field
from typing import Any

Key = tuple[int, int]  # an event's execution_id and event_id


@dataclass
class Ledger:
    committed: dict[Key, str] = field(default_factory=dict)  # each row's text, in order
    rolled_back: set[Key] = field(default_factory=set)
    results: dict[int, Any] = field(default_factory=dict)  # what each execution should give
    flow_orders: set[int] = field(default_factory=set)  # the executions of starts and stops
    messages: set[str] = field(default_factory=set)  # sent to the standing flow
    server_errors: list[str] = field(default_factory=list)
