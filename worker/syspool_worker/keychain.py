"""The values behind secrets: for the host to send, and to look for in what comes back."""

import contextlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from syspool_protocol.effects import Outcome
from syspool_worker.budget import Budget
from syspool_worker.errors import EffectFailed
from syspool_worker.grant import Grant, OAuthClient, Source, variables_of
from syspool_worker.masking import Masker
from syspool_worker.policy import Policy

if TYPE_CHECKING:
    from syspool_worker.control_plane import ControlPlane
    from syspool_worker.oauth_tokens import OAuthTokens

# A shorter value may well be an ordinary word, so it is masked only once it has been sent.
_ALWAYS_MASKED_LENGTH = 8
_TELLING_PATH_LENGTH = 16


class Keychain:
    def __init__(self, policy: Policy, server: "ControlPlane | None" = None) -> None:
        """`server` keeps the OAuth2 tokens that a pool shares."""
        self._policy = policy
        self._server = server
        self._sent: set[Source] = set()

    @cached_property
    def tokens(self) -> "OAuthTokens":
        from syspool_worker.oauth_tokens import OAuthTokens

        return OAuthTokens(self._policy, self._server)

    async def close(self) -> None:
        if "tokens" in vars(self):
            await self.tokens.close()

    async def value(self, source: Source) -> str:
        self._sent.add(source)
        if isinstance(source, OAuthClient):
            return await self.tokens.access_token(source)
        return self._policy.value_of(source)

    async def learn_tokens(self, grant: Grant, origin: str) -> None:
        """Read those that another replica may have sent to an origin, so as to mask them."""
        for secret in grant.secrets.values():
            if isinstance(secret.source, OAuthClient) and origin in secret.origins:
                with contextlib.suppress(EffectFailed):  # the request itself needs none
                    await self.tokens.read(secret.source)

    def masker(self, grant: Grant, budget: Budget, also: Iterable[str] = ()) -> Masker:
        """It knows all of a grant's secrets, since a server may repeat what it was told earlier."""
        known = (value for source in grant.masked for value in self._known(source))
        return Masker([*also, *known], budget.spend_on_masking)

    def masked_from_broker(
        self, outcome: Outcome, request: object, grant: Grant, budget: Budget
    ) -> Outcome:
        """Events must pass unchanged between the platform's playbooks and its own broker."""
        if grant.is_system and getattr(request, "auth", None) is None:
            return outcome
        return self.masker(grant, budget).outcome(outcome)

    def _known(self, source: Source) -> Iterator[str]:
        if isinstance(source, OAuthClient):
            yield from self.tokens.known_values(source)
        for value in map(self._policy.value_of, filter(self._policy.is_set, variables_of(source))):
            for part in (value, *_secret_parts_of_url(value)):
                if len(part) >= _ALWAYS_MASKED_LENGTH or source in self._sent:
                    yield part


def _secret_parts_of_url(value: str) -> list[str]:
    """A server is never told a whole URL, but it is told these."""
    try:
        url = urlsplit(value)
    except ValueError:
        return []
    if not url.netloc:
        return []
    login = unquote(url.password or url.username or "")
    routes = (url.path.lstrip("/"), url.path.rpartition("/")[2], url.query)
    return [login, *(part for part in routes if len(part) >= _TELLING_PATH_LENGTH)]
