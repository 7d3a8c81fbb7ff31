"""How to reach NATS: its servers, a login and TLS. Server, worker and command all use this.

Files are read again for each connection, so a renewed certificate needs no restart.
"""

import base64
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from syspool_protocol import tls
from syspool_protocol.errors import BadConnectionSetting

DEFAULT_URL = "nats://localhost:4222"

# The names that the `nats` command reads too.
VARIABLES = {
    "user": "NATS_USER",
    "password": "NATS_PASSWORD",
    "creds": "NATS_CREDS",
    "ca": "NATS_CA",
    "cert": "NATS_CERT",
    "key": "NATS_KEY",
}

_CREDS = re.compile(
    rb"BEGIN NATS USER JWT-+\s+(?P<jwt>\S+).*BEGIN USER NKEY SEED-+\s+(?P<seed>SU[A-Z2-7]{56})\b",
    re.DOTALL,
)


@dataclass(frozen=True)
class NatsSecurity:
    """What a URL does not say. All but the first two are paths."""

    user: str | None = None
    password: str | None = field(default=None, repr=False)
    creds: str | None = None
    ca: str | None = None
    cert: str | None = None
    key: str | None = None

    @classmethod
    def from_env(cls, environ: Mapping[str, str]) -> Self:
        return cls(**{name: environ.get(v, "").strip() or None for name, v in VARIABLES.items()})


class NatsAccess:
    def __init__(
        self, url: str, security: NatsSecurity | None = None, *, name: str = "NATS_URL"
    ) -> None:
        """`url` may list servers with commas, all with the first one's login.

        `name` is the variable that it came from. A bad file is refused here, and so at the start.
        """
        self._security = security = security or NatsSecurity()
        try:
            parts = [urlsplit(server.strip()) for server in url.split(",") if server.strip()]
            if not parts or not all(p.scheme in ("nats", "tls") and p.hostname for p in parts):
                raise ValueError
            self.servers = [
                f"{p.scheme}://{p.netloc.rpartition('@')[2]}{'' if p.port else ':4222'}"
                for p in parts
            ]
        except ValueError:
            # The text is not shown, since it may hold a password.
            message = f"{name} must read nats://[user:password@]host[:port], or tls://..."
            raise BadConnectionSetting(message) from None
        self._user = parts[0].username and unquote(parts[0].username)
        self._password = parts[0].password and unquote(parts[0].password)
        if security.user and security.password:
            self._user, self._password = security.user, security.password
        self.options()

    def options(self) -> dict[str, Any]:
        """The arguments of nats-py's `connect` that say where, and as whom."""
        options: dict[str, Any] = {"servers": self.servers, "tls": self.tls_context()}
        if self._security.creds:
            self._read_creds()
            return options | {"user_jwt_cb": self._jwt, "signature_cb": self._sign}
        if self._password is None:
            return options | {"token": self._user}
        return options | {"user": self._user, "password": self._password}

    def tls_context(self) -> ssl.SSLContext | None:
        """With a context, nats-py refuses a server that has no TLS, whatever the URL's scheme."""
        ca, cert, key = (
            tls.NamedFile(VARIABLES[name], getattr(self._security, name))
            for name in ("ca", "cert", "key")
        )
        if not (ca.path or cert.path or key.path):
            return None
        context = tls.trusting(ca)
        if cert.path or key.path:
            tls.present(context, cert, key)
        return context

    def _jwt(self) -> bytes:
        return self._creds["jwt"]

    def _sign(self, nonce: str) -> bytes:
        """nats-py's own signing needs libsodium, for what `cryptography` does already."""
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        # Two bytes say what kind of key it is, and a checksum follows it.
        seed = base64.b32decode(self._creds["seed"] + b"======")[2:34]
        return base64.b64encode(Ed25519PrivateKey.from_private_bytes(seed).sign(nonce.encode()))

    def _read_creds(self) -> None:
        name = f"{VARIABLES['creds']} ({self._security.creds})"
        try:
            creds = _CREDS.search(Path(str(self._security.creds)).read_bytes())
        except OSError as error:
            raise BadConnectionSetting(f"cannot read {name}: {error.strerror}") from error
        if creds is None:
            raise BadConnectionSetting(f"{name} must be a .creds file, with a JWT and a seed")
        self._creds = creds
