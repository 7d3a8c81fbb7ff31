"""The commands that take a playbook from a file to an execution."""

from pathlib import Path
from typing import Annotated

import typer

from syspool._commands.common import (
    AllowHttp,
    AsJson,
    CatalogPath,
    File,
    Files,
    Payload,
    PolicyFile,
    Wait,
    examples,
    exit_with,
    json_object,
)

commands = typer.Typer()


@commands.command(epilog=examples("init", "init my-playbooks"))
def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write.")] = Path(),
) -> None:
    """Write a starter playbook, policy and test."""
    from syspool import _init

    _init.init(folder)


@commands.command(epilog=examples("check restock.yaml", "check restock.yaml --policy policy.yml"))
def check(files: Files, policy: PolicyFile = None) -> None:
    """Report the errors and warnings in playbooks, and what a policy would deny them."""
    from syspool import _checking

    exit_with(_checking.check(files, policy))


@commands.command("compile", epilog=examples("compile restock.yaml -o restock.wasm"))
def compile_(
    file: File,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.wasm", help="The file to write.")
    ],
) -> None:
    """Compile a playbook to a WebAssembly module."""
    from syspool import _compiling

    _compiling.compile_to(file, output)


@commands.command(
    epilog=examples(
        """run restock.yaml --payload '{"floor": 50}'""",
        "run restock.yaml --allow-http https://supplier.example.com --json",
    )
)
def run(
    file: File,
    payload: Payload = "{}",
    allow_http: AllowHttp = None,
    policy: PolicyFile = None,
    as_json: AsJson = False,
) -> None:
    """Compile and run one playbook, with no server."""
    from syspool import _run

    exit_with(_run.run(file, json_object(payload), allow_http or [], policy, as_json=as_json))


@commands.command(epilog=examples("register restock.yaml", "register --watch playbooks/"))
def register(
    paths: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Playbooks, or folders of them.", readable=False),
    ],
    watch: Annotated[
        bool, typer.Option("--watch", help="Go on, and register each when it is saved.")
    ] = False,
) -> None:
    """Add playbooks to the catalog, or new versions of them."""
    from syspool import _register, _watch

    if watch:
        _watch.watch(paths)
    else:
        exit_with(_register.register(paths))


@commands.command(
    epilog=examples(
        "execute shop/restock", """execute shop/restock --payload '{"floor": 50}' --wait"""
    )
)
def execute(
    path: CatalogPath, payload: Payload = "{}", wait: Wait = False, as_json: AsJson = False
) -> None:
    """Start a registered playbook on its pool."""
    from syspool import _execute

    if wait:
        exit_with(_execute.execute(path, json_object(payload), as_json=as_json))
    _execute.start(path, json_object(payload), as_json=as_json)
