"""The one seam between a worker and the kind of server that it works for.

`syspool_dialect` uses our additions to NoETL's protocol, and `noetl_dialect` makes do without.
"""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from syspool_protocol import wire
from syspool_worker.broker import Link
from syspool_worker.execution import RunResult
from syspool_worker.trail import Trail

# The command is gone, finished, deferred or another's. If need be, the server notifies again.
NOT_OURS = (404, 409)


class Dialect(Protocol):
    """Whatever asks the server may raise `ServerUnavailable` and `ServerRefused`."""

    def check_route(self, route: str) -> None:
        """Refuse a route that this server is known to lack, so that nothing is sent."""

    async def prepare_streams(self, link: Link) -> None:
        """Create what this server leaves to its workers. It is called before each pull."""

    async def heads(self, paths: Sequence[str]) -> wire.Heads:
        """The latest version of each of these paths that is registered."""

    async def callee(self, call: wire.CallRequest) -> wire.ModuleRef:
        """The version that a call of a sub-playbook comes to."""

    async def wasm(self, ref: wire.ModuleRef) -> bytes:
        """A version's module, or `InvalidModule`."""

    def claim(
        self, notification: wire.Notification, holder: wire.ClaimRequest
    ) -> AbstractAsyncContextManager[wire.Claim | None]:
        """Hold a command for the length of the block. None if there is nothing to run."""

    async def keep(self, claim: wire.Claim, holder: wire.ClaimRequest) -> None:
        """Return only if the command has stopped being ours."""

    async def report(
        self, claim: wire.Claim, holder: wire.ClaimRequest, ended: RunResult, trail: Trail
    ) -> None:
        """End the execution. It is repeated for as long as the server is away."""
