"""A playbook of ours, packed so that a NoETL server stores and starts it whatever its syntax.

That server checks a playbook against its own grammar, and issues a command for its first step. So
an envelope is a playbook of one empty step, with the real source under a key that NoETL keeps but
does not read.
"""

from typing import Any, Literal

import yaml
from pydantic import Base64Bytes, Field

from syspool_protocol.wire import Message, Name

KEY = "x-syspool"
STEP = "syspool"


class Envelope(Message, frozen=True):
    version: Literal[1] = 1
    source: str | None = None  # None stands for the playbook that each worker's release has
    files: dict[Name, Base64Bytes] = Field(default_factory=dict)  # named by the source


def pack(path: str, envelope: Envelope) -> str:
    """The text to register."""
    document = {
        "apiVersion": "noetl.io/v2",
        "kind": "Playbook",
        "metadata": {"name": path.rpartition("/")[2], "path": path},
        "workflow": [{"step": STEP, "tool": {"kind": "noop"}}],
        KEY: {"version": 1, **envelope.model_dump(mode="json", exclude_defaults=True)},
    }
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def unpack(document: Any) -> Envelope | None:
    """The envelope in a parsed document, if it is one. Raises pydantic's `ValidationError`."""
    if isinstance(document, dict) and KEY in document:
        return Envelope.model_validate(document[KEY])
    return None


class _Dumper(yaml.SafeDumper):
    """Keeps the source's lines, for people who read it in NoETL's catalog."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = "|" if "\n" in data else None
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(str, _Dumper.represent_str)
