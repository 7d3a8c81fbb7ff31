"""Runs the same Python, or the same template, in a compiled module and in its oracle.

Many cases share one module, since making native code costs far more than running a case.
"""

import json
import textwrap
import warnings
from collections.abc import Iterator, MappingView
from pathlib import Path

import jinja2

from syspool.testing import run_playbook
from tests.support.playbooks import compiled, python_step

CASES = Path(__file__).parents[1] / "unit" / "compiler" / "cases"
IMPORTS = """\
import ast, base64, copy, datetime, hashlib, json, math, random, re, statistics, string
import textwrap, urllib.parse, uuid
from datetime import date, timedelta, timezone
"""


def lines_of(name):
    lines = (CASES / name).read_text(encoding="utf-8").splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def blocks_of(name):
    return (CASES / name).read_text(encoding="utf-8").strip().split("\n\n")


class PythonCases:
    """Function bodies. Each answers with the repr of its value, or the name of what it raised."""

    def __init__(self, bodies, parameters=""):
        self.bodies = bodies
        functions = [
            f"def case_{number}({parameters}):\n{textwrap.indent(body, '    ')}\n"
            for number, body in enumerate(bodies)
        ]
        names = ", ".join(f"case_{number}" for number in range(len(bodies)))
        self._code = f"{IMPORTS}{''.join(functions)}" + textwrap.dedent(f"""
            def answer(case):
                try:
                    return repr(case(*ast.literal_eval(arguments)))
                except OverflowError as error:
                    return "too wide" if "64 bits" in str(error) else "raised OverflowError"
                except Exception as error:
                    return "raised " + type(error).__name__
            result = [answer(case) for case in [{names}]]
        """)
        self._playbook = compiled(python_step(self._code, {"arguments": "{{ arguments }}"}))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._oracle = compile(self._code, "<oracle>", "exec")

    def answers(self, *arguments):
        """For each body: itself, the module's answer and CPython's."""
        given = {"arguments": repr(arguments)}
        ended = run_playbook(self._playbook, given)
        assert ended.status == "COMPLETED", ended.error
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(self._oracle, given)
        return list(zip(self.bodies, ended.result, given["result"], strict=True))

    def disagreements(self, *arguments):
        return [each for each in self.answers(*arguments) if each[1] != each[2]]


def expressions(sources, parameters=""):
    return PythonCases([f"return ({source})" for source in sources], parameters)


_JINJA = jinja2.Environment(
    undefined=jinja2.ChainableUndefined, extensions=["jinja2.ext.do", "jinja2.ext.loopcontrols"]
)


def _as_data(value):
    if isinstance(value, jinja2.Undefined):
        return None
    if isinstance(value, Iterator | MappingView | range):
        return list(value)
    raise TypeError(type(value))


def _jinja_answer(template, payload):
    payload = json.loads(json.dumps(payload))
    is_lone = template.startswith("{{ ") and template.endswith(" }}") and template.count("{{") == 1
    try:
        if is_lone:
            value = _JINJA.compile_expression(template[3:-3], undefined_to_none=False)(payload)
        else:
            value = _JINJA.from_string(template).render(payload)
        return repr(json.loads(json.dumps(value, default=_as_data, allow_nan=False)))
    except Exception:
        return "an error"


class TemplateCases:
    """A step for each template. The payload's `case` says which one runs."""

    def __init__(self, templates):
        self.templates = templates
        arcs = [{"step": f"case_{n}", "when": f"case == {n}"} for n in range(len(templates))]
        steps = [
            {"step": f"case_{n}", "tool": {"kind": "noop", "result": template}}
            for n, template in enumerate(templates)
        ]
        workflow = [{"step": "start", "next": {"arcs": arcs}}, *steps]
        self._playbook = compiled("workflow: " + json.dumps(workflow, indent=1, ensure_ascii=False))

    def disagreements(self, payload):
        found = []
        for number, template in enumerate(self.templates):
            ended = run_playbook(self._playbook, {**payload, "case": number})
            ours = repr(ended.result) if ended.status == "COMPLETED" else "an error"
            if ours != (expected := _jinja_answer(template, payload)):
                found.append((template, ended.error or ours, expected))
        return found
