"""Blueprints for tests, and what the broker holds of their queues."""

import json
from pathlib import Path
from typing import Any

from nats.aio.client import Client

from syspool_protocol.queues import ALL_SUBJECTS, ID_METADATA

EXAMPLE = Path(__file__).parents[2] / "examples" / "flows"


def blueprint(*queues: str, **fields: Any) -> dict[str, Any]:
    """One external processor, which names these queues."""
    topics = {f"queue-{number}": queue for number, queue in enumerate(queues)}
    return {"flow": {"work:{id}": {"topics": topics}}, **fields}


def playbook(path: str, tool: str) -> str:
    return (
        f"apiVersion: noetl.io/v2\nkind: Playbook\nmetadata: {{name: it, path: {path}}}\n"
        f"workload: {{message: null, settings: {{}}}}\nworkflow: [{{step: start, tool: {tool}}}]\n"
    )


async def queue_streams(client: Client) -> list[dict[str, Any]]:
    """The broker's own account of each stream that is a queue."""
    query = json.dumps({"subject": ALL_SUBJECTS}).encode()
    reply = json.loads((await client.request("$JS.API.STREAM.LIST", query, 30)).data)
    assert reply["total"] == len(reply["streams"] or [])
    return reply["streams"] or []


def queue_id(stream: dict[str, Any]) -> str:
    return stream["config"]["metadata"][ID_METADATA]
