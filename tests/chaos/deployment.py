"""Postgres, NATS, a server and two workers in each pool, with a proxy on every link between them.

The load and the checker connect directly, so a proxy's faults never hide anything from them.
"""

import contextlib
import json
import secrets
import signal
from pathlib import Path
from typing import Any

import nats
import nats.errors
import psutil

from syspool._child import Child
from syspool._ports import LOOPBACK, free_port
from syspool._service import Service, inherited_environment
from tests.chaos.proxy import Proxy
from tests.support.cluster import Database, api_client
from tests.support.nats_cluster import nats_cluster
from tests.support.servers import PostgresServer, run_apart
from tests.support.waiting import wait_until

_DEFAULT_OUTBOX_LEASE_SECONDS = 30


class Deployment:
    """With `lease_seconds`, every lease and ack wait is that short. Else each has its default."""

    def __init__(self, folder: Path, *, nats_nodes: int, lease_seconds: float | None) -> None:
        self.longest_lease = lease_seconds or _DEFAULT_OUTBOX_LEASE_SECONDS
        self.links: dict[str, list[Proxy]] = {}
        self._launches: dict[str, tuple[list[str], dict[str, str]]] = {}
        self._folder = folder
        self._lease_seconds = lease_seconds
        self._token = secrets.token_hex(16)
        self._port = free_port()

        self.postgres = PostgresServer(folder / "postgres")
        self.brokers = nats_cluster(folder, nats_nodes)
        self.server = self._server()
        self.pools = {
            pool: [self._worker(pool, number) for number in (1, 2)] for pool in ("system", "shared")
        }
        self.database = Database(self.postgres.url())
        self.api = api_client(f"http://{LOOPBACK}:{self._port}", self._token)

    @property
    def workers(self) -> list[Service]:
        return [worker for pool in self.pools.values() for worker in pool]

    @property
    def processes(self) -> list[Child]:
        return [self.postgres, *self.brokers, self.server, *self.workers]

    def start(self) -> None:
        for tier in ([self.postgres, *self.brokers], [self.server, *self.workers]):
            for process in tier:
                process.spawn()
            for process in tier:
                process.wait_ready()
        if self._lease_seconds is not None:
            for stream in ("NOETL_COMMANDS", "NOETL_EVENTS"):
                self._shorten_ack_waits(stream, self._lease_seconds)

    def close(self) -> None:
        for process in reversed(self.processes):
            process.send_signal(signal.SIGCONT)
            process.kill()
        for link in self.links.values():
            for proxy in link:
                proxy.close()
        self.api.close()

    def with_wrong_token(self, service: Service) -> Service:
        """The same server or worker, not yet started, but with a token that nobody else has."""
        arguments, env = self._launches[service.name]
        env = env | {"NOETL_INTERNAL_API_TOKEN": secrets.token_hex(16)}
        return Service(service.name, arguments, env=env, run_folder=self._folder)

    def jetstream(self, route: str, request: Any = None) -> dict[str, Any]:
        """Call JetStream's API, and wait out an election."""

        async def ask() -> dict[str, Any] | None:
            body = b"" if request is None else json.dumps(request).encode()
            urls = [broker.url for broker in self.brokers if _is_awake(broker)]
            with contextlib.suppress(nats.errors.Error, OSError):
                async with await nats.connect(urls, allow_reconnect=False) as client:
                    reply = json.loads((await client.request(f"$JS.API.{route}", body, 2)).data)
                    return None if "error" in reply else reply
            return None

        return wait_until(lambda: run_apart(ask()), f"an answer to {route}")

    def _shorten_ack_waits(self, stream: str, seconds: float) -> None:
        for consumer in self.jetstream(f"CONSUMER.LIST.{stream}")["consumers"]:
            config = consumer["config"] | {"ack_wait": int(seconds * 1e9)}
            request = {"stream_name": stream, "config": config}
            self.jetstream(f"CONSUMER.CREATE.{stream}.{consumer['name']}", request)

    def _server(self) -> Service:
        [port] = self._link("server to Postgres", self.postgres.port)
        env = {
            "SYSPOOL_DATABASE_URL": _through(port, self.postgres.url(), self.postgres.port),
            "SYSPOOL_STREAM_REPLICAS": str(len(self.brokers)),
        }
        if self._lease_seconds is not None:
            env["SYSPOOL_OUTBOX_LEASE_SECONDS"] = str(self._lease_seconds)
            env["SYSPOOL_COMMAND_LEASE_SECONDS"] = str(self._lease_seconds)
        arguments = ["server", "--host", LOOPBACK, "--port", str(self._port)]
        return self._service("server", arguments, env)

    def _worker(self, pool: str, number: int) -> Service:
        name = f"{pool}-{number}"
        [port] = self._link(f"{name} to the server", self._port)
        env = {
            "NOETL_SERVER_URL": f"http://{LOOPBACK}:{port}",
            "NOETL_KEYCHAIN_ENV_VARS": "NOETL_INTERNAL_API_TOKEN",
            "WORKER_ID": name,
            "WORKER_METRICS_BIND": f"{LOOPBACK}:0",
        }
        return self._service(name, ["worker", "--pool", pool], env)

    def _service(self, name: str, arguments: list[str], env: dict[str, str]) -> Service:
        ports = self._link(f"{name} to NATS", *(broker.port for broker in self.brokers))
        urls = [_through(p, b.url, b.port) for p, b in zip(ports, self.brokers, strict=True)]
        shared = {"NATS_URL": ",".join(urls), "NOETL_INTERNAL_API_TOKEN": self._token}
        env = inherited_environment() | shared | env
        self._launches[name] = (arguments, env)
        return Service(name, arguments, env=env, run_folder=self._folder)

    def _link(self, name: str, *target_ports: int) -> list[int]:
        self.links[name] = [Proxy(port) for port in target_ports]
        return [proxy.port for proxy in self.links[name]]


def _through(proxy_port: int, url: str, port: int) -> str:
    return url.replace(f"@{LOOPBACK}:{port}", f"@{LOOPBACK}:{proxy_port}")


def _is_awake(process: Child) -> bool:
    return process.running and psutil.Process(process.pid).status() != psutil.STATUS_STOPPED
