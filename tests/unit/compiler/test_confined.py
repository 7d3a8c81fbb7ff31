"""Compiling in a child process gives what compiling here does, or else names the limit."""

from functools import partial

import pytest

from syspool_compiler import CompileError, compile_confined, compile_playbook, confined, sent_file
from syspool_protocol import module_trial
from syspool_protocol.errors import InvalidModule
from tests.support.compositions import composition, task
from tests.support.tenants import override

SMALL = override("acme/small", "result = 1")


def compiled(source):
    return compile_confined(source, "<playbook>", partial(sent_file, {}))


def many_steps(count):
    """A small file, whose aliases make a great deal of code."""
    code = "if len(workload): print(1)\\n" * 200
    return (
        "apiVersion: noetl.io/v2\nkind: Playbook\nmetadata: {path: acme/large}\nworkflow:\n"
        f'- {{step: s0, next: s1, tool: &t {{kind: python, code: "{code}"}}}}\n'
        + "".join(f"- {{step: s{n}, next: s{n + 1}, tool: *t}}\n" for n in range(1, count))
        + f"- {{step: s{count}}}\n"
    )


@pytest.mark.parametrize("source", [SMALL, composition({"f": [task("a"), task("b", "a")]})])
def test_the_module_is_the_same(source):
    assert compiled(source) == compile_playbook(source)


def test_the_diagnostics_are_the_same():
    errors = []
    for compiler in (compiled, compile_playbook):
        with pytest.raises(CompileError) as raised:
            compiler(override("acme/faulty", "result ="))
        errors.append(raised.value.diagnostics)
    assert errors[0] == errors[1]


@pytest.mark.parametrize(
    ("limit", "value", "source"),
    [
        ("CPU_SECONDS", 0.05, many_steps(500)),
        ("MEMORY_BYTES", 64 * 2**20, SMALL + "\n#." * 1_300_000),
    ],
    ids=["cpu", "memory"],
)
def test_a_costly_file_fails_only_itself(monkeypatch, limit, value, source):
    with monkeypatch.context() as patch:
        patch.setattr(confined, "_idle", [])
        patch.setattr(module_trial, limit, value)
        with pytest.raises(CompileError, match="compiling the playbook takes more than the limit"):
            compiled(source)
    assert compiled(SMALL).manifest.path == "acme/small"


def test_a_child_is_used_again_unless_it_has_died():
    compiled(SMALL)
    child = confined._idle[-1]
    compiled(SMALL)
    assert confined._idle[-1] is child
    child.process.kill()
    child.process.wait()
    assert compiled(SMALL).manifest.path == "acme/small"


def test_only_a_large_module_is_tried_on_the_engine(monkeypatch):
    def too_costly(wasm):
        raise InvalidModule("the engine gave up")

    monkeypatch.setattr(module_trial, "try_compiling", too_costly)
    compiled(SMALL)
    with pytest.raises(CompileError, match="the engine gave up"):
        compiled(many_steps(8))
