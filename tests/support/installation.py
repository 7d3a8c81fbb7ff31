"""The chart, installed on loopback with TLS and a login on every connection."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path

import httpx
import nats

from syspool._ports import free_port
from syspool_protocol.nats_access import NatsAccess, NatsSecurity
from tests.support.certificates import Authority, Pair
from tests.support.chart import SYSTEM_POOL, Release
from tests.support.keda import Scalers
from tests.support.kubelet import Pod
from tests.support.servers import NatsServer, run_apart

TOKEN_SECRET = "noetl-internal-api-token"


class Installation:
    """Pods share one address here, so each gets a port of its own through the values."""

    def __init__(self, folder: Path, authority: Authority, database_url: str, **values) -> None:
        self.authority = authority
        self.port, monitor_port = free_port(), free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.pods: list[Pod] = []
        self._folder = folder
        self._numbers = itertools.count()

        self.nats = NatsServer(folder / "nats")
        cert, key = authority.issue("nats")
        self.nats.config |= {
            "https": f"127.0.0.1:{monitor_port}",
            "authorization": {"user": "ann", "password": "p@ss, word", "timeout": 30},
            "tls": {
                "cert_file": cert,
                "key_file": key,
                "timeout": 30,
                "ca_file": authority.file,
                "verify": True,
            },
        }
        self.secrets = {
            TOKEN_SECRET: {"token": "first-token\n"},
            "syspool-postgres": {"url": database_url},
            "authority": {"ca.crt": Path(authority.file).read_text()},
            "server-tls": tls_secret(authority.issue("server")),
            "nats-client": tls_secret(authority.issue("client")),
            "nats-login": {"user": "ann", "password": "p@ss, word"},
        }
        self._values = {
            "bindAddress": "127.0.0.1",
            "postgres": {"caSecret": "authority"},
            "nats": {
                "url": f"tls://127.0.0.1:{self.nats.port}",
                "loginSecret": "nats-login",
                "caSecret": "authority",
                "certSecret": "nats-client",
                "monitor": {"endpoint": f"127.0.0.1:{monitor_port}", "https": True},
            },
            **values,
        }
        self.keda = Scalers(self.render(self.port), SYSTEM_POOL, self.secrets, authority.trust())

    def render(self, server_port: int) -> Release:
        tls = {"certSecret": "server-tls", "caSecret": "authority"}
        server = {"url": self.url, "port": server_port, "tls": tls}
        workers = {"metricsPort": free_port()}
        return Release({**self._values, "server": server, "workerDefaults": workers})

    def spawn(self, workload: str, server_port: int | None = None) -> Pod:
        root = self._folder / f"{workload}-{next(self._numbers)}"
        pod = Pod(self.render(server_port or self.port), workload, self.secrets, root)
        self.pods.append(pod)
        pod.spawn()
        return pod

    def request(self, method: str, route: str, token: str | None = None, **more) -> httpx.Response:
        token = token or self.secrets[TOKEN_SECRET]["token"].strip()
        headers = {"Authorization": f"Bearer {token}"}
        with httpx.Client(verify=self.authority.trust(), trust_env=False, timeout=60) as client:
            return client.request(method, self.url + route, headers=headers, **more)

    def publish(self, subject: str, body: bytes) -> None:
        """As an application would that writes to the stream itself."""
        cert, key = self.authority.issue("application")
        security = NatsSecurity(
            **self.secrets["nats-login"], ca=self.authority.file, cert=cert, key=key
        )

        async def publish() -> None:
            options = NatsAccess(f"tls://127.0.0.1:{self.nats.port}", security).options()
            async with await nats.connect(**options) as client:
                await client.jetstream().publish(subject, body)

        run_apart(publish())

    @contextlib.contextmanager
    def running(self) -> Iterator["Installation"]:
        """Start NATS. Pytest shows the pods' logs if the test has failed."""
        try:
            self.nats.start()
            yield self
        finally:
            for pod in reversed(self.pods):
                pod.kill()
                print(f"--- {pod.name}\n{pod.log()[-6000:]}")
            self.nats.kill()


def tls_secret(pair: Pair) -> dict[str, str]:
    return {"tls.crt": Path(pair.cert).read_text(), "tls.key": Path(pair.key).read_text()}
