"""Checks `metadata.schedule`. It is no part of the module: the server reads it from the catalog."""

from typing import get_args

from syspool_compiler.diagnostics import Report, did_you_mean
from syspool_compiler.nodes import Mapping, Scalar, describe, scalars
from syspool_compiler.workflow.fields import Fields, as_name, is_computed

_EXAMPLE = 'write it like "30 2 * * MON-FRI": minute, hour, day, month and weekday'


def read_schedule(metadata: Fields, path: str) -> None:
    node, report = metadata.take("schedule"), metadata.report
    if isinstance(node, Mapping):
        _check_mapping(Fields(node, "`schedule`", report), path)
    elif isinstance(node, Scalar) and isinstance(node.value, str):
        _check_cron(as_name(node, "`schedule`", report), report)
    elif node is not None:
        message = f"`schedule` must be a cron expression or a mapping, not {describe(node)}"
        report.error(node.at, message, _EXAMPLE)


def _check_mapping(fields: Fields, path: str) -> None:
    # Imported here, like cronsim below, so that other playbooks do not pay for it.
    from syspool_protocol.schedule_wire import MOST_RUNNING, Condition, Missed

    report = fields.report
    _check_cron(fields.name("cron", required=True), report)
    _check_zone(fields.name("timezone"), report)
    for scalar in filter(is_computed, scalars(fields.nested("payload").mapping)):
        hint = "put the template in `workload`"
        report.warn(scalar.at, "a schedule's payload is never rendered", hint)
    fields.choice("missed", get_args(Missed), "once")
    match fields.take("max_running"):
        case None:
            pass
        case Scalar(value=int(count)) if 1 <= count <= MOST_RUNNING and count is not True:
            pass
        case node:
            report.error(node.at, f"`max_running` must be a whole number from 1 to {MOST_RUNNING}")
    if path.startswith("system/"):
        fields.choice("when", get_args(Condition), "")
    elif fields.take("when"):
        report.error(fields.key_at("when"), "only a playbook under `system/` can have `when`")
    fields.finish()


def _check_cron(expression: Scalar | None, report: Report) -> None:
    from syspool_protocol.cron import Cron

    if expression is not None:
        try:
            Cron.parse(str(expression.value))
        except ValueError as error:
            report.error(expression.at, str(error), _EXAMPLE)


def _check_zone(name: Scalar | None, report: Report) -> None:
    from syspool_protocol.cron import zone_named, zone_names

    if name is not None:
        try:
            zone_named(str(name.value))
        except ValueError as error:
            hint = did_you_mean(str(name.value), zone_names()) or "name one like Europe/Berlin"
            report.error(name.at, str(error), hint)
