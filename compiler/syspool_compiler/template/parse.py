"""Decides which scalars are templates, and parses them."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import jinja2
from jinja2 import nodes as jinja

from syspool_compiler.diagnostics import Position, Report
from syspool_compiler.nodes import Node, Scalar, scalars

_PARSER = jinja2.Environment(extensions=["jinja2.ext.do", "jinja2.ext.loopcontrols"])
# A template may be looked at before it is lowered. Its tree lasts as long as its compilation.
_TREES: WeakKeyDictionary[Report, dict[str, jinja.Template]] = WeakKeyDictionary()


@dataclass
class Template:
    source: Scalar
    tree: jinja.Template
    lines: list[str]

    @property
    def lone_expression(self) -> jinja.Expr | None:
        """Set if the template is one `{{ }}` and nothing else, and so keeps its value's type."""
        match self.tree.body:
            case [jinja.Output(nodes=[only])] if not isinstance(only, jinja.TemplateData):
                return only
        return None

    def position(self, node: jinja.Node, fragment: str = "") -> Position:
        return self.source.locate(self.lines, node.lineno or 1, fragment)

    def reads(self, *names: str) -> bool:
        return any(name.name in names for name in self.tree.find_all(jinja.Name))


def is_template(value: object) -> bool:
    # `{#` alone is more likely shell or CSS than the start of a comment.
    return isinstance(value, str) and (
        "{{" in value or "{%" in value or ("{#" in value and "#}" in value)
    )


def has_templates(node: Node) -> bool:
    return any(is_template(scalar.value) for scalar in scalars(node))


def parse(source: Scalar, report: Report, *, braces_optional: bool = False) -> Template:
    """A faulty template is reported, and an empty one returned so that checking can go on."""
    text = str(source.value)
    if braces_optional:
        text = text.strip() if is_template(text) else f"{{{{ {text} }}}}"
    trees = _TREES.setdefault(report, {})
    try:
        if text not in trees:
            trees[text] = _PARSER.parse(text)
        return Template(source, trees[text], report.lines)
    except jinja2.TemplateSyntaxError as error:
        report.error(
            source.locate(report.lines, error.lineno), f"invalid template: {error.message}"
        )
    except (RecursionError, ValueError):
        report.error(source.at, "the template is too deeply nested, or a number in it too long")
    return Template(source, jinja.Template([]), report.lines)
