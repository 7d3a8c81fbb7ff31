"""Reading a bootstrap file: what it means, and where its faults are said to be."""

import json
import re
from pathlib import Path

import pytest
import yaml

from syspool_protocol import exact_json
from syspool_protocol.errors import SyspoolError
from syspool_worker import BootstrapFile
from syspool_worker.bootstrap_params import DEFAULT_ADMIN_URL, SHIPPED

ROOT = Path(__file__).parents[3]
CLASS = "trustgraph.bootstrap.initialisers"
SEEDING = "playbook: system/bootstrap/template_seed"


@pytest.fixture
def load(tmp_path):
    (tmp_path / "seed.json").write_text('{"prompt": {"hello": "hi"}}')

    def load(content):
        file = tmp_path / "bootstrap.yaml"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return BootstrapFile(file)

    return load


def entry(*lines):
    """The given lines start on line 4."""
    return "initialisers:\n  - name: one\n    flag: v1\n" + "".join(f"    {x}\n" for x in lines)


def test_trustgraphs_file_works_as_it_is(load):
    plan = load(f"""
        initialisers:
          - {{class: {CLASS}.PulsarTopology, name: pulsar-topology, flag: v1, params: }}
          - class: {CLASS}.TemplateSeed
            name: template-seed
            flag: v1
            params: {{config_file: seed.json, overwrite: false}}
          - class: {CLASS}.workspace_init.WorkspaceInit
            name: default-workspace
            flag: 2026-03-01
            params: {{workspace: default, source: template, seed_file: null, iam_timeout: 10}}
          - class: {CLASS}.DefaultFlowStart
            name: default-flow
            flag: "1.10"
            params: {{blueprint: everything, list_timeout: 10, start_timeout: 30}}
    """).plan
    assert [(i.playbook.rpartition("/")[2], i.flag) for i in plan.outline.initialisers] == [
        ("pulsar_topology", "v1"),
        ("template_seed", "v1"),
        ("workspace_init", "2026-03-01"),
        ("default_flow_start", "1.10"),
    ]
    assert plan.initialisers[1]["params"]["seed"] == {"prompt": {"hello": "hi"}}
    assert "seed_file" not in plan.initialisers[2]["params"]
    assert plan.admin_urls == [DEFAULT_ADMIN_URL]


def test_every_way_of_saving_it_means_the_same(load):
    document = {"initialisers": [{"name": "é😀", "flag": "v1", "playbook": "a/b"}]}
    as_yaml = yaml.safe_dump(document, allow_unicode=True)
    saved = [
        as_yaml.replace("\n", "\r\n").encode("utf-8-sig"),
        as_yaml.encode("utf-16"),
        f"---\nx-anchors: []\n{as_yaml}",
        json.dumps(document, indent="\t"),
    ]
    assert {load(each).plan.outline.digest for each in saved} == {load(as_yaml).plan.outline.digest}


@pytest.mark.parametrize(
    ("content", "line", "says"),
    [
        ("", 1, "the file is empty"),
        ("initializers: []", 1, "did you mean `initialisers`?"),
        ("initialisers: {}", 1, "`initialisers` must be a list"),
        ("initialisers:\n  - {name: one, playbook: a/b}", 2, "needs `flag`"),
        ("initialisers:\n  - {name: one, playbook: a/b, flag: 1.10}", 2, "put the flag in quotes"),
        ("initialisers:\n  - {name: one, playbook: a/b, flag: ''}", 2, "1 to 512 bytes"),
        (entry(), 2, "`one` needs either `playbook` or `class`"),
        (entry("playbook: a/b", f"class: {CLASS}.TemplateSeed"), 2, "either `playbook` or `class`"),
        (entry("class: acme.CreateAdmin"), 4, "unknown class `acme.CreateAdmin`"),
        (entry("playbook: a/b", "parms: {}"), 5, "did you mean `params`?"),
        (entry("playbook: a/b", "flag: v2"), 5, "duplicate key `flag`"),
        (entry("playbook: a/b", "timeout: 0"), 5, "greater than 0"),
        (entry("playbook: a/b", "params: {old_flag: x}"), 5, "the worker gives it"),
        (entry("playbook: a/b") + "  - {name: one, flag: v1, playbook: a/c}", 5, "used twice"),
        (entry(SEEDING), 2, "needs the param `config_file`"),
        (entry(SEEDING, "params:", "  config_file: seed.json", "  overwite: true"), 7, "no param"),
        (entry(SEEDING, "params:", "  config_file: seed.json", "  overwrite: no"), 7, "true or"),
        (entry(SEEDING, "params:", "  config_file: absent.json"), 6, "absent.json: No such file"),
        (entry(SEEDING, "params:", "  config_file: ."), 6, "not a regular file"),
        (entry(SEEDING, "params:", '  config_file: "a\\0b"'), 6, "null byte"),
        (entry(f"class: {CLASS}.DefaultFlowStart", "params: {}"), 5, "needs `blueprint`"),
        (entry(f"class: {CLASS}.WorkspaceInit", "params: {workspace: _x}"), 5, "is reserved"),
        (entry(f"class: {CLASS}.WorkspaceInit", "params: {source: seed-file}"), 5, "go together"),
        (entry(f"class: {CLASS}.WorkspaceInit", "params: {source: file}"), 5, "'seed-file'"),
        (entry(f"class: {CLASS}.PulsarTopology", "params: {admin_url: x}"), 5, "http://"),
        (entry(f"class: {CLASS}.PulsarTopology", "params: {tenant: a/b}"), 5, "`tenant`"),
        (entry(f"class: {CLASS}.PulsarTopology", 'params: {tenant: "\\ud800"}'), 5, "invalid"),
    ],
)
def test_a_fault_is_refused_with_its_line_and_cause(load, content, line, says):
    with pytest.raises(SyspoolError, match=rf"(?s)bootstrap\.yaml:{line}:.*{re.escape(says)}"):
        load(content)


@pytest.mark.parametrize(
    ("seed", "line", "says"),
    [
        ('{\n"prompt": {"a": 1\n"b": 2}}', 3, "invalid"),
        ('{\n"prompt": ["a"]}', 2, "`prompt` must be a mapping"),
        ('{"prompt": {"a": 1,\n"a": 2}}', 2, "duplicate key `a`"),
        ("[]", 1, "must be a mapping"),
    ],
)
def test_a_fault_in_a_seed_is_placed_in_the_seed(load, tmp_path, seed, line, says):
    (tmp_path / "seed.json").write_text(seed)
    with pytest.raises(SyspoolError, match=rf"seed\.json:{line}:.*{says}"):
        load(entry(SEEDING, "params: {config_file: seed.json}"))


def test_a_playbook_that_is_to_be_registered_must_compile(load):
    with pytest.raises(SyspoolError, match=r"seed\.json:1:"):
        load(
            entry(
                "playbook: system/bootstrap/catalog_seed", "params: {playbook_files: [seed.json]}"
            )
        )


def test_a_seed_keeps_its_digits_and_loses_its_flows(load, tmp_path):
    seed = '{"t":{"k":[1.10,"\\ud83d\\ude00"]},"flow":{"f":1},"processor:p":{"f":1}}'
    (tmp_path / "seed.json").write_text(seed)
    [shipped] = load(entry(SEEDING, "params: {config_file: seed.json}")).plan.initialisers
    assert exact_json.dumps(shipped["params"]["seed"]).decode() == '{"t":{"k":[1.10,"😀"]}}'

    (tmp_path / "users.yaml").write_text("[ann, bob]")
    [own] = load(entry("playbook: a/b", "params: {seed_file: users.yaml}")).plan.initialisers
    assert own["params"]["seed"] == ["ann", "bob"]


def test_a_refused_edit_leaves_the_plan_and_watches_what_it_lacked(load, tmp_path):
    file = load(entry(SEEDING, "params: {config_file: seed.json}"))
    before = file.plan
    assert not file.edits()
    (tmp_path / "bootstrap.yaml").write_text(entry(SEEDING, "params: {config_file: later.json}"))
    assert file.edits()
    with pytest.raises(SyspoolError):
        file.reload()
    assert (file.plan, file.edits()) == (before, {})
    (tmp_path / "later.json").write_text("{}")
    assert file.edits()
    file.reload()
    assert file.plan.outline.digest != before.outline.digest


def test_the_checked_params_are_those_that_the_playbooks_read():
    files = {"config_file": "seed", "seed_file": "seed", "playbook_files": "playbooks"}
    for path, model in SHIPPED.items():
        workload = yaml.safe_load((ROOT / "playbooks" / f"{path}.yaml").read_text()).get("workload")
        checked = {files.get(name, name) for name in model.model_fields} - {"iam_timeout"}
        assert checked == set(workload or ()), path
        assert (workload or {}).get("admin_url", DEFAULT_ADMIN_URL) == DEFAULT_ADMIN_URL


def test_the_manuals_file_loads(load):
    [content] = re.findall(
        r"^```yml\n(.*?)^```", (ROOT / "docs/bootstrap.md").read_text(), re.M | re.S
    )
    assert len(load(content).plan.initialisers) == content.count("flag:")


def test_the_examples_seed_is_the_example_flow():
    seed = json.loads((ROOT / "examples/bootstrap/seed.json").read_text())
    flows = ROOT / "examples/flows"
    assert seed == {
        "parameter-type": {"word-length": json.loads((flows / "word-length.json").read_text())},
        "flow-blueprint": {"words": yaml.safe_load((flows / "blueprint.yml").read_text())},
    }
