"""A stand-in for an OAuth2 provider, and for an API that takes its tokens."""

import base64
import json
import secrets
import threading
import time
from urllib.parse import parse_qsl, unquote_plus

from tests.support.recording_site import Received, RecordingSite, Reply

CLIENT_SECRET = "client: secret+/="
FIRST_REFRESH_TOKEN = "the-first-refresh-token"
VARIABLES = {"CRM_SECRET": CLIENT_SECRET, "CRM_REFRESH": FIRST_REFRESH_TOKEN}


class TokenProvider(RecordingSite):
    """`/token` takes each refresh token once. `/api` echoes a live token, and refuses any other."""

    def __init__(self, lifetime: float = 3600) -> None:
        super().__init__()
        self.lifetime = lifetime
        self.is_down = False
        self.open = threading.Event()  # while it is clear, exchanges wait
        self.open.set()
        self.issued: dict[str, float] = {}  # access tokens, and when each expires
        self.refresh_tokens = [FIRST_REFRESH_TOKEN]
        self.routes |= {"/token": self._token, "/api": self._api}

    def policy(self, *, refresh: bool = False, **more: str) -> str:
        """A policy in which `acme` has the alias CRM."""
        client = {"token_url": f"{self.url}/token", "client_id": "crm", **more}
        client["client_secret_env"] = "CRM_SECRET"
        if refresh:
            client["refresh_token_env"] = "CRM_REFRESH"
        acme = {"http": [self.url], "secrets": {"CRM": {"origins": [self.url], "oauth2": client}}}
        return json.dumps({"version": 1, "namespaces": {"acme": acme}})

    def used(self) -> list[str]:
        return [sent.headers["Authorization"].removeprefix("Bearer ") for sent in self.hits("/api")]

    def secrets(self) -> list[str]:
        return [CLIENT_SECRET, *self.issued, *self.refresh_tokens]

    def _token(self, request: Received) -> Reply:
        self.open.wait(60)
        form = dict(parse_qsl(request.body.decode()))
        login = [form.get("client_id"), form.get("client_secret")]
        if basic := request.headers["Authorization"]:
            pair = base64.b64decode(basic.removeprefix("Basic ")).decode()
            login = list(map(unquote_plus, pair.split(":")))
        if self.is_down:
            return Reply(json.dumps({"error": f"cannot check {login} {form}"}).encode(), 503)
        if login != ["crm", CLIENT_SECRET]:
            return Reply(b'{"error": "invalid_client"}', 401)
        answer = {"access_token": secrets.token_urlsafe(), "expires_in": self.lifetime}
        if form["grant_type"] == "refresh_token":
            if form["refresh_token"] != self.refresh_tokens[-1]:
                return Reply(b'{"error": "invalid_grant"}', 400)
            self.refresh_tokens.append(secrets.token_urlsafe())
            answer["refresh_token"] = self.refresh_tokens[-1]
        self.issued[answer["access_token"]] = time.time() + self.lifetime
        return Reply(json.dumps(answer).encode())

    def _api(self, request: Received) -> Reply:
        token = request.headers["Authorization"].removeprefix("Bearer ")
        is_live = self.issued.get(token, 0) > time.time()
        return Reply(json.dumps({"you_sent": token}).encode(), 200 if is_live else 401)
