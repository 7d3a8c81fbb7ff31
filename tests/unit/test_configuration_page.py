"""docs/configuration.md lists every variable that the code reads, with its real default."""

import os
import re
from pathlib import Path

import pytest

from syspool_protocol import nats_access, subjects
from syspool_server import settings as server
from syspool_worker import settings as worker

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "configuration.md").read_text()
VARIABLE = r"(?:SYSPOOL|NOETL|NATS|WORKER)_[A-Z_]+"


def defaults_under(*headings):
    """The default's cell, by variable."""
    found = {}
    for heading in headings:
        section = PAGE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
        for names, default in re.findall(r"^\| (`.*?) \| (.*?) \|", section, re.M):
            found |= dict.fromkeys(re.findall(VARIABLE, names), default)
    return found


def test_it_lists_the_variables_that_the_code_names_and_no_other():
    folders = ("cli", "protocol", "server", "worker")
    code = "".join(file.read_text() for name in folders for file in (ROOT / name).rglob("*.py"))
    named = set(re.findall(f'"({VARIABLE})"', code))
    named -= {subjects.COMMANDS_STREAM, subjects.EVENTS_STREAM}
    assert set(defaults_under("Server", "Worker", "NATS", "Command")) == named


@pytest.mark.parametrize(
    ("heading", "settings", "variables"),
    [
        ("Server", server.ServerSettings, server.VARIABLES),
        ("Worker", worker.WorkerSettings, worker.VARIABLES),
    ],
)
def test_the_defaults_are_those_of_the_settings(monkeypatch, heading, settings, variables):
    listed = defaults_under(heading, "NATS")
    assert {*variables.values(), *nats_access.VARIABLES.values()} <= set(listed)
    for name in [name for name in os.environ if re.fullmatch(VARIABLE, name)]:
        monkeypatch.delenv(name)
    for name in (name for name, default in listed.items() if default == "required"):
        monkeypatch.setenv(name, "given")
    actual = settings.from_env()

    for field, name in variables.items():
        value, default = getattr(actual, field), listed[name]
        if default == "required":
            assert settings.model_fields[field].is_required(), name
        elif default.startswith("`"):  # <pool> and the like stand for any text
            assert re.fullmatch(re.sub(r"<\w+>", ".+", re.escape(default[1:-1])), str(value)), name
        else:
            assert not value, name
