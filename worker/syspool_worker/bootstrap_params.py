"""The params that the shipped initialisers take, so that a slip is refused with its file.

Only names and types are here. The defaults are in the playbooks' workloads.
"""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, model_validator

from syspool_protocol.config_wire import ConfigName, is_reserved
from syspool_worker.errors import BadSetting
from syspool_worker.origins import origin_of

PULSAR_TOPOLOGY = "system/bootstrap/pulsar_topology"
DEFAULT_ADMIN_URL = "http://pulsar:8080"  # the worker needs this default, to grant it


def _check_url(url: str) -> str:
    try:
        origin_of(url)
    except BadSetting as error:
        raise ValueError(str(error)) from None
    return url


def _check_workspace(workspace: str) -> str:
    if is_reserved(workspace):
        raise ValueError("a workspace that starts with `_` is reserved")
    return workspace


def _check_scalar(value: object) -> object:
    if isinstance(value, dict | list):
        raise ValueError("a flow's parameter must be text, a number, true or false")
    return value


_Workspace = Annotated[ConfigName, AfterValidator(_check_workspace)]
_Seconds = Annotated[float, Field(gt=0, le=86_400)]


class Params(BaseModel, strict=True):
    pass


class _PulsarTopology(Params):
    admin_url: Annotated[str, AfterValidator(_check_url)] | None = None
    tenant: Annotated[str, Field(pattern=r"^[-=:A-Za-z0-9_][-=:.A-Za-z0-9_]*$")] | None = None


class _TemplateSeed(Params):
    config_file: str | None = None
    seed_file: str | None = None
    overwrite: bool | None = None

    @model_validator(mode="after")
    def _names_a_file(self) -> Self:
        if self.config_file is None and self.seed_file is None:
            raise ValueError("template_seed needs the param `config_file`")
        return self


class _WorkspaceInit(Params):
    workspace: _Workspace | None = None
    source: Literal["template", "seed-file"] | None = None
    seed_file: str | None = None
    overwrite: bool | None = None
    iam_timeout: _Seconds | None = None  # TrustGraph's; there is no IAM service to wait for

    @model_validator(mode="after")
    def _source_and_file_agree(self) -> Self:
        if (self.source == "seed-file") != (self.seed_file is not None):
            raise ValueError("`source: seed-file` and the param `seed_file` go together")
        return self


class _DefaultFlowStart(Params):
    blueprint: ConfigName
    workspace: _Workspace | None = None
    flow_id: ConfigName | None = None
    description: str | None = None
    parameters: dict[str, Annotated[object, AfterValidator(_check_scalar)]] | None = None
    list_timeout: _Seconds | None = None
    start_timeout: _Seconds | None = None


class _CatalogSeed(Params):
    playbook_files: list[str]
    overwrite: bool | None = None


SHIPPED: dict[str, type[Params]] = {
    "system/bootstrap/nats_topology": Params,
    PULSAR_TOPOLOGY: _PulsarTopology,
    "system/bootstrap/template_seed": _TemplateSeed,
    "system/bootstrap/workspace_init": _WorkspaceInit,
    "system/bootstrap/default_flow_start": _DefaultFlowStart,
    "system/bootstrap/catalog_seed": _CatalogSeed,
}

# TrustGraph's classes, from the package or from their own modules.
CLASSES = {
    f"trustgraph.bootstrap.initialisers.{module}{name}": f"system/bootstrap/{stem}"
    for name, stem in [
        ("PulsarTopology", "pulsar_topology"),
        ("TemplateSeed", "template_seed"),
        ("WorkspaceInit", "workspace_init"),
        ("DefaultFlowStart", "default_flow_start"),
    ]
    for module in ("", f"{stem}.")
}
