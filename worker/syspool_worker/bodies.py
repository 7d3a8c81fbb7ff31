"""Bytes on their way into a guest: bounded in size, valid UTF-8, and with secrets masked."""

import base64
import codecs
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import orjson

from syspool_worker.errors import EffectFailed
from syspool_worker.grant import size_in_words
from syspool_worker.masking import Masker

if TYPE_CHECKING:
    from syspool_worker.http_connection import Reply

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


async def read_bounded(
    response: "Reply", limit: int, on_read: Callable[[int], None] | None = None
) -> bytes:
    """Read and inflate a body, never holding much more than `limit` bytes.

    No chunk is inflated whole, since 60 KB of gzip can hold 60 MB.
    """
    compressed = response.headers.get("content-encoding", "").lower() in ("gzip", "deflate")
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB) if compressed else None
    chunks: list[bytes] = []
    received = size = 0
    while chunk := await response.read():
        received += len(chunk)
        try:
            chunks.append(inflater.decompress(chunk, limit - size + 1) if inflater else chunk)
        except zlib.error as error:
            message = f"the response's compression is corrupt: {error}"
            raise EffectFailed("http", "BAD_RESPONSE", message) from None
        size += len(chunks[-1])
        if max(size, received) > limit:
            message = f"the response size limit of {size_in_words(limit)} was exceeded"
            raise EffectFailed("limit", "RESPONSE_TOO_LARGE", message)
        if on_read is not None:
            on_read(len(chunks[-1]))
    if inflater and received and not inflater.eof:
        raise EffectFailed("http", "BAD_RESPONSE", "the compressed response is cut short")
    return b"".join(chunks)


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
    masker: Masker,
) -> bytes:
    """The guest reads a body as JSON if it can, so text and binary go to it as JSON."""
    content = masker.content(content)
    if response_type != "binary":
        # Masked on both sides, since a wrong charset would disguise a secret, and UTF-16 hides one.
        text = as_utf8(content, charset)
        content = text if text == content else masker.content(text)
    if response_type == "binary":
        return orjson.dumps({"base64": base64.b64encode(content).decode(), "size": len(content)})
    if response_type == "text":
        return orjson.dumps(content.decode())
    return content
