"""`syspool server` and `syspool worker` as children, and the environment that they inherit."""

import contextlib
import http.client
import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from syspool._child import Child

TOKEN_VARIABLE = "NOETL_INTERNAL_API_TOKEN"
KEYCHAIN_VARIABLE = "NOETL_KEYCHAIN_ENV_VARS"
DATABASE_VARIABLE = "SYSPOOL_DATABASE_URL"

# These would point a child at some other deployment, or give it that deployment's secrets.
_ELSEWHERE = re.compile(
    r"(NOETL_|NATS_|PG|WORKER_|UVICORN_).*|(?i:.*_proxy)|PORT|WEB_CONCURRENCY"
    r"|SYSPOOL_(TOKEN|SECOND_TOKEN|SERVER_CA|TLS_.*)"
)
_TUNING = {"WORKER_MAX_CONCURRENT"}


class Service(Child):
    """`arguments` begin with `server` or `worker`."""

    def __init__(
        self, name: str, arguments: Sequence[str], *, env: Mapping[str, str], run_folder: Path
    ) -> None:
        command = [sys.executable, "-P", "-m", "syspool", *arguments]
        super().__init__(name, command, env=env, cwd=run_folder, run_folder=run_folder)
        self._is_server = arguments[0] == "server"

    @property
    def url(self) -> str | None:
        """Where it listens, once it has said so."""
        return next((str(record["url"]) for record in self.records("listening")), None)

    def records(self, event: str | None = None) -> list[dict[str, Any]]:
        """Its log records since it was last started: all, or those of one event."""
        records = []
        for line in self.log().splitlines():
            with contextlib.suppress(ValueError):  # a line still being written, or a last word
                records.append(json.loads(line))
        return [r for r in records if isinstance(r, dict) and event in (None, r.get("event"))]

    def is_ready(self) -> bool:
        url = self.url
        if url is None or not self.running:
            return False
        connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=5)
        try:
            connection.request("GET", "/api/ready" if self._is_server else "/readyz")
            reply = connection.getresponse()
            if reply.status != http.client.OK:
                return False
            # A server takes work before its streams exist, but a user of the stack expects them.
            return not self._is_server or bool(json.load(reply)["broker"])
        except (OSError, http.client.HTTPException):
            return False
        finally:
            connection.close()


def inherited_aliases() -> list[str]:
    """The variables that the user has listed as credentials for playbooks."""
    names = (name.strip() for name in os.environ.get(KEYCHAIN_VARIABLE, "").split(","))
    ours = (TOKEN_VARIABLE, DATABASE_VARIABLE)
    return [name for name in names if name.isidentifier() and name not in ours]


def inherited_environment() -> dict[str, str]:
    """The user's environment, less whatever could lead a child away from this stack."""
    wanted = {*_TUNING, *inherited_aliases()}
    return {
        name: value
        for name, value in os.environ.items()
        if name != DATABASE_VARIABLE and (name in wanted or not _ELSEWHERE.fullmatch(name))
    }
