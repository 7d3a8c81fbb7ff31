"""Lowers the functions of the guest library, and holds the library that compilations share."""

import ast
from dataclasses import dataclass

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.python.calls import Arguments, call_library, call_value
from syspool_compiler.python.expressions import Expressions
from syspool_compiler.python.library import ClassEntry, Entry, FunctionEntry, Library, Module
from syspool_compiler.python.scopes import Scope, defaults_of, function_scope, signature_of
from syspool_compiler.python.statements import function_body


@dataclass
class _LibraryOrigin:
    """Library code has no sites, so its errors are blamed on the playbook's line that called it."""

    library: Library
    module: Module
    is_library: bool = True

    def find_global(self, name: str) -> Entry | None:
        return self.module.find(name) or self.library.builtin(name)

    def site(self, node: ast.AST) -> None:
        return None

    def error(self, node: ast.AST, message: str, hint: str | None = None) -> None:
        raise AssertionError(f"{self.module.name}.pyg:{getattr(node, 'lineno', 0)}: {message}")

    def warn(self, node: ast.AST, message: str, hint: str | None = None) -> None:
        self.error(node, message)


def _lower(entry: FunctionEntry, function: ir.Function) -> None:
    origin, node = _LibraryOrigin(entry.module.library, entry.module), entry.node
    function.signature = signature_of(node.args)
    constants = Expressions(origin, Scope(Builder(ir.Function("defaults"))))
    for name, default in defaults_of(node.args).items():
        value = constants.value(default)
        assert isinstance(value, ir.Constant), f"{node.name}: the default of {name} is no constant"
        function.signature.defaults[name] = value.value
    builder = Builder(function)
    scope = function_scope(builder, None, node.args, list(node.body))
    builder.finish(function_body(Expressions(origin, scope), node.body))


LIBRARY = Library(_lower)


def helper(builder: Builder, dotted_name: str, *arguments: ir.Operand) -> ir.Operand:
    """Call `module.function`, `module.Class` or `module.Class.method` of the library."""
    module, name, *method = dotted_name.split(".")
    entry = LIBRARY.module(module).get(name)
    if isinstance(entry, ClassEntry) and not method:
        return call_value(builder, ir.Constant(entry.value), Arguments(list(arguments)))
    if isinstance(entry, ClassEntry):
        entry = entry.members[method[0]]
    assert isinstance(entry, FunctionEntry), dotted_name
    return call_library(builder, entry, Arguments(list(arguments)))
