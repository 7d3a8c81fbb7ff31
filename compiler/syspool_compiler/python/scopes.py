"""Which variable each name in a piece of Python means."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.python.library import Entry, Library
from syspool_protocol.manifest import Site

Comprehension = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
FunctionDefinition = ast.FunctionDef | ast.AsyncFunctionDef


class Origin(Protocol):
    """Where the code comes from: a step of the playbook, or the library."""

    library: Library
    is_library: bool

    def find_global(self, name: str) -> Entry | None: ...

    def site(self, node: ast.AST) -> Site | None: ...

    def error(self, node: ast.AST, message: str, hint: str | None = None) -> None: ...

    def warn(self, node: ast.AST, message: str, hint: str | None = None) -> None: ...


@dataclass
class Scope:
    """A function's names, or a comprehension's. The outermost scope holds a step's globals."""

    builder: Builder
    parent: Scope | None = None
    variables: dict[str, ir.Slot] = field(default_factory=dict)
    imports: dict[str, Entry] = field(default_factory=dict)  # these are settled at compile time
    declared_global: set[str] = field(default_factory=set)
    # Variables that are certain to have a value here, so that reading them needs no check.
    bound: set[str] = field(default_factory=set)
    # Variables that may be deleted, or may change while an expression is half evaluated.
    unstable: set[str] = field(default_factory=set)

    @property
    def outermost(self) -> Scope:
        return self.parent.outermost if self.parent else self

    def declare(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.variables:
                self.variables[name] = self.builder.variable()

    def owner_of(self, name: str) -> Scope | None:
        if name in self.variables or name in self.imports:
            return self
        if self.parent is None:
            return None
        return (self.outermost if name in self.declared_global else self.parent).owner_of(name)


def own_nodes(body: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """The nodes of a function's body, in order, without those that belong to inner scopes."""
    pending = list(body)[::-1]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, ast.comprehension):
            pending += [node.iter, *node.ifs]
        elif not isinstance(node, FunctionDefinition | ast.Lambda | ast.ClassDef):
            pending += list(ast.iter_child_nodes(node))[::-1]


def assigned_names(body: Iterable[ast.AST]) -> list[str]:
    """The names that a body binds, other than by `import`, `global` or `nonlocal`."""
    names: dict[str, None] = {}
    declared: set[str] = set()
    for node in own_nodes(body):
        match node:
            case (
                ast.Name(id=name, ctx=ast.Store() | ast.Del())
                | ast.FunctionDef(name=name)
                | ast.AsyncFunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.ExceptHandler(name=str(name))
            ):
                names[name] = None
            case ast.Global() | ast.Nonlocal():
                declared.update(node.names)
    return [name for name in names if name not in declared]


def unstable_names(body: Iterable[ast.AST]) -> set[str]:
    names: set[str] = set()
    for node in (node for statement in body for node in ast.walk(statement)):
        match node:
            case (
                ast.Name(id=name, ctx=ast.Del())
                | ast.ExceptHandler(name=str(name))
                | ast.NamedExpr(target=ast.Name(id=name))
            ):
                names.add(name)
            case ast.Global() | ast.Nonlocal():
                names.update(node.names)
    return names


def signature_of(parameters: ast.arguments) -> ir.Signature:
    positional = parameters.posonlyargs + parameters.args
    return ir.Signature(
        names=tuple(each.arg for each in positional + parameters.kwonlyargs),
        positional=len(positional),
        positional_only=len(parameters.posonlyargs),
        more_positional=parameters.vararg is not None,
        more_keywords=parameters.kwarg is not None,
    )


def defaults_of(parameters: ast.arguments) -> dict[str, ast.expr]:
    positional = parameters.posonlyargs + parameters.args
    with_default = positional[len(positional) - len(parameters.defaults) :]
    pairs = zip(
        with_default + parameters.kwonlyargs,
        [*parameters.defaults, *parameters.kw_defaults],
        strict=True,
    )
    return {parameter.arg: default for parameter, default in pairs if default is not None}


def function_scope(
    builder: Builder, parent: Scope | None, parameters: ast.arguments, body: list[ast.AST]
) -> Scope:
    names = list(builder.function.signature.names)
    names += [each.arg for each in (parameters.vararg, parameters.kwarg) if each]
    scope = Scope(builder, parent, dict(zip(names, builder.parameters, strict=True)))
    scope.declare(assigned_names(body))
    scope.unstable = unstable_names(body)
    scope.bound = set(names) - scope.unstable
    for node in own_nodes(body):
        if isinstance(node, ast.Global):
            scope.declared_global.update(node.names)
        elif isinstance(node, ast.Yield | ast.YieldFrom):
            builder.function.is_generator = True
    return scope
