"""The tutorial's commands, typed into one shell, print what it shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.waiting import wait_until

PROMPTED = re.compile(r"^\$ (.*\n(?:> .*\n)*)((?:(?!\$ ).*\n)*)", re.M)
DONE = "-- the command has returned --\n"


class Terminal:
    def __init__(self, shell):
        self.screen = shell.home / "screen"
        folder = shell.home / "tutorial"
        folder.mkdir()
        path = os.pathsep.join([str(Path(sys.executable).parent), os.defpath])
        with self.screen.open("ab") as screen:
            self.bash = subprocess.Popen(
                ["bash"],
                cwd=folder,
                env=shell.env | {"PATH": path},
                stdin=subprocess.PIPE,
                stdout=screen,
                stderr=screen,
                text=True,
                start_new_session=True,
            )

    def enter(self, command, shown):
        """Wait until the command has returned, and it or a background job has printed `shown`."""
        start = len(self.screen.read_text())
        self.bash.stdin.write(f"{command}printf -- '{DONE}'\n")
        self.bash.stdin.flush()
        pattern = re.compile(".*".join(map(re.escape, shown.split("…"))), re.S)

        def has_printed_it():
            printed = self.screen.read_text()[start:]
            return DONE in printed and pattern.match(printed.replace(DONE, ""))

        try:
            wait_until(has_printed_it, command, timeout=90)
        except AssertionError:
            pytest.fail(f"$ {command}{self.screen.read_text()[start:]}\nis not:\n{shown}")

    def close(self):
        self.bash.communicate("kill $(jobs -p) 2> /dev/null; wait\n", timeout=60)


@pytest.fixture
def terminal(shell):
    opened = Terminal(shell)
    yield opened
    opened.close()


def test_each_command_prints_what_the_tutorial_shows(terminal, pytestconfig):
    page = (pytestconfig.rootpath / "docs" / "tutorial.md").read_text()
    blocks = re.findall(r"^```console\n(.*?)^```", page, re.M | re.S)
    steps = PROMPTED.findall("".join(blocks))
    assert len(steps) == page.count("\n$ ")
    for typed, shown in steps:
        command = re.sub(r"^> ", "", typed, flags=re.M)
        terminal.enter(command.replace("syspool up", "syspool up --port 0"), shown)
    assert "Traceback" not in terminal.screen.read_text()
