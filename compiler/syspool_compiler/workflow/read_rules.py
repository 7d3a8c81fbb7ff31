"""Checks the parts that steps, tasks and arcs share: conditions, `set` blocks and rules."""

from collections.abc import Iterator
from typing import get_args

from syspool_compiler.nodes import Node, Scalar, describe
from syspool_compiler.template.parse import is_template, parse
from syspool_compiler.workflow.fields import Fields, is_computed
from syspool_compiler.workflow.model import Action, Assignment, Rule, ScopeName

BACKOFFS = ("fixed", "linear", "exponential", "none")

_SCOPES: dict[str, ScopeName] = {name: name for name in get_args(ScopeName)}
_ACTIONS: tuple[Action, ...] = get_args(Action)


def read_condition(fields: Fields, key: str = "when", *, required: bool = False) -> Node | None:
    when = fields.take(key, required=required)
    if when is not None and not isinstance(when, Scalar):
        fields.report.error(when.at, f"`{key}` must be an expression, not {describe(when)}")
        return None
    if when is not None and is_computed(when):
        template = parse(when, fields.report, braces_optional=True)
        if template.tree.body and template.lone_expression is None:
            message = f"this `{key}` gives text, and any text but the empty one is true"
            fields.report.warn(when.at, message, "put the whole condition inside one {{ }}")
    return when


def read_assignments(fields: Fields, key: str) -> list[Assignment]:
    """`key` is `set`, or the legacy `vars`."""
    block = fields.nested(key).mapping
    assignments = []
    for name, value in block.values.items():
        at, path = block.key_at[name], tuple(name.split("."))
        scope: ScopeName = "vars" if key == "vars" else "ctx"
        if len(path) > 1 and path[0] in _SCOPES:
            scope, path = _SCOPES[path[0]], path[1:]
        if is_template(name) or "" in path:
            fields.report.error(
                at, f"`{name}` is not a name that can be set", "write it like `ctx.total`"
            )
        elif name.startswith("workload."):
            hint = f"set `ctx.{name.removeprefix('workload.')}`, which hides the workload's value"
            fields.report.error(at, "`workload` is read-only", hint)
        else:
            assignments.append(Assignment(at, scope, path, value))
    return assignments


def clauses(policy: Fields) -> Iterator[tuple[Node | None, Fields]]:
    """Each rule's condition (None for `else`), and the fields that say what to do."""
    for node in policy.items("rules"):
        rule = Fields(node, "a rule", policy.report)
        if "else" in rule.mapping.values:
            # `then` may stand inside the `else`, beside it, or be left out.
            otherwise = rule.nested("else")
            if not otherwise.is_mapping:
                yield None, rule.nested("then")
            elif "then" in otherwise:
                yield None, otherwise.nested("then")
                otherwise.finish()
            else:
                yield None, otherwise
        else:
            rule.ignore("else")
            when = read_condition(rule, required=True)
            yield when, Fields(rule.take("then", required=True), "`then`", rule.report, rule.at)
        rule.finish()


def read_rules(policy: Fields) -> list[Rule]:
    rules = [_rule(when, then) for when, then in clauses(policy)]
    policy.finish()
    return rules


def _rule(when: Node | None, then: Fields) -> Rule:
    rule = Rule(
        then.at, when, then.choice("do", _ACTIONS, "continue"), read_assignments(then, "set")
    )
    rule.attempts = then.number("attempts", whole=True, least=1)
    rule.delay = then.number("delay")
    rule.backoff = then.take("backoff")
    if not is_computed(rule.backoff):
        then.choice("backoff", BACKOFFS, "fixed")
    rule.jump_to = then.name("to", required=rule.action == "jump")
    rule.message = then.take("message")
    then.finish()
    return rule


def read_legacy_retry(retry: Fields) -> Rule:
    """`retry: {max_attempts, retry_on}`, from before there were rules."""
    causes = [each.value for each in retry.items("retry_on") if isinstance(each, Scalar)]
    when = "output.status == 'error'"
    if causes and "error" not in causes:
        when += f" and (output.error.kind in {causes} or output.error.code in {causes})"
    rule = Rule(retry.at, Scalar(retry.at, when), "retry")
    rule.attempts = retry.number("max_attempts", whole=True, least=1)
    rule.delay = retry.number("initial_delay") or retry.number("delay")
    for key in retry.unknown():
        if key != "delay":
            retry.report.warn(
                retry.key_at(key), f"`{key}` has no effect", "use `spec.policy.rules`"
            )
    return rule
