"""TLS contexts from PEM files. An error names the variable that gave the file."""

import ssl
from typing import NamedTuple

from syspool_protocol.errors import BadConnectionSetting

SERVER_CA_VARIABLE = "SYSPOOL_SERVER_CA"


class NamedFile(NamedTuple):
    variable: str
    path: str | None


def trusting(authorities: NamedFile) -> ssl.SSLContext:
    """A client's context that trusts those authorities alone, or the system's if none is given."""
    try:
        return ssl.create_default_context(cafile=authorities.path)
    except OSError as error:
        raise _unusable(error, "a PEM file of certificates", authorities) from error


def trusting_the_web(verify: bool = True) -> ssl.SSLContext:
    """The authorities of SSL_CERT_FILE or SSL_CERT_DIR, or else Mozilla's."""
    import httpx  # slow to import, and most playbooks do without

    return httpx.create_ssl_context(verify)


def trusting_the_server(ca_file: str | None) -> ssl.SSLContext:
    """For every client of the syspool server, so that all of them trust the same."""
    if ca_file is None:
        return trusting_the_web()
    return trusting(NamedFile(SERVER_CA_VARIABLE, ca_file))


def present(context: ssl.SSLContext, certificate: NamedFile, key: NamedFile) -> None:
    """Give a context its own certificate."""
    if certificate.path is None or key.path is None:
        raise BadConnectionSetting(f"{certificate.variable} and {key.variable} go together")
    try:
        # With no password at all, OpenSSL would ask the terminal for that of an encrypted key.
        context.load_cert_chain(certificate.path, key.path, password="")
    except OSError as error:
        wanted = "a PEM certificate and its key, without a password"
        raise _unusable(error, wanted, certificate, key) from error


def _unusable(error: OSError, wanted: str, *files: NamedFile) -> BadConnectionSetting:
    names = " and ".join(f"{file.variable} ({file.path})" for file in files)
    if isinstance(error, ssl.SSLError):
        return BadConnectionSetting(f"{names} must be {wanted}")
    return BadConnectionSetting(f"cannot read {names}: {error.strerror}")
