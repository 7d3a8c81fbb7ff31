"""What a command leaves for the audit trail: its steps, prints and denials, and its journal."""

from syspool_protocol import wire
from syspool_protocol.abi import GuestEvent
from syspool_worker.execution import Denial, RunResult
from syspool_worker.recorder import Recorder

MAX_EVENTS = wire.MAX_BATCH_EVENTS - 1  # they travel with the event that ends the execution
MAX_DENIALS = 50
MAX_TEXT_CHARACTERS = 8000

# A longer result leaves too little of the report for a journal.
_ROOMY_RESULT_BYTES = wire.MAX_BODY_BYTES // 4


class Trail:
    """The first events of an execution, and a count of the rest."""

    def __init__(self) -> None:
        self.recorder = Recorder()
        self.events: list[wire.Event] = []
        self.dropped = 0
        self._denials: set[Denial] = set()

    def add(self, event: GuestEvent) -> None:
        if len(self.events) == MAX_EVENTS:
            self.dropped += 1
            return
        payload = {}
        if event.message is not None:
            field = "error" if event.name == "step.failed" else "message"
            payload[field] = event.message[:MAX_TEXT_CHARACTERS]
        self.events.append(wire.Event(step=_name(event.step), name=event.name, payload=payload))

    def deny(self, denial: Denial) -> None:
        """A denial displaces another event if it must, so that no flood of prints can hide it."""
        denial = denial._replace(message=denial.message[:MAX_TEXT_CHARACTERS])
        if denial in self._denials or len(self._denials) == MAX_DENIALS:
            self.dropped += 1
            return
        self._denials.add(denial)
        if len(self.events) == MAX_EVENTS:
            others = (i for i, event in enumerate(self.events) if event.name != wire.EFFECT_DENIED)
            del self.events[max(others)]
            self.dropped += 1
        payload: wire.JsonObject = {"error": denial.message, "path": denial.path}
        if denial.site is not None:
            payload["line"] = denial.site.line
        step = _name(denial.site and denial.site.step)
        self.events.append(wire.Event(step=step, name=wire.EFFECT_DENIED, payload=payload))

    def journal_json(self, ended: RunResult) -> str | None:
        if len(ended.result) > _ROOMY_RESULT_BYTES:
            self.recorder.drop_content()
        journal = self.recorder.journal(ended.error)
        return None if journal is None else journal.model_dump_json()


def _name(step: str | None) -> str:
    return (step or "").replace("\0", "")[:512] or "playbook"
