"""Checks a step's `tool`: one call or a pipeline, with `workbook` calls inlined."""

from syspool_compiler.diagnostics import Position, Report, did_you_mean
from syspool_compiler.nodes import Mapping, Node, Scalar, Sequence
from syspool_compiler.workflow.fields import Fields
from syspool_compiler.workflow.model import Call, Loop, Pipeline, Task
from syspool_compiler.workflow.read_calls import CALL_READERS, refuse_kind
from syspool_compiler.workflow.read_rules import read_assignments, read_legacy_retry, read_rules
from syspool_protocol.tenants import is_system_path

_DEEPEST_WORKBOOK = 16


class ToolReader:
    def __init__(self, report: Report, playbook_path: str, workbook: list[Node]) -> None:
        self._report = report
        self._is_system = is_system_path(playbook_path)
        self._workbook: dict[str, Node | None] = {}
        self._inlining: list[str] = []
        for node in workbook:
            fields = Fields(node, "a workbook entry", report)
            name = fields.text("name", required=True) or ""
            if name in self._workbook:
                report.error(fields.key_at("name"), f"duplicate workbook entry `{name}`")
            self._workbook[name] = fields.take("tool", required=True)
            fields.ignore("desc", "description", "assert")
            fields.finish()

    def pipeline(self, node: Node | None, step_at: Position) -> Pipeline:
        if node is None or (isinstance(node, Sequence) and not node.items):
            return Pipeline([Task("task_0", Call(step_at, "noop"))])
        if isinstance(node, Scalar) and isinstance(node.value, str):  # `tool: noop`
            node = Mapping(node.at, {"kind": node}, {"kind": node.at})
        if not isinstance(node, Sequence):
            pipeline = Pipeline([self.task(Fields(node, "a tool", self._report), "task_0")])
        else:
            pipeline = Pipeline([], is_list=True)
            names: set[str] = set()
            for item in node.items:
                numbered = f"task_{len(pipeline.tasks)}"
                task = self._listed_task(item, numbered)
                if task.name in names and task.name in self._workbook:
                    task.name = numbered  # `name` chose an entry, which may be called again
                if task.name in names:
                    self._report.error(item.at, f"duplicate task `{task.name}`")
                names.add(task.name)
                pipeline.tasks.append(task)
        self._check_jumps(pipeline)
        return pipeline

    def _listed_task(self, node: Node, name: str) -> Task:
        if isinstance(node, Mapping) and len(node.values) == 1 and "kind" not in node.values:
            ((label, inner),) = node.values.items()
            if isinstance(inner, Mapping):
                task = self.task(Fields(inner, "a task", self._report), label)
                task.name = label
                return task
        return self.task(Fields(node, "a task", self._report), name)

    def _check_jumps(self, pipeline: Pipeline) -> None:
        names = [task.name for task in pipeline.tasks]
        for task in pipeline.tasks:
            if isinstance(task.work, Loop):
                self._check_jumps(task.work.pipeline)
            for target in (rule.jump_to for rule in task.rules if rule.action == "jump"):
                if target is None or target.value in names:
                    continue
                if target.value != "previous":
                    hint = did_you_mean(str(target.value), names)
                    self._report.error(
                        target.at, f"no task `{target.value}` in this pipeline", hint
                    )
                elif task is pipeline.tasks[0]:
                    self._report.error(target.at, "the first task has no previous one")

    def task(self, fields: Fields, default_name: str) -> Task:
        kind = fields.name("kind", required=True)
        fields = self._with_spec_lifted(fields)
        fields.ignore("desc", "description", "output", "output_select")
        name = fields.text("name", required=kind is not None and kind.value == "workbook")
        if kind is not None and kind.value == "workbook":
            task = self._inline(name, fields)
        else:
            task = Task(default_name, self._call(kind, fields))
        task.name = name or default_name
        # The caller's rules come before those of a workbook entry.
        task.rules = read_rules(fields.nested("policy")) + task.rules
        if "retry" in fields:
            task.rules.append(read_legacy_retry(fields.nested("retry")))
        task.assignments += read_assignments(fields, "set")
        if "iterator" in fields:
            task = self._repeated(task, fields.nested("iterator"))
        fields.ignore("retry", "iterator")
        if kind is not None and kind.value in (*CALL_READERS, "workbook"):
            fields.finish()
        return task

    def _with_spec_lifted(self, fields: Fields) -> Fields:
        """NoETL lets a tool's fields stand under `spec` as well as beside it."""
        spec = fields.nested("spec").mapping
        merged = Mapping(fields.at)
        for source in (spec, fields.mapping):
            for key, value in source.values.items():
                if source is spec or key in fields.unknown():
                    merged.put(key, source.key_at[key], value)
        return Fields(merged, fields.what, self._report)

    def _call(self, kind: Scalar | None, fields: Fields) -> Call:
        if kind is None:
            return Call(fields.at, "noop")
        name = str(kind.value)
        if name.startswith("system_") and not self._is_system:
            message = f"only a playbook under `system/` may use the tool kind `{name}`"
            self._report.error(
                kind.at, message, "`system_*` kinds act with the platform's privileges"
            )
        elif name not in CALL_READERS:
            refuse_kind(kind, self._report)
        if name not in CALL_READERS:
            return Call(fields.at, "noop")
        fields.what = f"the `{name}` tool"
        return CALL_READERS[name](fields)

    def _inline(self, name: str | None, fields: Fields) -> Task:
        inputs, at = fields.data("input", "args"), fields.key_at("name")
        if name is not None and name not in self._workbook:
            self._report.error(
                at, f"no workbook entry `{name}`", did_you_mean(name, self._workbook)
            )
        elif name in self._inlining or len(self._inlining) == _DEEPEST_WORKBOOK:
            self._report.error(
                at, f"the workbook entry `{name}` calls itself, or is nested too deeply"
            )
        elif name is not None and (entry := self._workbook[name]) is not None:
            self._inlining.append(name)
            task = self.task(Fields(entry, "a workbook entry's tool", self._report), name)
            self._inlining.pop()
            for each in Pipeline([task]).all_tasks():
                if isinstance(each.work, Call) and inputs is not None:
                    each.work.callers_inputs.insert(0, inputs)
            return task
        return Task("", Call(fields.at, "noop"))

    def _repeated(self, task: Task, iterator: Fields) -> Task:
        """Playbooks that declare a variable here read `item` all the same, so both are bound."""
        names = (iterator.text("item") or "item", "item")
        loop = Loop(iterator.at, names, Pipeline([task]), iterator.take("items", required=True))
        iterator.finish()
        return Task(task.name, loop)
