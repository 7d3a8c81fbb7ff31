"""NATS's decentralised logins: an operator, an account with JetStream, and a user's .creds file."""

import base64
import binascii
import json
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_OPERATOR, _ACCOUNT, _USER, _SEED = (code << 3 for code in (14, 0, 20, 18))
_UNLIMITED = {"subs": -1, "data": -1, "payload": -1}


class _Key:
    def __init__(self, kind: int) -> None:
        self._key = Ed25519PrivateKey.generate()
        self.public = _text(bytes([kind]) + self._key.public_key().public_bytes_raw())
        prefix = bytes([_SEED | kind >> 5, (kind & 31) << 3])
        self.seed = _text(prefix + self._key.private_bytes_raw())

    def vouch_for(self, subject: "_Key", **claims) -> str:
        header = {"typ": "JWT", "alg": "ed25519-nkey"}
        body = {"iss": self.public, "sub": subject.public, "nats": {"version": 2, **claims}}
        signed = ".".join(_base64(json.dumps(part).encode()) for part in (header, body))
        return f"{signed}.{_base64(self._key.sign(signed.encode()))}"


def operator_mode(creds: Path) -> dict[str, object]:
    """Write a user's file, and return the settings of a broker that accepts it."""
    operator, system, account, user = map(_Key, (_OPERATOR, _ACCOUNT, _ACCOUNT, _USER))
    creds.write_text(
        "-----BEGIN NATS USER JWT-----\n"
        f"{account.vouch_for(user, type='user', **_UNLIMITED)}\n"
        "------END NATS USER JWT------\n\n"
        "-----BEGIN USER NKEY SEED-----\n"
        f"{user.seed}\n"
        "------END USER NKEY SEED------\n"
    )
    limits = {**_UNLIMITED, "conn": -1, "imports": -1, "exports": -1, "wildcards": True}
    jetstream = dict.fromkeys(("mem_storage", "disk_storage", "streams", "consumer"), -1)
    return {
        "operator": operator.vouch_for(operator, type="operator"),
        "system_account": system.public,
        "resolver": "MEMORY",
        "resolver_preload": {
            system.public: operator.vouch_for(system, type="account", limits=limits),
            account.public: operator.vouch_for(account, type="account", limits=limits | jetstream),
        },
    }


def _text(raw: bytes) -> str:
    return (
        base64.b32encode(raw + binascii.crc_hqx(raw, 0).to_bytes(2, "little")).decode().strip("=")
    )


def _base64(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).decode().strip("=")
