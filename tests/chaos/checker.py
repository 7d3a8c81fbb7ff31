"""The guarantees. Each is a function that names every place where the evidence breaks it."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator

from tests.chaos import workload
from tests.chaos.evidence import Evidence, Row
from tests.chaos.ledger import Key, Ledger

_FINAL_EVENTS = {"playbook.completed": "COMPLETED", "playbook.failed": "FAILED"}
_GAVE_UP = "gave up after 3 attempts"  # the one way in which faults may fail the load's work


def every_row_is_logged_once(ledger: Ledger, found: Evidence) -> Iterator[str]:
    copies = Counter(map(_key, found.log))
    texts = {_key(event): event["text"] for event in found.log}
    rows = {_key(row) for row in found.outbox if row["subject"].startswith("noetl.events.")}
    for key in rows | ledger.committed.keys():
        if copies[key] != 1:
            yield f"the row {key} is in the log {copies[key]} times"
        elif key in ledger.committed and texts[key] != ledger.committed[key]:
            yield f"the row {key} was changed on its way"
    for key in copies:
        if key not in rows or key in ledger.rolled_back:
            yield f"the event {key} was never committed"
    for row in found.outbox:
        if row["status"] != "PUBLISHED":
            yield f"the row {_key(row)} is {row['status']}"


def each_execution_is_in_order(ledger: Ledger, found: Evidence) -> Iterator[str]:
    """A row may be in its stream again later, so it is the first copies that count."""
    for prefix, stream in found.streams.items():
        rows = [_key(row) for row in found.outbox if row["subject"].startswith(prefix)]
        arrived = _by_execution(list(dict.fromkeys(stream)))
        for execution_id, written in _by_execution(rows).items():
            if missing := set(written) - set(arrived[execution_id]):
                yield f"the stream lacks {len(missing)} rows of execution {execution_id}"
            elif arrived[execution_id] != written:
                yield f"the stream has the rows of execution {execution_id} in another order"


def every_execution_ends_once(ledger: Ledger, found: Evidence) -> Iterator[str]:
    executions = {row["execution_id"]: row for row in found.executions}
    for execution_id in (ledger.results.keys() | ledger.flow_orders) - executions.keys():
        yield f"execution {execution_id} was accepted, and does not exist"
    endings = defaultdict(list)
    for event in found.log:
        if event["event_type"] in _FINAL_EVENTS:
            endings[event["execution_id"]].append(_FINAL_EVENTS[event["event_type"]])
    for execution_id, row in executions.items():
        if endings[execution_id] != [row["status"]]:
            yield f"execution {execution_id} is {row['status']}, and logs {endings[execution_id]}"


def every_result_is_right(ledger: Ledger, found: Evidence) -> Iterator[str]:
    calls = Counter(row["parent_execution_id"] for row in found.executions)
    gave_up = {
        execution_id
        for row in found.executions
        if _GAVE_UP in (row["error"] or "")
        for execution_id in (row["execution_id"], row["parent_execution_id"])
    }
    for row in found.executions:
        execution_id = row["execution_id"]
        if execution_id not in ledger.results or execution_id in gave_up:
            continue
        if json.loads(row["result"] or "null") != ledger.results[execution_id]:
            yield f"execution {execution_id} gave {row['result']}, with the error {row['error']}"
        elif row["path"] == workload.COMPOSITION and calls[execution_id] != len(workload.TASKS):
            yield f"the composition {execution_id} started {calls[execution_id]} tasks"


def no_stale_worker_overwrites(ledger: Ledger, found: Evidence) -> Iterator[str]:
    yield from (row["what"] for row in found.overwrites)
    holders = {}
    for row in found.outbox:
        execution_id, worker = row["execution_id"], row["worker_id"]
        if row["event_type"] == "command.claimed":
            holders[execution_id] = worker
        elif worker not in (None, holder := holders.get(execution_id)):
            yield f"{worker} reported {row['event_type']} of {execution_id}, which {holder} held"


def no_queue_is_orphaned_or_lost(ledger: Ledger, found: Evidence) -> Iterator[str]:
    for flow in found.flows:
        if flow["status"] != "running":
            yield f"the flow {flow['flow_id']} is still {flow['status']}"
    flows = [(flow["workspace"], flow["flow_id"]) for flow in found.flows]
    needed = Counter(workload.subscriptions_needed(flows).items())
    for queue, readers in Counter(found.queues) - needed:
        yield f"no flow needs the queue {queue} with {readers} readers"
    for queue, readers in needed - Counter(found.queues):
        yield f"the broker lacks the queue {queue} with {readers} readers"


def every_message_is_processed(ledger: Ledger, found: Evidence) -> Iterator[str]:
    set_aside = {row["message"] for row in found.set_aside if "never finished" in row["error"]}
    for message in ledger.messages - set(found.archive) - set_aside:
        yield f"the message {message} was accepted, and never came out"


def no_request_is_a_server_error(ledger: Ledger, found: Evidence) -> Iterator[str]:
    yield from (f"{route} answered 500" for route in ledger.server_errors)


GUARANTEES = (
    every_row_is_logged_once,
    each_execution_is_in_order,
    every_execution_ends_once,
    every_result_is_right,
    no_stale_worker_overwrites,
    no_queue_is_orphaned_or_lost,
    every_message_is_processed,
    no_request_is_a_server_error,
)


def check(ledger: Ledger, found: Evidence) -> dict[str, list[str]]:
    """The guarantees that are broken, by name."""
    breaches = {each.__name__: list(each(ledger, found)) for each in GUARANTEES}
    return {name: places for name, places in breaches.items() if places}


def _key(row: Row) -> Key:
    return row["execution_id"], row["event_id"]


def _by_execution(keys: list[Key]) -> dict[int, list[int]]:
    event_ids = defaultdict(list)
    for execution_id, event_id in keys:
        event_ids[execution_id].append(event_id)
    return event_ids
