"""One exchange with an OAuth2 provider's token endpoint (RFC 6749, sections 4.4 and 6)."""

import asyncio
import base64
import re
import time
from typing import Annotated, Literal
from urllib.parse import quote_plus, urlencode

import httpx
from pydantic import BaseModel, Field, ValidationError

from syspool_protocol.credential_wire import MOST_SECONDS
from syspool_worker.bodies import read_bounded
from syspool_worker.connections import AddressRefused, Connections
from syspool_worker.errors import Denied, EffectFailed
from syspool_worker.grant import OAuthClient
from syspool_worker.http_connection import ExchangeFailed, NotHttp, Request
from syspool_worker.http_guards import request_for
from syspool_worker.origins import origin_of
from syspool_worker.policy import Policy

EXCHANGE_SECONDS = 10

_ASSUMED_LIFETIME_SECONDS = 3600
_MOST_REPLY_BYTES = 128 * 1024
# Only a standard code is shown of a refusal, since its description may quote a secret.
_ERROR_CODE = re.compile(rb'"error"\s*:\s*"((?:invalid|unauthorized|unsupported)_[a-z_]{1,20})"')


class Token(BaseModel, frozen=True):
    """Sealed and stored as JSON."""

    version: Literal[1] = 1
    access: str = Field(repr=False)
    previous: str | None = Field(None, repr=False)  # it may still be valid, so it stays masked
    refresh: str | None = Field(None, repr=False)
    parameters: tuple[tuple[str, str], ...]  # with which it was asked for
    lifetime: float
    expires_at: float

    @property
    def expires_in(self) -> float:
        return max(self.expires_at - time.time(), 0)


class _Issued(BaseModel):
    access_token: Annotated[str, Field(pattern=r"^[\x20-\x7e]+$")]
    refresh_token: str | None = None
    expires_in: Annotated[float, Field(allow_inf_nan=False)] | None = None


async def exchange(
    client: OAuthClient, last: Token | None, policy: Policy, connections: Connections
) -> Token:
    """Get the token that follows `last`. No error holds anything that the provider wrote."""
    refresh = None
    if client.refresh_token_env is not None:
        refresh = (last and last.refresh) or policy.value_of(client.refresh_token_env)
    asked_at = time.time()
    status, content = await _send(_request(client, refresh, policy), client, connections)
    if status != httpx.codes.OK:
        code = _ERROR_CODE.search(content)
        reason = f"it answered {status}" + (f", {code[1].decode()}" if code else "")
        raise _failure(client, reason, retryable=status == 429 or status >= 500)
    try:
        issued = _Issued.model_validate_json(content)
    except ValidationError:
        raise _failure(client, "its answer is not a token in JSON", retryable=False) from None
    lifetime = min(max(issued.expires_in or _ASSUMED_LIFETIME_SECONDS, 1), MOST_SECONDS)
    return Token(
        access=issued.access_token,
        previous=last.access if last else None,
        refresh=refresh and (issued.refresh_token or refresh),
        parameters=client.parameters,
        lifetime=lifetime,
        expires_at=asked_at + lifetime,
    )


def _request(client: OAuthClient, refresh: str | None, policy: Policy) -> Request:
    form = {"grant_type": "client_credentials", **dict(client.parameters)}
    if refresh is not None:
        form |= {"grant_type": "refresh_token", "refresh_token": refresh}
    headers = {
        "accept": "application/json",
        "content-type": "application/x-www-form-urlencoded",
        "user-agent": "syspool",
    }
    secret = client.client_secret_env and policy.value_of(client.client_secret_env)
    if secret and client.client_auth == "basic":
        pair = f"{quote_plus(client.client_id)}:{quote_plus(secret)}"
        headers["authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
    else:
        form |= {"client_id": client.client_id} | ({"client_secret": secret} if secret else {})
    return request_for(
        "POST", httpx.URL(client.token_url), headers.items(), urlencode(form).encode()
    )


async def _send(
    request: Request, client: OAuthClient, connections: Connections
) -> tuple[int, bytes]:
    """A redirect is a failure, since the secret would have to follow it."""
    try:
        async with (
            asyncio.timeout(EXCHANGE_SECONDS),
            connections.send(request, "private" if client.private else "public") as response,
        ):
            return response.status, await read_bounded(response, _MOST_REPLY_BYTES)
    except TimeoutError:
        reason = f"it did not answer within {EXCHANGE_SECONDS} s"
    except NotHttp:
        reason = "its answer is not HTTP"
    except ExchangeFailed as error:
        reason = str(error)
    except AddressRefused as refusal:
        remedy = "the policy would need `private: true` under its `oauth2`, or else the address"
        raise Denied(
            f"asking {origin_of(client.token_url)} for a token", f"{refusal}; {remedy}"
        ) from None
    raise _failure(client, reason, retryable=True)


def _failure(client: OAuthClient, reason: str, *, retryable: bool) -> EffectFailed:
    message = f"no token for {client.client_id} from {origin_of(client.token_url)}: {reason}"
    return EffectFailed("credential", "PROVIDER_FAILED", message, retryable=retryable)
