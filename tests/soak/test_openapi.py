"""schemathesis, run on the server's own OpenAPI description, gets no 5xx from any route."""

import asyncio
import contextlib
import json
import os
import sys
from collections import Counter
from pathlib import Path

import nats
import pytest

from syspool._service import inherited_environment
from syspool_protocol import wire
from syspool_protocol.inspection_wire import InspectionReply, inspection_subject
from tests.support.compositions import composition, task
from tests.support.control_plane import playbook
from tests.support.flow_rig import rig, shared_rig
from tests.support.tenants import tenants_of

__all__ = ["rig", "shared_rig"]

HOOKS = Path(__file__).parents[1] / "support" / "openapi_hooks.py"
EXAMPLES = os.environ.get("FUZZ_EXAMPLES", "30")  # for each route, beside the boundary cases
QUEUE = "flow:fuzz:in:{workspace}:{id}"
PLAN = {"flow": {"work:{id}": {"topics": {"input": QUEUE}}}, "interfaces": {"in": QUEUE}}


async def furnish(rig, client):
    """Make things for requests to find. Returns their names, by the fields that take them."""
    sources = [playbook("acme/hello"), composition({"f": [task("a")]}, path="acme/dag")]
    entries = [await client.post("catalog/register", content=source) for source in sources]
    started = [await client.post("execute", path=entry["path"]) for entry in entries * 3]
    await rig.put("acme", PLAN)
    await rig.run("start", "acme", "one")
    commands = await rig.server.sql.fetch("select event_id from noetl.command")
    return {
        "path": [entry["path"] for entry in entries],
        "catalog_id": [entry["catalog_id"] for entry in entries],
        "version": [1],
        "content": [*sources, json.dumps(PLAN)],
        "execution_id": [each["execution_id"] for each in started],
        "event_id": [row["event_id"] for row in commands],
        "outbox_id": [1, 2],
        "worker_id": ["worker"],
        "claim_id": ["claim"],
        "tenant": ["acme"],
        "workspace": ["acme"],
        "flow_id": ["one", "two"],
        "blueprint": ["plan"],
        "interface": ["in"],
        "name": ["plan", "step.done", "command.completed"],
        "key": ["plan"],
    }


@contextlib.asynccontextmanager
async def inspections_answered(nats_url):
    """No worker runs here, and the server rightly answers 503 to what only a worker can tell."""

    async def answer(message):
        await message.respond(wire.encode(InspectionReply(error="there is nothing to inspect")))

    async with await nats.connect(nats_url) as broker:
        for pool in ("system", "shared"):
            await broker.subscribe(inspection_subject(pool), cb=answer)
        await broker.flush()
        yield


async def fuzz(client, known, folder, *filters):
    """Returns the statuses that each route gave."""
    answers = folder / "answers"
    process = await asyncio.create_subprocess_exec(
        *(Path(sys.executable).with_name("schemathesis"), "run", f"{client.url}/openapi.json"),
        *("--header", f"Authorization: {client.http.headers['Authorization']}"),
        *("--checks", "not_a_server_error", "--phases", "coverage,fuzzing"),
        *("--max-examples", EXAMPLES, "--generation-allow-x00", "true", "--no-shrink"),
        *("--continue-on-failure", "--suppress-health-check", "all", "--warnings", "off"),
        *("--max-redirects", "0", "--request-timeout", "60", *filters),
        cwd=folder,
        env=inherited_environment()
        | {
            "SCHEMATHESIS_HOOKS": str(HOOKS),
            "FUZZ_KNOWN": json.dumps(known),
            "FUZZ_ANSWERS": str(answers),
        },
    )
    try:
        assert await process.wait() == 0, "see schemathesis's report, with its seed, in the output"
    finally:
        if process.returncode is None:
            process.kill()
    return [line.split(maxsplit=1) for line in answers.read_text().splitlines()]


@pytest.mark.timeout(3600)
@pytest.mark.asyncio(loop_scope="module")
@pytest.mark.parametrize("caller", ["operator", "tenant"])
async def test_no_generated_request_is_a_server_error(rig, caller, tmp_path):
    nats_url = rig.nats_server.url
    async with tenants_of(rig.server, nats_url) as tenants, inspections_answered(nats_url):
        client = rig.server if caller == "operator" else await tenants.create("acme")
        filters = [] if caller == "operator" else ["--exclude-path-regex", "/internal/"]
        answers = await fuzz(client, await furnish(rig, client), tmp_path, *filters)
    routes = {route for _, route in answers}
    reached = {route for status, route in answers if status.startswith("2")}
    statuses = dict(sorted(Counter(status for status, _ in answers).items()))
    print(f"{len(answers)} requests; {len(reached)} of {len(routes)} routes gave a 2xx; {statuses}")
    assert len(reached) > len(routes) / 3, f"too little got past the checks: {routes - reached}"
