"""`syspool catalog`: what is registered, how its versions differ, and going back."""

from pathlib import Path
from typing import Annotated

import typer

from syspool._commands.common import AsJson, CatalogPath, examples, group

catalog = group("See, compare, roll back and remove what is registered.")

_MOST_VERSION = 2**31 - 1


@catalog.command("list", epilog=examples("catalog list", "catalog list shop/restock"))
def list_(
    path: Annotated[
        str | None, typer.Argument(metavar="[PATH]", help="List this path's versions.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="List earlier versions too.")] = False,
    as_json: AsJson = False,
) -> None:
    """List the latest version of each path."""
    from syspool import _catalog

    _catalog.list_versions(path, latest=path is None and not every, as_json=as_json)


@catalog.command(epilog=examples("catalog show system/outbox_publisher > publisher.yaml"))
def show(
    path: CatalogPath,
    version: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=_MOST_VERSION, help="Not the latest.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a version's source."""
    from syspool import _catalog

    _catalog.show(path, version, as_json=as_json)


@catalog.command(
    epilog=examples(
        "catalog diff shop/restock 1 3", "catalog diff shop/restock --file restock.yaml"
    )
)
def diff(
    path: CatalogPath,
    old: Annotated[int | None, typer.Argument(metavar="[OLD]", min=1, max=_MOST_VERSION)] = None,
    new: Annotated[int | None, typer.Argument(metavar="[NEW]", min=1, max=_MOST_VERSION)] = None,
    file: Annotated[
        Path | None,
        typer.Option("--file", metavar="FILE", readable=False, help="Compare with this file."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare two versions: by default, the one before the latest with the latest."""
    from syspool import _catalog

    _catalog.diff(path, old, new, file, as_json=as_json)


@catalog.command(epilog=examples("catalog rollback shop/restock --to 2"))
def rollback(
    path: CatalogPath,
    version: Annotated[
        int | None,
        typer.Option(
            "--to", metavar="N", min=1, max=_MOST_VERSION, help="Not the one before the latest."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Register an earlier version again, as the next one."""
    from syspool import _catalog

    _catalog.roll_back(path, version, as_json=as_json)


@catalog.command(epilog=examples("catalog remove acme/system/rbac"))
def remove(path: CatalogPath, as_json: AsJson = False) -> None:
    """Retire every version of a path. This is how an override is removed."""
    from syspool import _catalog

    _catalog.remove(path, as_json=as_json)
