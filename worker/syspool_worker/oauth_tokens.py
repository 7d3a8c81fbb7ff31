"""The current token of each OAuth2 client, shared by all workers through the server.

Each use reads the stored token, so a renewal reaches every replica at once. A renewal takes a
lease on the revision that it replaces, so only one replica goes to the provider.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from syspool_protocol import credential_wire as wire
from syspool_protocol.wire import M, Message
from syspool_worker.connections import Connections
from syspool_worker.control_plane import ControlPlane, patiently
from syspool_worker.errors import EffectFailed, InvalidRequest, ServerRefused, ServerUnavailable
from syspool_worker.grant import OAuthClient
from syspool_worker.oauth_provider import EXCHANGE_SECONDS, Token, exchange
from syspool_worker.oauth_seals import Seal
from syspool_worker.policy import Policy

LEASE_SECONDS = 3 * EXCHANGE_SECONDS

_POLL_SECONDS = 0.1
_PAUSE_AFTER_FAILURE_SECONDS = 1  # so that a loop of requests is no flood at the provider
_SECONDS_IN_TRANSIT = 2  # a token must outlast the request that carries it


class Held(NamedTuple):
    revision: int = 0
    token: Token | None = None


@dataclass
class _Chain:
    """What this worker knows of one stored row."""

    seal: Seal
    held: Held = Held()  # noqa: RUF009 (a tuple)
    renewal: asyncio.Task[Held] | None = None
    failure: EffectFailed | None = None
    failed_at: float = 0


class OAuthTokens:
    def __init__(self, policy: Policy, server: ControlPlane | None) -> None:
        """With no server, as in `syspool run`, tokens last as long as the process."""
        self._policy = policy
        self._server = server
        self._connections = Connections()
        self._chains: dict[str, _Chain] = {}
        self._chain_of: dict[OAuthClient, _Chain] = {}

    async def close(self) -> None:
        """A renewal gets time to end, since it may hold the only copy of a refresh token."""
        if renewals := [chain.renewal for chain in self._chains.values() if chain.renewal]:
            await asyncio.wait(renewals, timeout=EXCHANGE_SECONDS)
        for renewal in renewals:
            renewal.cancel()
        await self._connections.close()

    async def access_token(self, client: OAuthClient) -> str:
        """A token to send now. If there is none yet, or it has run out, this fetches one."""
        revision, token = await self.read(client)
        if token is not None and token.expires_in <= min(_SECONDS_IN_TRANSIT, token.lifetime / 10):
            token = None
        # Aliases that share a refresh token take turns, and never get each other's scope.
        while token is None or token.parameters != client.parameters:
            revision, token = await self.renew(client, revision)
        return token.access

    def known_values(self, client: OAuthClient) -> list[str]:
        token = self._chain_of[client].held.token if client in self._chain_of else None
        return list(filter(None, (token.access, token.previous, token.refresh))) if token else []

    async def read(self, client: OAuthClient) -> Held:
        """While the server is away, what was last read serves."""
        chain = self._chain(client)
        try:
            return await self._read(chain)
        except EffectFailed:
            if chain.held.token is None:
                raise
            return chain.held

    async def renew(self, client: OAuthClient, revision: int) -> Held:
        """Return a later revision than the given one, from the provider or from another replica."""
        chain = self._chain(client)
        if client.refresh_token_env is not None and self._server is None:
            message = "a refresh token is used only on a pool, which can keep the next one"
            raise InvalidRequest(message, "CREDENTIAL_UNSET")
        if chain.failure and time.monotonic() < chain.failed_at + _PAUSE_AFTER_FAILURE_SECONDS:
            raise chain.failure.with_traceback(None)
        if chain.renewal is None:
            chain.renewal = asyncio.create_task(self._replace(client, chain, revision))
            chain.renewal.add_done_callback(partial(_note_end, chain))
        # An execution that ends now must not take the provider's answer with it.
        return await asyncio.shield(chain.renewal)

    async def schedule(self, due_in: Mapping[OAuthClient, float]) -> None:
        if self._server is not None:
            by_id = {
                self._chain(client).seal.credential_id: min(seconds, wire.MOST_SECONDS)
                for client, seconds in due_in.items()
            }
            with _server_faults():
                await self._post("schedule", wire.ScheduleRequest(due_in=by_id), wire.Changed)

    def _chain(self, client: OAuthClient) -> _Chain:
        if client not in self._chain_of:
            seal = Seal(client, self._policy)
            self._chain_of[client] = self._chains.setdefault(seal.credential_id, _Chain(seal))
        return self._chain_of[client]

    async def _read(self, chain: _Chain) -> Held:
        if self._server is None:
            return chain.held
        with _server_faults():
            request = wire.CredentialId(credential_id=chain.seal.credential_id)
            stored = await self._post("read", request, wire.StoredCredential)
        chain.held = Held(stored.revision, chain.seal.open(stored.sealed or ""))
        return chain.held

    async def _replace(self, client: OAuthClient, chain: _Chain, revision: int) -> Held:
        credential_id, holder = chain.seal.credential_id, secrets.token_hex(12)
        lease = wire.LeaseRequest(
            credential_id=credential_id, revision=revision, holder=holder, seconds=LEASE_SECONDS
        )
        while (held := await self._read(chain)).revision == revision:
            with _server_faults():
                if await self._change("lease", lease):
                    break
            await asyncio.sleep(_POLL_SECONDS)
        else:
            return held
        try:
            token = await exchange(client, held.token, self._policy, self._connections)
        except EffectFailed:
            release = wire.ReleaseRequest(credential_id=credential_id, holder=holder)
            with contextlib.suppress(ServerUnavailable, ServerRefused):  # the lease will lapse
                await self._change("release", release)
            raise
        chain.held = renewed = Held(revision + 1, token)
        store = wire.StoreRequest(
            credential_id=credential_id, revision=revision, sealed=chain.seal.close(token)
        )
        with _server_faults():
            await patiently(partial(self._change, "store", store))
        return renewed

    async def _change(self, route: str, request: Message) -> bool:
        return self._server is None or (await self._post(route, request, wire.Changed)).changed

    async def _post(self, route: str, request: Message, reply: type[M]) -> M:
        assert self._server is not None
        return await self._server.post(f"/api/internal/credentials/{route}", request, reply)


def _note_end(chain: _Chain, renewal: asyncio.Task[Held]) -> None:
    error = None if renewal.cancelled() else renewal.exception()
    chain.renewal = None
    chain.failure = error if isinstance(error, EffectFailed) else None
    chain.failed_at = time.monotonic()


@contextlib.contextmanager
def _server_faults() -> Iterator[None]:
    try:
        yield
    except (ServerUnavailable, ServerRefused) as error:
        message = f"the stored token is out of reach: {error}"
        raise EffectFailed("credential", "UNAVAILABLE", message, retryable=True) from None
