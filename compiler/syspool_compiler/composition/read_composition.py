"""Checks a composition's top level, and that its entries agree with the formulas declared."""

from pathlib import PurePath

from syspool_compiler import loader
from syspool_compiler.beside import Beside
from syspool_compiler.composition.model import Composition, Dependency, Formula
from syspool_compiler.composition.read_formulas import read_formula, read_gate, required_items
from syspool_compiler.composition.read_values import (
    closest,
    read_count,
    read_dependencies,
    read_flag,
    read_name,
    refuse_misplaced,
)
from syspool_compiler.diagnostics import CompileError, Report
from syspool_compiler.nodes import Mapping, Node, Scalar, Sequence
from syspool_compiler.workflow.fields import Fields
from syspool_compiler.workflow.read_identity import Identity, read_identity
from syspool_compiler.workflow.read_playbook import (
    API_VERSIONS,
    read_capabilities,
    warn_of_unknown_keys,
)
from syspool_compiler.workflow.read_schedule import read_schedule
from syspool_compiler.workflow.read_tools import ToolReader
from syspool_protocol.dag_plan import GATE_NAME
from syspool_protocol.errors import SyspoolError

_PARALLEL_TASKS = range(1, 10_001)
_DEFAULT_PARALLEL_TASKS = 8


def read_composition(root: Node, report: Report, beside: Beside) -> Composition:
    fields = Fields(root, "a composition", report)
    fields.ignore("kind")
    if fields.take("apiVersion", required=True):
        fields.choice("apiVersion", API_VERSIONS, API_VERSIONS[0])
    metadata = Fields(fields.take("metadata", required=True), "`metadata`", report, fields.at)
    identity = _identity(metadata)
    workload = fields.nested("workload")
    tools = ToolReader(report, identity.path, fields.items("workbook"))
    reports = [report]
    declared: dict[str, Formula] = {}
    if "formulas" in fields or "formulas_from" not in fields:
        _declare(declared, fields, tools)
    inline = list(declared.values())
    if name := fields.name("formulas_from"):
        other = _formulas_file(name, report, beside)
        reports.append(other.report)
        other.ignore("apiVersion", "kind", "metadata")
        _declare(declared, other, ToolReader(other.report, identity.path, other.items("workbook")))
        warn_of_unknown_keys(other)
    wiring = Fields(fields.take("composition", required=True), "`composition`", report, fields.at)
    composition = Composition(
        identity,
        workload.mapping if workload.is_mapping else None,
        _entries(wiring, declared, tools) if wiring.is_mapping else {},
        read_count(fields, "max_parallel_tasks", _PARALLEL_TASKS, default=_DEFAULT_PARALLEL_TASKS),
        read_flag(fields, "fail_fast", default=False),
        read_capabilities(fields.nested("executor")),
        reports,
    )
    for formula in inline:
        if formula.id not in composition.formulas and wiring.is_mapping:
            hint = "add an entry for it under `composition.formulas`"
            report.warn(formula.at, f"the formula `{formula.id}` never runs", hint)
    fields.ignore("formulas", "keychain")
    warn_of_unknown_keys(fields)
    return composition


def _identity(metadata: Fields) -> Identity:
    identity = read_identity(metadata)
    read_schedule(metadata, identity.path)
    if identity.overrides or identity.overridable:
        message = "a composition can neither override a system playbook nor be overridden"
        metadata.report.error(metadata.at, message)
    return identity


def _formulas_file(name: Scalar, report: Report, beside: Beside) -> Fields:
    """Without it every entry would be reported as undeclared, so a fault here ends the check."""
    try:
        source = beside(str(name.value))
    except SyspoolError as error:
        report.error(name.at, f"`formulas_from`: {error}")
        raise CompileError(report.diagnostics) from error
    try:
        document = loader.load(source, str(PurePath(report.file).parent / str(name.value)))
    except CompileError as error:
        raise CompileError([*report.diagnostics, *error.diagnostics]) from error
    root = document.root
    if isinstance(root, Sequence):
        root = Mapping(root.at, {"formulas": root}, {"formulas": root.at})
    return Fields(root, "a file of formulas", document.report)


def _declare(declared: dict[str, Formula], fields: Fields, tools: ToolReader) -> None:
    for node in required_items(fields, "formulas"):
        formula = read_formula(Fields(node, "a formula", fields.report), tools)
        if formula is None:
            continue
        first = declared.setdefault(formula.id, formula)
        if first is not formula:
            where = f"on line {first.at.line}"
            where += "" if first.report is fields.report else f" of {first.report.file}"
            fields.report.error(formula.at, f"duplicate formula `{formula.id}`: it is also {where}")


def _entries(wiring: Fields, declared: dict[str, Formula], tools: ToolReader) -> dict[str, Formula]:
    report = wiring.report
    formulas: dict[str, Formula] = {}
    lines: dict[str, int] = {}
    for node in required_items(wiring, "formulas"):
        fields = Fields(node, "an entry of `composition.formulas`", report)
        name = read_name(fields, "formula_id")
        formula = Formula(str(name.value) if name else "", fields.at, report, {})
        if name is not None and formula.id in lines:
            where = f"it is also on line {lines[formula.id]}"
            report.error(name.at, f"duplicate entry for the formula `{formula.id}`: {where}")
        elif name is not None:
            lines[formula.id] = name.at.line
            if _is_declared(Dependency(formula.id, name.at), declared, fields):
                formula = formulas[formula.id] = declared[formula.id]
        _read_entry(formula, fields, declared, tools)
    for formula in formulas.values():
        for each in formula.depends_on:
            if each.on not in formulas:
                hint = "add an entry for it under `composition.formulas`"
                report.error(each.at, f"the formula `{each.on}` is not in the composition", hint)
        formula.depends_on = [each for each in formula.depends_on if each.on in formulas]
    refuse_misplaced(wiring, ("max_parallel_tasks", "fail_fast"), "at the top level of the file")
    wiring.finish()
    return formulas


def _read_entry(
    formula: Formula, fields: Fields, declared: dict[str, Formula], tools: ToolReader
) -> None:
    dependencies = read_dependencies(fields, "formula_id")
    formula.depends_on = [each for each in dependencies if _is_declared(each, declared, fields)]
    formula.parallel = read_flag(fields, "parallel", default=True)
    if "health_gate" in fields:
        formula.gate = read_gate(fields.nested("health_gate"), formula.id, tools)
        if not dependencies:
            message = f"the health gate of `{formula.id}` needs `depends_on`"
            hint = "a gate stands between formulas: name the one whose outcome it checks"
            fields.report.error(fields.key_at("health_gate"), message, hint)
        if task := formula.tasks.get(GATE_NAME):
            message = f"duplicate task `{task.name}`: that is the name of the formula's gate"
            task.report.error(task.step.at, message)
    fields.ignore("health_gate", "desc", "description")
    fields.finish()


def _is_declared(named: Dependency, declared: dict[str, Formula], fields: Fields) -> bool:
    if named.on not in declared:
        hint = closest(named.on, declared, fields) or "add it to `formulas`, or to `formulas_from`"
        fields.report.error(named.at, f"the formula `{named.on}` is not declared", hint)
    return named.on in declared
