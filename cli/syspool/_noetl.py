"""`syspool register` against NoETL's own server, which neither compiles nor knows our syntax."""

import base64
from collections.abc import Mapping
from pathlib import Path

from syspool._client import Client
from syspool._compiling import compile_file
from syspool._errors import InputError
from syspool_compiler import CompileError
from syspool_protocol import noetl_envelope, wire
from syspool_protocol.tenants import is_system_path


def register(client: Client, file: Path, named: Mapping[str, bytes]) -> wire.Registered:
    """Check the playbook here, and send it in an envelope that only our workers open."""
    try:
        playbook = compile_file(file)
    except CompileError as error:
        raise InputError(f"it does not compile:\n{error}") from error
    path = playbook.manifest.path
    if not is_system_path(path):
        raise InputError(
            f"a NoETL server sends only system/ to syspool's workers, so register {path} with "
            "NoETL's own tools"
        )
    if playbook.kind == "composition":
        raise InputError("a Composition needs a syspool server to keep its run")
    files = {name: base64.b64encode(content) for name, content in named.items()}
    text = noetl_envelope.pack(path, noetl_envelope.Envelope(source=playbook.text, files=files))
    return client.register(text.encode(), file.name)
