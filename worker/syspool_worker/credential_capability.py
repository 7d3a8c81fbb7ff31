"""The `credential` capability: a playbook says when to renew a token, and never sees one."""

from typing import Any

from syspool_protocol.credential_effects import (
    CredentialCall,
    CredentialList,
    CredentialRenew,
    CredentialSchedule,
)
from syspool_protocol.effects import Outcome
from syspool_worker.errors import EffectFailed
from syspool_worker.grant import Grant, OAuthClient, variables_of
from syspool_worker.oauth_tokens import Held, OAuthTokens
from syspool_worker.policy import Policy


class CredentialCapability:
    """Only `system/` has it, and so it covers the clients of every namespace."""

    def __init__(self, policy: Policy, tokens: OAuthTokens) -> None:
        self._policy = policy
        self._tokens = tokens

    async def perform(self, request: CredentialCall, body: bytes, grant: Grant) -> Outcome:
        if isinstance(request, CredentialList):
            return Outcome(await self._list())
        if isinstance(request, CredentialRenew):
            client, revision = self._client(request.alias), request.revision
            if revision is None:
                revision = (await self._tokens.read(client)).revision
            return Outcome(_state(request.alias, await self._tokens.renew(client, revision)))
        assert isinstance(request, CredentialSchedule)
        clients = self._policy.oauth_clients  # a reload may have dropped one since the listing
        due_in = {clients[name]: s for name, s in request.due_in.items() if name in clients}
        await self._tokens.schedule(due_in)
        return Outcome({})

    async def _list(self) -> dict[str, Any]:
        states, unset = [], []
        for name, client in self._policy.oauth_clients.items():
            if all(map(self._policy.is_set, variables_of(client))):
                states.append(_state(name, await self._tokens.read(client)))
            else:
                unset.append(name)
        return {"clients": states, "unset": unset}

    def _client(self, name: str) -> OAuthClient:
        if (client := self._policy.oauth_clients.get(name)) is None:
            message = f"the policy has no OAuth2 client {name[:200]!r}; give <namespace>/<alias>"
            raise EffectFailed("credential", "NOT_FOUND", message)
        return client


def _state(name: str, held: Held) -> dict[str, Any]:
    token = held.token
    return {
        "name": name,
        "revision": held.revision,
        "lifetime": token.lifetime if token else 0,
        "expires_in": round(token.expires_in, 3) if token else 0,
    }
