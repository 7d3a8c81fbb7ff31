"""Seals a token for storage, where system playbooks and backups can get at it.

The key and the row's name both come from a secret that only workers have: the first refresh token
if there is one, so that a new client secret loses no chain, and else the client secret.
"""

import base64
import json
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from syspool_worker.grant import OAuthClient
from syspool_worker.oauth_provider import Token
from syspool_worker.policy import Policy

_NONCE_BYTES = 12


class Seal:
    def __init__(self, client: OAuthClient, policy: Policy) -> None:
        seed = policy.value_of(client.refresh_token_env or client.client_secret_env or "")
        # A refresh token has one chain of successors, whatever scope each is asked with.
        parameters = () if client.refresh_token_env else client.parameters
        purpose = json.dumps(
            ["syspool.credential.1", client.token_url, client.client_id, parameters]
        )
        derived = HKDF(SHA256(), 48, salt=None, info=purpose.encode()).derive(seed.encode())
        self._cipher = AESGCM(derived[:32])
        self.credential_id = derived[32:].hex()

    def close(self, token: Token) -> str:
        nonce = os.urandom(_NONCE_BYTES)
        sealed = self._cipher.encrypt(nonce, token.model_dump_json().encode(), None)
        return base64.b64encode(nonce + sealed).decode()

    def open(self, sealed: str) -> Token | None:
        """None for anything that this key did not seal."""
        try:
            raw = base64.b64decode(sealed)
            plain = self._cipher.decrypt(raw[:_NONCE_BYTES], raw[_NONCE_BYTES:], None)
            return Token.model_validate_json(plain)
        except (InvalidTag, ValueError):
            return None
