"""Bytes on their way into a guest: bounded in size, valid UTF-8, and with secrets masked."""

import base64
import codecs
import json
import zlib
from typing import TYPE_CHECKING, Literal
from urllib.parse import quote

import orjson

from syspool_worker.errors import EffectFailed
from syspool_worker.grant import MIB

if TYPE_CHECKING:
    import httpx

MASK = "[secret]"
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


async def read_bounded(response: "httpx.Response", limit: int) -> bytes:
    """Read and inflate a body, never holding much more than `limit` bytes.

    httpx would inflate each chunk whole, and 60 KB of gzip can hold 60 MB.
    """
    compressed = response.headers.get("content-encoding", "").lower() in ("gzip", "deflate")
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB) if compressed else None
    chunks: list[bytes] = []
    received = size = 0
    async for chunk in response.aiter_raw():
        received += len(chunk)
        try:
            chunks.append(inflater.decompress(chunk, limit - size + 1) if inflater else chunk)
        except zlib.error as error:
            message = f"the response's compression is corrupt: {error}"
            raise EffectFailed("http", "BAD_RESPONSE", message) from None
        size += len(chunks[-1])
        if max(size, received) > limit:
            message = f"the response size limit of {limit / MIB:g} MiB was exceeded"
            raise EffectFailed("limit", "RESPONSE_TOO_LARGE", message)
    if inflater and received and not inflater.eof:
        raise EffectFailed("http", "BAD_RESPONSE", "the compressed response is cut short")
    return b"".join(chunks)


def _spellings(secrets: tuple[str, ...]) -> list[str]:
    """Each secret as it is, and as JSON or a URL would escape it."""
    forms = []
    for secret in filter(None, secrets):
        escaped = json.dumps(secret)[1:-1]
        forms += [secret, escaped, escaped.replace("/", r"\/"), quote(secret, safe="")]
    return list(dict.fromkeys(forms))


def mask(text: str, secrets: tuple[str, ...]) -> str:
    for spelling in _spellings(secrets):
        text = text.replace(spelling, MASK)
    return text


def as_utf8(content: bytes, charset: str | None = None) -> bytes:
    """Transcode, putting U+FFFD for what is not text. An unknown charset counts as UTF-8."""
    if charset is None and content.isascii():
        return content
    try:
        text = content.decode(charset or "utf-8", "replace")
    except (LookupError, ValueError):
        text = content.decode("utf-8", "replace")
    return text.encode(errors="replace").removeprefix(codecs.BOM_UTF8)


def decode_for_guest(
    content: bytes,
    response_type: Literal["json", "text", "binary"],
    charset: str | None,
    secrets: tuple[str, ...],
) -> bytes:
    """The guest reads a body as JSON if it can, so text and binary go to it as JSON."""
    if response_type != "binary":
        content = as_utf8(content, charset)
    for spelling in _spellings(secrets):
        content = content.replace(spelling.encode(), MASK.encode())
    if response_type == "binary":
        return orjson.dumps({"base64": base64.b64encode(content).decode(), "size": len(content)})
    if response_type == "text":
        return orjson.dumps(content.decode())
    return content
