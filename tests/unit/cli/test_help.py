"""The help's examples parse, completion answers, and neither loads anything heavy."""

import os
import re
import shlex
import subprocess
import sys

import pytest
import typer.main

from syspool.__main__ import app

ROOT = typer.main.get_command(app)


def walk(command, name=""):
    yield pytest.param(command, id=name.strip() or "syspool")
    for word, child in getattr(command, "commands", {}).items():
        yield from walk(child, f"{name} {word}")


@pytest.mark.parametrize("command", list(walk(ROOT)))
def test_every_command_has_examples_that_parse(command):
    lines = re.findall(r"^  syspool (.*)", command.epilog or "", re.M)
    assert lines or hasattr(command, "commands")
    for line in lines:
        words = shlex.split(re.split(r" [|<>] ", line)[0], comments=True)
        target = ROOT
        while hasattr(target, "commands"):
            target = target.commands[words.pop(0)]
        assert target is command or hasattr(command, "commands")
        target.make_context(target.name, words)  # raises on an unknown flag or a missing argument


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("reg", ["register"]), ("dag v", ["validate"]), ("register --w", ["--watch"])],
)
def test_the_shell_is_offered_completions(typed, offered):
    request = {
        "_SYSPOOL_COMPLETE": "complete_bash",
        "COMP_WORDS": f"syspool {typed}",
        "COMP_CWORD": str(len(typed.split())),
    }
    printed = subprocess.check_output(
        [sys.executable, "-m", "syspool"], env=os.environ | request, text=True
    )
    assert printed.split() == offered


def test_the_help_loads_nothing_heavy():
    ended = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "syspool", "--help"],
        capture_output=True,
        text=True,
    )
    loaded = set(re.findall(r"\| +(\w+)", ended.stderr))
    assert "typer" in loaded
    heavy = {"aiohttp", "asyncpg", "fastapi", "httpx", "jinja2", "nats", "pydantic", "wasmtime"}
    assert loaded & heavy == set()
