"""What the commands have in common: kinds of argument, and the exit status."""

import os
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from syspool._errors import UsageError

# A file that cannot be read is a failure with its reason, not wrong usage.
File = Annotated[Path, typer.Argument(metavar="FILE", help="A playbook.", readable=False)]
Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Playbooks.", readable=False)]
Payload = Annotated[
    str, typer.Option(metavar="JSON", help="An object whose keys replace the workload's.")
]
PolicyFile = Annotated[
    Path | None,
    typer.Option("--policy", metavar="FILE", help="What each namespace may do.", readable=False),
]
BootstrapPath = Annotated[
    Path | None,
    typer.Option("--bootstrap", metavar="FILE", help="The initialisers to run.", readable=False),
]
AllowHttp = Annotated[
    list[str] | None,
    typer.Option(metavar="ORIGIN", help="Allow requests to scheme://host:port. Repeatable."),
]
CatalogPath = Annotated[str, typer.Argument(metavar="PATH", help="A path in the catalog.")]
ExecutionId = Annotated[
    int, typer.Argument(metavar="ID", min=0, max=2**63 - 1, help="An execution's id.")
]
Workspace = Annotated[str, typer.Option(metavar="W", help="The workspace.")]
Wait = Annotated[bool, typer.Option("--wait", help="Answer with the result.")]
AsJson = Annotated[bool, typer.Option("--json", help="Answer in JSON.")]


def examples(*lines: str) -> str:
    """The end of a command's help. A test parses every line."""
    # `\b` keeps the lines from being filled into a paragraph.
    return "\n  syspool ".join(["\b\nExamples:", *lines])


def group(description: str, epilog: str | None = None, *, is_root: bool = False) -> typer.Typer:
    return typer.Typer(
        help=description,
        epilog=epilog,
        no_args_is_help=True,
        add_completion=is_root,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )


def json_object(payload: str) -> bytes:
    """Check the payload, and keep its text."""
    from syspool_protocol import exact_json

    text = os.fsencode(payload).removeprefix(b"\xef\xbb\xbf")
    try:
        is_object = isinstance(exact_json.loads(text), dict)
    except exact_json.MalformedJson as error:
        raise UsageError(f"--payload: {error}") from error
    if not is_object:
        raise UsageError("--payload must be a JSON object")
    return text


def exit_with(succeeded: bool) -> NoReturn:
    raise typer.Exit(0 if succeeded else 1)
