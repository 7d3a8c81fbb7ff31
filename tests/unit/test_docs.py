"""The docs' examples run, their links lead somewhere, and their lists are the compiler's own."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from syspool import compile_playbook
from syspool.testing import run_playbook
from syspool_compiler.python.library import IMPORTABLE
from syspool_compiler.python.library_code import LIBRARY
from syspool_compiler.template.functions import names_of

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])


def examples_in(language):
    return [
        pytest.param(code, id=page.name)
        for page in PAGES
        for code in re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)
    ]


@pytest.mark.parametrize("source", examples_in("yaml"))
def test_a_playbook_gives_the_result_that_it_shows(source):
    playbook = compile_playbook(source)
    assert playbook.warnings == ()
    assert run_playbook(playbook).result == json.loads(source.rpartition("# result: ")[2])


@pytest.mark.parametrize("code", examples_in("python"))
def test_a_python_example_passes(code, monkeypatch):
    monkeypatch.chdir(ROOT)
    defined = {}
    exec(code, defined)
    (test,) = (function for name, function in defined.items() if name.startswith("test_"))
    test()


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node")
@pytest.mark.parametrize("code", examples_in("js"))
def test_the_node_example_prints_what_it_says(code, tmp_path):
    hello = compile_playbook((ROOT / "examples" / "hello.yaml").read_bytes())
    (tmp_path / "hello.wasm").write_bytes(hello.wasm)
    printed = subprocess.check_output(["node", "-e", code], cwd=tmp_path, text=True)
    assert printed == code.rpartition("// ")[2]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors_of(target), f"{file}#{anchor}"


def listed(title):
    (row,) = re.findall(rf"^\| {title} \| (.*)", (ROOT / "docs/language.md").read_text(), re.M)
    return set(re.findall(r"`(\w+)`", row))


def test_the_language_page_lists_what_the_library_has():
    assert listed("Filters") == set(names_of("filter"))
    assert listed("Tests") == {*names_of("test"), "filter", "test"}
    assert listed("Functions") == set(names_of("function"))
    for name in set(IMPORTABLE) - {"typing", "urllib"}:
        assert listed(f"`{name}`") == set(LIBRARY.module(name).public), name
