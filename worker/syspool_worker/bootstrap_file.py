"""Reads a bootstrap file and the files that it names, or refuses it with each fault's place."""

import os
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    RootModel,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import InitErrorDetails

from syspool_compiler import compile_playbook, read_model
from syspool_protocol import exact_json
from syspool_protocol.bootstrap_wire import Declared, Outline
from syspool_protocol.config_wire import ConfigName, ConfigValue, is_flow_type
from syspool_protocol.exact_json import Location
from syspool_protocol.manifest import digest
from syspool_protocol.wire import Name
from syspool_worker.bootstrap_params import CLASSES, DEFAULT_ADMIN_URL, PULSAR_TOPOLOGY, SHIPPED
from syspool_worker.errors import BadSetting

_MAX_BYTES = 4 * 2**20  # as for a playbook; one byte more is read, for the loader to refuse
_SEED_PARAMS = ("config_file", "seed_file")
_GIVEN_BY_THE_WORKER = ("old_flag", "new_flag", "seed", "playbooks")

# What `stat` says of each file that was read. It follows links, so it sees a ConfigMap's swap.
Marks = dict[Path, tuple[int, ...] | None]


@dataclass(frozen=True)
class Plan:
    outline: Outline
    initialisers: list[dict[str, Any]]  # as the reconciler's playbook takes them
    admin_urls: list[str]  # which the operator has thereby allowed pulsar_topology to call


class BootstrapFile:
    def __init__(self, path: Path) -> None:
        """Reads the file. Raises a `SyspoolError` that names the place of each fault."""
        self._path = path
        self._marks: Marks = {}
        self.plan = self._read_plan()

    def edits(self) -> Marks:
        """The present marks of the files that have changed since they were read."""
        now = {path: _mark(path) for path in self._marks}
        return {path: mark for path, mark in now.items() if mark != self._marks[path]}

    def reload(self) -> None:
        """If it raises, `plan` stays as it was."""
        self._marks = {}
        self.plan = self._read_plan()

    def read(self, name: str) -> tuple[bytes, str]:
        """A file, named relative to the bootstrap file: its content, and what to call it."""
        path = self._path.parent / name
        self._marks[path] = _mark(path)
        shown = os.fsencode(path).decode(errors="replace")
        try:
            if not stat.S_ISREG(path.stat().st_mode):
                raise ValueError(f"cannot read {shown}: it is not a regular file")
            with path.open("rb") as stream:
                return stream.read(_MAX_BYTES + 1), shown
        except OSError as error:
            raise ValueError(f"cannot read {shown}: {error.strerror}") from error

    def _read_plan(self) -> Plan:
        try:
            content, shown = self.read(self._path.name)
        except ValueError as error:
            raise BadSetting(f"--bootstrap: {error}") from None
        entries = read_model(content, shown, _File, context=self).initialisers
        initialisers = [entry.model_dump(exclude={"class_"}) for entry in entries]
        outline = Outline(
            file=shown,
            digest=digest(exact_json.dumps(initialisers)),
            initialisers=[Declared(**initialiser) for initialiser in initialisers],
        )
        admin_urls = [
            entry.params.get("admin_url", DEFAULT_ADMIN_URL)
            for entry in entries
            if entry.playbook == PULSAR_TOPOLOGY
        ]
        return Plan(outline, initialisers, admin_urls)


def _mark(path: Path) -> tuple[int, ...] | None:
    try:
        found = path.stat()
    except (OSError, ValueError):
        return None
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _faults(messages: dict[Location, str]) -> ValidationError:
    """For a validator to raise, when the blame lies deeper than the value that it was given."""
    details = [
        InitErrorDetails(type="value_error", loc=at, input=None, ctx={"error": message})
        for at, message in messages.items()
    ]
    return ValidationError.from_exception_data("bootstrap", details)


def _must_be_text(flag: object) -> object:
    if isinstance(flag, int | float):
        raise ValueError("put the flag in quotes: it is text, and YAML would read 1.10 as 1.1")
    return flag


def _must_be_known(class_: str) -> str:
    if class_ not in CLASSES:
        known = ", ".join(name for name in CLASSES if name.count(".") == 3)
        raise ValueError(f"unknown class `{class_}`: give a `playbook` instead, or one of {known}")
    return class_


class _Seed(RootModel[dict[ConfigName, dict[ConfigName, ConfigValue]]]):
    """Unlike a request, it may hold flows, as a copy of a live workspace does."""


class _Entry(BaseModel, extra="forbid"):
    name: ConfigName
    flag: Annotated[ConfigName, BeforeValidator(_must_be_text)]
    playbook: Name | None = None
    class_: Annotated[str, AfterValidator(_must_be_known)] | None = Field(None, alias="class")
    params: Annotated[dict[str, Any], BeforeValidator(lambda v: {} if v is None else v)] = {}
    timeout: float = Field(60, gt=0, le=86_400, strict=True)

    @model_validator(mode="after")
    def _complete(self, info: ValidationInfo) -> Self:
        if (self.playbook is None) == (self.class_ is None):
            raise ValueError(f"`{self.name}` needs either `playbook` or `class`")
        self.playbook = self.playbook or CLASSES[str(self.class_)]
        try:
            _check_params(self.playbook, self.params)
            assert isinstance(info.context, BootstrapFile)
            self.params = _with_files(self.playbook, self.params, info.context)
        except ValidationError as error:
            faults: Any = [fault | {"loc": ("params", *fault["loc"])} for fault in error.errors()]
            raise ValidationError.from_exception_data("bootstrap", faults) from None
        return self


class _File(BaseModel, extra="forbid"):
    initialisers: list[_Entry]

    @field_validator("initialisers")
    @classmethod
    def _names_differ(cls, entries: list[_Entry]) -> list[_Entry]:
        names: set[str] = set()
        for index, entry in enumerate(entries):
            if entry.name in names:
                raise _faults({(index, "name"): f"the name `{entry.name}` is used twice"})
            names.add(entry.name)
        return entries


def _check_params(playbook: str, params: dict[str, Any]) -> None:
    faults: dict[Location, str] = {
        (name,): f"`{name}` cannot be a param: the worker gives it"
        for name in params
        if name in _GIVEN_BY_THE_WORKER
    }
    if all(params.get(name) is not None for name in _SEED_PARAMS):
        faults[("seed_file",)] = "give `config_file` or `seed_file`, not both"
    if model := SHIPPED.get(playbook):
        known = ", ".join(model.model_fields) or "none"
        for name in params.keys() - model.model_fields.keys():
            faults[(name,)] = f"{playbook} has no param `{name}`; it takes {known}"
    if faults:
        raise _faults(faults)
    if model:
        model.model_validate(params)


def _with_files(playbook: str, params: dict[str, Any], files: BootstrapFile) -> dict[str, Any]:
    """Guests have no file system, so the contents go beside the params that name files."""
    is_shipped = playbook in SHIPPED
    complete = {
        name: value for name, value in params.items() if value is not None or not is_shipped
    }
    for name in _SEED_PARAMS:
        if params.get(name) is not None:
            source = _read(files, params[name], (name,))
            if is_shipped:
                seed = read_model(*source, _Seed).root
                complete["seed"] = {type_: seed[type_] for type_ in seed if not is_flow_type(type_)}
            else:
                complete["seed"] = read_model(*source, RootModel[Any]).root
    if is_shipped and "playbook_files" in params:
        complete["playbooks"] = [
            _playbook(*_read(files, name, ("playbook_files", index)))
            for index, name in enumerate(params["playbook_files"])
        ]
    return complete


def _read(files: BootstrapFile, name: object, at: Location) -> tuple[bytes, str]:
    try:
        if not isinstance(name, str):
            raise ValueError(f"`{at[0]}` must be the name of a file")
        return files.read(name)
    except ValueError as error:
        raise _faults({at: str(error)}) from None


def _playbook(content: bytes, shown: str) -> dict[str, str]:
    compiled = compile_playbook(content, shown)
    return {"path": compiled.manifest.path, "file": Path(shown).name, "content": compiled.text}
