"""Calls of library functions and of methods, which Python and templates make in the same way."""

import ast
from dataclasses import dataclass, field

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.python.library import FunctionEntry, Library


@dataclass
class Arguments:
    positional: list[ir.Operand] = field(default_factory=list)
    named: dict[str, ir.Operand] = field(default_factory=dict)

    def after(self, first: ir.Operand) -> "Arguments":
        return Arguments([first, *self.positional], self.named)


def call_value(builder: Builder, callee: ir.Operand, arguments: Arguments) -> ir.Operand:
    values = [*arguments.positional, *arguments.named.values()]
    return builder.call(callee, *values, keywords=list(arguments.named))


def mismatch(entry: FunctionEntry, arguments: Arguments) -> str | None:
    """Why the function cannot take these arguments, if it cannot."""
    parameters = entry.node.args
    positional = [each.arg for each in parameters.posonlyargs + parameters.args]
    by_name = [each.arg for each in parameters.args + parameters.kwonlyargs]
    given = positional[: len(arguments.positional)]
    if len(arguments.positional) > len(positional) and not parameters.vararg:
        return "too many arguments"
    for name in arguments.named:
        if name not in by_name and not parameters.kwarg:
            return f"the argument `{name}` is not supported"
        if name in given and name in by_name:
            return f"the argument `{name}` is given twice"
    for name in positional[len(given) : len(positional) - len(parameters.defaults)]:
        if name not in arguments.named:
            return f"the argument `{name}` is missing"
    return None


def call_library(builder: Builder, entry: FunctionEntry, arguments: Arguments) -> ir.Operand:
    """Where the function only hands its arguments to the runtime, call the runtime directly."""
    function = entry.value
    match [each for each in entry.node.body if not _is_docstring(each)]:
        case [ast.Return(ast.Call(ast.Attribute(ast.Name("rt"), native), passed))] if all(
            isinstance(each, ast.Name | ast.Constant) for each in passed
        ) and not mismatch(entry, arguments):
            signature = function.signature
            bound: dict[str, ir.Operand] = {
                name: ir.Constant(value) for name, value in signature.defaults.items()
            }
            bound.update(zip(signature.names, arguments.positional, strict=False))
            bound.update(arguments.named)
            if all(each.id in bound for each in passed if isinstance(each, ast.Name)):
                operands = [
                    bound[each.id]
                    if isinstance(each, ast.Name)
                    else ir.Constant(ast.literal_eval(each))
                    for each in passed
                ]
                return builder.native(native, *operands)
    return call_value(builder, ir.Constant(function), arguments)


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)


def call_method(
    builder: Builder, library: Library, receiver: ir.Operand, name: str, arguments: Arguments
) -> ir.Operand:
    """Test for each built-in type that has the method, and otherwise ask the object itself."""
    result, done = builder.temporary(), ir.Label()
    for type_name, method in library.methods_named(name):
        if isinstance(receiver, ir.Constant) and type(receiver.value).__name__ == type_name:
            return call_library(builder, method, arguments.after(receiver))
    for type_name, method in library.methods_named(name):
        with (
            builder.temporaries(),
            builder.when_same(builder.native(f"is_a_{type_name}", receiver), ir.TRUE),
        ):
            builder.move(result, call_library(builder, method, arguments.after(receiver)))
            builder.jump(done)
    with builder.temporaries():
        bound = builder.native("get_attribute", receiver, ir.Constant(name))
        builder.move(result, call_value(builder, bound, arguments))
    builder.place(done)
    return result


def load_attribute(
    builder: Builder, library: Library, receiver: ir.Operand, name: str
) -> ir.Operand:
    result, done = builder.temporary(), ir.Label()
    with builder.temporaries():
        for type_name, method in library.methods_named(name):
            with builder.when_same(builder.native(f"is_a_{type_name}", receiver), ir.TRUE):
                if method.is_marked("property"):
                    builder.move(result, call_library(builder, method, Arguments([receiver])))
                else:
                    bound = builder.native("bind_method", ir.Constant(method.value), receiver)
                    builder.move(result, bound)
                builder.jump(done)
        builder.move(result, builder.native("get_attribute", receiver, ir.Constant(name)))
    builder.place(done)
    return result


def modulo(builder: Builder, library: Library, left: ir.Operand, right: ir.Operand) -> ir.Operand:
    """`%`, which formats if there is a string on its left."""
    if isinstance(left, ir.Constant) and not isinstance(left.value, str):
        return builder.native("op_modulo", left, right)
    result, done = builder.temporary(), ir.Label()
    with builder.when_same(builder.native("is_a_str", left), ir.TRUE):
        percent = library.module("formatting").function("percent_format")
        builder.move(result, call_library(builder, percent, Arguments([left, right])))
        builder.jump(done)
    builder.move(result, builder.native("op_modulo", left, right))
    builder.place(done)
    return result
