"""Lowers a YAML value, in which any string may be a template, to code that builds it."""

import json
from dataclasses import dataclass

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.nodes import Mapping, Node, Scalar, to_json
from syspool_compiler.sites import Context
from syspool_compiler.template import blocks
from syspool_compiler.template.expressions import Environment, Expressions
from syspool_compiler.template.parse import Template, has_templates, is_template, parse


def literal(builder: Builder, node: Node) -> ir.Operand:
    """The node as it is written, with no template rendered."""
    if isinstance(node, Scalar):
        return ir.Constant(node.value)
    text = json.dumps(to_json(node), separators=(",", ":"))
    return builder.native("json_constant", ir.Constant(text))


@dataclass(frozen=True)
class Values:
    context: Context
    builder: Builder
    environment: Environment

    def value(self, node: Node) -> ir.Operand:
        """JSON data: what is undefined has become null, and tuples and generators lists."""
        if not has_templates(node):
            return literal(self.builder, node)
        if isinstance(node, Scalar):
            return self._evaluate(parse(node, self.context.report), "to_data")
        if isinstance(node, Mapping):
            entries = [
                (self._key(node, key), self.value(item)) for key, item in node.values.items()
            ]
            return self.builder.dict_of(entries)
        return self.builder.list_of([self.value(item) for item in node.items])

    def condition(self, node: Node) -> ir.Operand:
        if isinstance(node, Scalar) and isinstance(node.value, str):
            return self._evaluate(parse(node, self.context.report, braces_optional=True), "to_bool")
        return self.value(node)

    def _key(self, mapping: Mapping, key: str) -> ir.Operand:
        if not is_template(key):
            return ir.Constant(key)
        return self._evaluate(
            parse(Scalar(mapping.key_at[key], key), self.context.report), "to_str"
        )

    def _evaluate(self, template: Template, conversion: str) -> ir.Operand:
        builder, outer_site = self.builder, self.builder.site
        builder.site = self.context.site(template.source.at)
        result = builder.temporary()
        try:
            with builder.temporaries():
                code = Expressions(self.context, builder, self.environment, template)
                lone = template.lone_expression
                value = code.value(lone) if lone else blocks.render(code, template.tree.body)
                builder.move(result, builder.native(conversion, value))
        except RecursionError:
            self.context.report.error(template.source.at, "the template is too deeply nested")
        builder.site = outer_site
        return result
