"""Where sub-playbooks come from: the catalog in a worker, files in `syspool run`."""

from typing import NamedTuple, Protocol

from syspool_protocol.effects import PlaybookRequest
from syspool_worker.sandbox import Module


class Resolved(NamedTuple):
    module: Module
    tenant: str | None = None  # its owner


class Resolver(Protocol):
    async def resolve(self, request: PlaybookRequest, caller: str, tenant: str | None) -> Resolved:
        """Find what the playbook at `caller` asks for, given the overrides of `tenant`.

        Raises a `SyspoolError` if there is no such playbook.
        """
