"""The checks on a NATS effect's arguments, all made before any I/O.

Names end up inside subjects of the JetStream API, so their syntax is part of the guard. A broker
also drops a client that sends too long a line or too large a message, failing everyone on it.
"""

import re
from collections.abc import Mapping

from syspool_protocol.effects import ToolError
from syspool_worker.errors import Denied, InvalidRequest
from syspool_worker.grant import Grant
from syspool_worker.patterns import Patterns, has_name, has_subject
from syspool_worker.policy import Policy

# Well inside the 4,096 bytes that a broker allows for a line, a delivery's ack subject included.
MAX_SUBJECT_BYTES = 2048

_TOKEN = r"[^\s\x00-\x1f\x7f.*>]+"
_SUBJECT = re.compile(rf"{_TOKEN}(?:\.{_TOKEN})*")
_NAME = re.compile(r"[^\s\x00-\x1f\x7f.*>/\\]{1,255}")
_BUCKET = re.compile(r"[A-Za-z0-9_-]{1,200}")
_KEY = re.compile(r"[-/_=A-Za-z0-9]+(?:\.[-/_=A-Za-z0-9]+)*")
_HEADER_NAME = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+")
_LINE_BREAK = re.compile(r"[\r\n\x00]")
# The broker acts on its other headers: they purge streams, and send to subjects of their own.
_BROKER_HEADERS = ("nats-msg-id", "nats-expected-", "nats-ttl")
_MAX_HEADER_BYTES = 64_000  # JetStream stores no more than 64 KiB


def check_subject(subject: str, grant: Grant) -> None:
    if not _SUBJECT.fullmatch(subject):
        raise InvalidRequest(
            f"{subject[:200]!r} is not a subject: it needs tokens joined by dots, "
            "with no spaces or wildcards",
            "INVALID_SUBJECT",
        )
    if len(subject.encode()) > MAX_SUBJECT_BYTES:
        raise InvalidRequest(
            f"the subject {subject[:60]!r}... is longer than {MAX_SUBJECT_BYTES} bytes",
            "INVALID_SUBJECT",
        )
    if subject.startswith(("$", "_INBOX.")):
        raise Denied(f"publishing to {subject}", "no policy opens the broker's own subjects")
    if not has_subject(grant.subjects, subject):
        raise Denied(f"publishing to {subject}", _remedy(grant, "subjects", subject))


def check_stream(stream: str, grant: Grant) -> None:
    check_name("stream", stream)
    if not has_name(grant.streams, stream):
        raise Denied(f"the stream {stream}", _remedy(grant, "streams", stream))


def check_name(what: str, name: str) -> None:
    if not _NAME.fullmatch(name):
        raise InvalidRequest(f"{name[:200]!r} is not the name of a {what}")


def check_bucket(bucket: str, grant: Grant) -> None:
    if not _BUCKET.fullmatch(bucket):
        raise InvalidRequest(f"{bucket[:200]!r} is not the name of a bucket")
    if not has_name(grant.buckets, bucket):
        raise Denied(f"the bucket {bucket}", _remedy(grant, "buckets", bucket))


def check_key(key: str) -> None:
    if not _KEY.fullmatch(key) or len(key) > MAX_SUBJECT_BYTES:
        raise InvalidRequest(
            f"{key[:200]!r} is not a key: use letters, digits and - / _ =, with dots between"
        )


def check_broker_alias(alias: str, grant: Grant, policy: Policy) -> str:
    """Returns the variable that holds the broker's URL."""
    secret = policy.secret(grant, alias)
    if not (secret.nats and isinstance(secret.source, str)):
        raise Denied(f"using {alias} for NATS", grant.remedy(f"secrets.{alias}", "nats: true"))
    return secret.source


def _remedy(grant: Grant, key: str, name: str) -> str:
    granted: Patterns = getattr(grant, key)
    return f"the grant has {', '.join(granted) or 'none'}; {grant.remedy(key, name)}"


def header_bytes(headers: Mapping[str, str] | None) -> int:
    """Check a message's headers, and return their size on the wire."""
    if not headers:
        return 0
    size = len("NATS/1.0\r\n\r\n")
    for name, value in headers.items():
        if not _HEADER_NAME.fullmatch(name) or _LINE_BREAK.search(value):
            raise InvalidRequest(
                f"the header {name[:200]!r} has a bad name or a line break", "INVALID_HEADER"
            )
        lowered = name.lower()
        if lowered.startswith("nats-") and not lowered.startswith(_BROKER_HEADERS):
            raise Denied(
                f"the header {name}", "a playbook may set Nats-Msg-Id, Nats-Expected-* and Nats-TTL"
            )
        size += len(name) + len(value.encode()) + len(": \r\n")
    if size > _MAX_HEADER_BYTES:
        raise InvalidRequest(f"the headers exceed {_MAX_HEADER_BYTES} bytes", "INVALID_HEADER")
    return size


def too_large(size: int, max_payload: int) -> ToolError:
    message = f"the message is too large: {size} bytes with headers; NATS takes {max_payload}"
    return ToolError("limit", "MESSAGE_TOO_LARGE", message)
