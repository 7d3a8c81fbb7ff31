"""Writes small playbooks for the compiler's tests, and runs them in the real sandbox."""

import json
import textwrap

import pytest

from syspool import CompileError, compile_playbook
from syspool.testing import run_playbook

HEADER = "apiVersion: noetl.io/v2\nkind: Playbook\nmetadata: {name: test}\n"


def source_of(body):
    """The header has three lines, so the body starts on line 4."""
    return HEADER + textwrap.dedent(body).lstrip("\n")


def compiled(body):
    return compile_playbook(source_of(body), "test.yaml")


def run(body, payload=None, **options):
    return run_playbook(compiled(body), payload, **options)


def result_of(body, payload=None, **options):
    ended = run(body, payload, **options)
    assert ended.status == "COMPLETED", ended.error
    return ended.result


def errors_of(body):
    with pytest.raises(CompileError) as raised:
        compiled(body)
    return [each for each in raised.value.diagnostics if each.severity == "error"]


def python_step(code, inputs=None):
    """A body with one python step, whose code starts on line 10."""
    return (
        "workflow:\n  - step: code\n    tool:\n      kind: python\n"
        f"      input: {json.dumps(inputs or {})}\n      code: |\n"
        + textwrap.indent(textwrap.dedent(code).strip("\n"), " " * 8)
        + "\n"
    )


def template_step(template):
    quoted = json.dumps(template, ensure_ascii=False)
    return f"workflow:\n  - step: show\n    tool: {{kind: noop, result: {quoted}}}\n"
