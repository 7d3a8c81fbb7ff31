"""The certificate that the server shows. A renewed one is taken up by the next connection."""

import contextlib
import ssl
from pathlib import Path

from syspool_protocol import tls
from syspool_protocol.errors import BadConnectionSetting
from syspool_protocol.logs import get_logger
from syspool_server.settings import VARIABLES, ServerSettings

log = get_logger(__name__)


def listening_context(settings: ServerSettings) -> ssl.SSLContext | None:
    """None if the server is to speak plain HTTP."""
    if settings.tls_cert is None and settings.tls_key is None:
        return None
    files = (
        tls.NamedFile(VARIABLES["tls_cert"], settings.tls_cert),
        tls.NamedFile(VARIABLES["tls_key"], settings.tls_key),
    )

    def load() -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.present(context, *files)
        return context

    def stamp() -> list[tuple[int, int]] | None:
        with contextlib.suppress(OSError):
            found = [Path(str(file.path)).stat() for file in files]
            return [(each.st_ino, each.st_mtime_ns) for each in found]
        return None

    seen = stamp()
    current = listening = load()

    def on_handshake(connection: ssl.SSLSocket | ssl.SSLObject, *_: object) -> None:
        nonlocal current, seen
        if (now := stamp()) != seen:
            seen = now
            try:
                current = load()
                log.info("certificate_reloaded")
            except BadConnectionSetting as error:  # such as a new certificate before its key
                log.warning("certificate_refused", error=str(error))
        connection.context = current

    listening.sni_callback = on_handshake
    return listening
