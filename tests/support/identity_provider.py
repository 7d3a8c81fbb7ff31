"""An OpenID provider on loopback: discovery, a key set, and really signed tokens."""

import base64
import hashlib
import hmac
import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

AUDIENCE = "syspool"
_CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


class SigningKey:
    def __init__(self, key_id: str | None, algorithm: str = "RS256", bits: int = 2048) -> None:
        self.key_id = key_id
        self.algorithm = algorithm
        self.private: Any
        if algorithm in _CURVES:
            self.private = ec.generate_private_key(_CURVES[algorithm]())
        elif algorithm == "EdDSA":
            self.private = ed25519.Ed25519PrivateKey.generate()
        else:
            self.private = rsa.generate_private_key(65537, bits)

    @property
    def jwk(self) -> dict[str, Any]:
        scheme = jwt.get_algorithm_by_name(self.algorithm)
        return scheme.to_jwk(self.private.public_key(), as_dict=True) | self._named

    def sign(self, claims: dict[str, Any]) -> str:
        return jwt.encode(claims, self.private, self.algorithm, self._named)

    def unsigned(self, claims: dict[str, Any]) -> str:
        return self._signing_input("none", claims) + "."

    def signed_with_public_key(self, claims: dict[str, Any]) -> str:
        """HS256, which a verifier that trusts the token's `alg` would accept."""
        pem = self.private.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        text = self._signing_input("HS256", claims)
        return f"{text}.{base64url(hmac.digest(pem, text.encode(), hashlib.sha256))}"

    @property
    def _named(self) -> dict[str, str]:
        return {} if self.key_id is None else {"kid": self.key_id}

    def _signing_input(self, algorithm: str, claims: dict[str, Any]) -> str:
        parts = ({"alg": algorithm, **self._named}, claims)
        return ".".join(base64url(json.dumps(part).encode()) for part in parts)


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def claims_of(issuer: str, **changes: Any) -> dict[str, Any]:
    """Those of a good token, but for the changes. None leaves a claim out."""
    good = {"iss": issuer, "aud": AUDIENCE, "sub": "ada", "exp": int(time.time()) + 600}
    return {name: value for name, value in (good | changes).items() if value is not None}


class IdentityProvider(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.issuer = f"http://127.0.0.1:{self.server_port}"
        self.keys = [SigningKey("first")]
        self.requests: list[str] = []  # each with its headers
        self.is_down = False

    def claims(self, **changes: Any) -> dict[str, Any]:
        return claims_of(self.issuer, **{"roles": ["admin"], **changes})

    def token(self, **changes: Any) -> str:
        """Signed with the newest key."""
        return self.keys[-1].sign(self.claims(**changes))


class _Handler(BaseHTTPRequestHandler):
    server: IdentityProvider

    def do_GET(self) -> None:
        provider = self.server
        provider.requests.append(f"{self.path}\n{self.headers}")
        documents = {
            "/.well-known/openid-configuration": {
                "issuer": provider.issuer,
                "jwks_uri": f"{provider.issuer}/keys",
            },
            "/keys": {"keys": [key.jwk for key in provider.keys]},
        }
        body = json.dumps(documents.get(self.path)).encode()
        self.send_response(503 if provider.is_down else 200 if self.path in documents else 404)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Keeps the tests' output quiet."""


@contextmanager
def identity_provider() -> Iterator[IdentityProvider]:
    with IdentityProvider() as provider:
        threading.Thread(target=provider.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield provider
        finally:
            provider.shutdown()
