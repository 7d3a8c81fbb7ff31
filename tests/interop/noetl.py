"""NoETL's own server on our embedded Postgres and NATS, and the calls that its users make."""

import base64
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httpx

from syspool._child import Child
from tests.interop import fence
from tests.support.cluster import Cluster
from tests.support.pool import Pool
from tests.support.waiting import wait_until

ENVIRONMENT = Path(__file__).parents[2] / "build" / "noetl"
CLAIM_LEASE_SECONDS = 2


class NoetlServer(Child):
    def __init__(self, cluster: Cluster, folder: Path) -> None:
        database, broker = urlsplit(cluster.database_url), urlsplit(cluster.nats.url)
        (folder / "empty.env").touch()
        env = {  # nothing is inherited
            "HOME": str(folder),
            "NOETL_ENV_FILE": str(folder / "empty.env"),
            "POSTGRES_HOST": fence.LOOPBACK,
            "POSTGRES_PORT": str(database.port),
            "POSTGRES_DB": database.path[1:],
            "NOETL_USER": database.username,
            "NOETL_PASSWORD": database.password,
            "NOETL_SCHEMA": "noetl",
            "NATS_URL": cluster.nats.url,
            "NATS_USER": broker.username,  # its key-value client ignores those in the URL
            "NATS_PASSWORD": broker.password,
            "NOETL_SERVER_URL": cluster.url,
            "NOETL_HOST": fence.LOOPBACK,
            "NOETL_PORT": str(cluster.port),
            "NOETL_INTERNAL_API_TOKEN": cluster.token,
            "NOETL_COMMAND_ROUTING_ENABLED": "true",
            "NOETL_AUTO_RESUME_ENABLED": "false",
            "NOETL_EVENT_MIRROR_ENABLED": "true",
            # It does not start without these.
            "NOETL_SERVER_NAME": "interop",
            "NOETL_SERVER": "uvicorn",
            "NOETL_SERVER_WORKERS": "1",
            "NOETL_ENABLE_UI": "false",
            "NOETL_DEBUG": "false",
            "NOETL_SERVER_RELOAD": "false",
            "NOETL_AUTO_RECREATE_RUNTIME": "true",
            "NOETL_DISABLE_METRICS": "true",
            "NOETL_HEARTBEAT_RETRY_AFTER": "3",
            "NOETL_RUNTIME_SWEEP_INTERVAL": "15",
            "NOETL_RUNTIME_OFFLINE_SECONDS": "60",
            "NOETL_SERVER_METRICS_INTERVAL": "60",
            # No second listener, and nothing of the cloud or outside the folder.
            "NOETL_FLIGHT_DISABLED": "1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NOETL_STORAGE_LOCAL_CACHE_DIR": str(folder / "cache"),
            # So that a test need not wait minutes for a dead worker's command.
            "NOETL_COMMAND_CLAIM_LEASE_SECONDS": str(CLAIM_LEASE_SECONDS),
            "NOETL_COMMAND_REAPER_INTERVAL_SECONDS": "10",
        }
        ports = f"{cluster.port},{database.port},{cluster.nats.port}"
        command = [ENVIRONMENT / "bin" / "python", "-I", fence.__file__, ports]
        command += ["--host", fence.LOOPBACK, "--port", str(cluster.port)]
        super().__init__("noetl", command, env=env, cwd=folder, run_folder=folder)
        self._api = cluster.api

    def is_ready(self) -> bool:
        try:
            return self.running and self._api.get("/health").is_success
        except httpx.TransportError:
            return False


class Noetl(Pool):
    def __init__(self, cluster: Cluster, folder: Path) -> None:
        self.cluster = cluster
        self.api = cluster.api
        self.api.headers["Content-Type"] = "application/json"
        [schema] = ENVIRONMENT.glob("lib/*/site-packages/noetl/**/postgres/schema_ddl.sql")
        cluster.execute(f"create schema noetl; {schema.read_text()}")
        self.server = NoetlServer(cluster, folder)
        self.server.start()

    def register(self, content: str) -> int:
        return super().register(base64.b64encode(content.encode()).decode())

    def ending(self, execution_id: str) -> dict[str, Any]:
        """The execution, with the `result` that NoETL keeps only in an event."""
        done = f"command where execution_id = {execution_id} and completed_at is null"
        wait_until(lambda: not self.count(done), f"the commands of {execution_id} to end")
        ended = super().ending(execution_id)
        for event in self.events(execution_id, "call.done", "playbook.completed"):
            if context := (event["result"] or {}).get("context"):
                context.pop("command_id", None)
                return {**ended, "result": context}
        return ended

    def events(self, execution_id: str, *types: str) -> list[dict[str, Any]]:
        """Oldest first."""
        listed = self.api.get(f"/api/executions/{execution_id}/events?page_size=500").json()
        return [event for event in reversed(listed["events"]) if event["event_type"] in types]
