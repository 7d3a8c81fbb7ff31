"""What a module says about itself, in a custom section."""

import hashlib
from typing import Literal, NamedTuple

from pydantic import BaseModel

from syspool_protocol.abi import ABI_VERSION, Capability
from syspool_protocol.errors import InvalidModule
from syspool_protocol.wasm_binary import custom_section

SECTION_NAME = "syspool.manifest"


class Site(NamedTuple):
    """A place in the playbook's YAML. Lines and columns count from 1."""

    step: str | None
    line: int
    column: int


class Residency(BaseModel, frozen=True, extra="forbid"):
    """`metadata.resident`: how a worker that keeps the playbook running should run it."""

    copies: int = 1  # passes in flight at once
    sharded: bool = False  # that many for each shard


class Calling(BaseModel, frozen=True):
    """How to call a module."""

    abi: Literal["syspool", "plugin"] = "syspool"
    entry: str = "run"
    result: Literal["base64", "json"] = "base64"  # what becomes of a plug-in's output


class Manifest(BaseModel, frozen=True):
    abi: int = ABI_VERSION
    path: str
    source_digest: str
    capabilities: tuple[Capability, ...] = ()
    resident: Residency = Residency()
    source_map: tuple[Site, ...] = ()
    supplied: Calling | None = None  # for a module that came ready-made

    def site(self, number: int) -> Site | None:
        """The place that a module means by a site's number, which counts from 1."""
        return self.source_map[number - 1] if 0 < number <= len(self.source_map) else None


class _Versioned(BaseModel):
    abi: int


def digest(content: bytes) -> str:
    """The name of a source or a module: SHA-256 in lower-case hex, as in NoETL's registry."""
    return hashlib.sha256(content).hexdigest()


def read_manifest(wasm: bytes) -> Manifest:
    """Return a module's manifest, refusing an ABI version that this release does not know."""
    section = custom_section(wasm, SECTION_NAME)
    if section is None:
        raise InvalidModule(f"the module has no {SECTION_NAME} section")
    try:
        abi = _Versioned.model_validate_json(section).abi
        if abi != ABI_VERSION:
            raise InvalidModule(f"the module needs ABI {abi}; this syspool has ABI {ABI_VERSION}")
        return Manifest.model_validate_json(section)
    except ValueError as error:
        raise InvalidModule(f"the module's manifest is malformed: {error}") from error
