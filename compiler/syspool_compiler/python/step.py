"""Compiles the code of a `python` step to one function, from its globals to its result."""

import ast
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from syspool_compiler import ir
from syspool_compiler.builder import Builder
from syspool_compiler.diagnostics import Position
from syspool_compiler.nodes import Scalar
from syspool_compiler.python.expressions import Expressions
from syspool_compiler.python.library import Entry, Library
from syspool_compiler.python.library_code import LIBRARY, helper
from syspool_compiler.python.scopes import (
    FunctionDefinition,
    Scope,
    assigned_names,
    own_nodes,
    unstable_names,
)
from syspool_compiler.python.statements import Statements
from syspool_compiler.sites import Context
from syspool_protocol.manifest import Site

_ALWAYS_GIVEN = ("input_data", "args", "execution_id", "context", "variables")
_FILE_NAME = "<python step>"
STEP_FUNCTION = "<step>"  # no `def` can have this name

# CPython warns of things that work, such as "\d" in a plain string, on our own standard error.
warnings.filterwarnings("ignore", module=_FILE_NAME)


@dataclass(frozen=True)
class Import:
    """An entry of `libs`: the module, or one of its members, under another name."""

    at: Position
    alias: str | None
    module: str
    member: str | None = None


@dataclass
class CompiledStep:
    function: ir.Function  # takes a dict of the step's globals, and a dict of its inputs
    mentions: frozenset[str]  # the names, attributes and parameters that the code has


@dataclass
class _StepOrigin:
    context: Context
    source: Scalar
    library: Library = LIBRARY
    is_library: bool = False

    def find_global(self, name: str) -> Entry | None:
        if name == "json":  # as in NoETL, it needs no import
            return LIBRARY.module("json")
        return ir.Constant("playbook") if name == "__name__" else LIBRARY.builtin(name)

    @cached_property
    def _code_lines(self) -> list[str]:
        return str(self.source.value).split("\n")

    def _code_line(self, number: int) -> str:
        return self._code_lines[min(number, len(self._code_lines)) - 1]

    def position(self, line: int, characters_before: int) -> Position:
        """From a place in the code to the same place in the YAML."""
        lines = self.context.report.lines
        at = self.source.locate(lines, line)
        if self.source.style != "|":
            return at
        margin = len(lines[at.line - 1]) - len(self._code_line(line))
        return Position(at.line, max(margin, 0) + characters_before + 1)

    def _position_of(self, node: ast.AST) -> Position:
        if isinstance(node, _FromLibs):
            return node.at
        line, bytes_before = getattr(node, "lineno", 1), getattr(node, "col_offset", 0)
        before = self._code_line(line).encode()[:bytes_before].decode(errors="ignore")
        return self.position(line, len(before))

    def site(self, node: ast.AST) -> Site:
        return self.context.site(self._position_of(node))

    def error(self, node: ast.AST, message: str, hint: str | None = None) -> None:
        self.context.report.error(self._position_of(node), message, hint)

    def warn(self, node: ast.AST, message: str, hint: str | None = None) -> None:
        self.context.report.warn(self._position_of(node), message, hint)


class _FromLibs(ast.AST):
    """Stands for an import that is written in the YAML, outside the code."""

    at: Position


def compile_step(
    context: Context,
    source: Scalar,
    imports: Collection[Import],
    inputs: Collection[str],
    may_have_other_inputs: bool,
) -> CompiledStep:
    origin = _StepOrigin(context, source)
    builder = Builder(
        ir.Function(STEP_FUNCTION, ir.Signature.of("names", "inputs")), context.site(source.at)
    )
    try:
        tree = _parse(origin)
        mentions = _mentions(tree) + [each.member for each in imports if each.member]
        if "globals" in mentions or "locals" in mentions:  # these reach names through text
            mentions += [*sorted(inputs), *_ALWAYS_GIVEN, *_quoted_names(tree)]
        given = [name for name in mentions if name in inputs or name in _ALWAYS_GIVEN]
        code = _open_scope(origin, builder, tree, imports, given)
        if may_have_other_inputs:
            unknown = [
                n for n in mentions if not code.scope.owner_of(n) and not origin.find_global(n)
            ]
            code.scope.declare(unknown)
            given += [name for name in code.scope.variables if name not in given]
        _fill_globals(code, given)
        return CompiledStep(builder.finish(_run(code, tree)), frozenset(mentions))
    except (RecursionError, MemoryError):
        context.report.error(source.at, "the code is nested too deeply to compile")
        return CompiledStep(ir.Function(STEP_FUNCTION), frozenset())


def _parse(origin: _StepOrigin) -> ast.Module:
    """Faulty code is reported, and an empty tree is returned so that checking can go on."""
    try:
        tree = ast.parse(str(origin.source.value), _FILE_NAME, feature_version=(3, 11))
    except SyntaxError as error:
        at = origin.position(error.lineno or 1, max((error.offset or 1) - 1, 0))
        origin.context.report.error(at, f"invalid Python: {error.msg}")
        return ast.Module([], [])
    except ValueError as error:
        origin.context.report.error(origin.source.at, f"invalid Python: {error}")
        return ast.Module([], [])
    try:
        _check_like_cpython(tree)
    except SyntaxError as error:  # these passes count columns in bytes, as the tree does
        place = ast.Pass(lineno=error.lineno or 1, col_offset=(error.offset or 1) - 1)
        origin.error(place, f"invalid Python: {error.msg}")
        return ast.Module([], [])
    return tree


def _check_like_cpython(tree: ast.Module) -> None:
    """Raise for what only CPython's later passes find, such as `break` outside a loop.

    The code is compiled, never run. It goes inside a function because a step may `return`.
    """
    # These two are allowed only outside a function.
    body = [each for each in tree.body if not isinstance(each, ast.Global | ast.ImportFrom)]
    wrapper = ast.parse("async def step(): pass")
    assert isinstance(wrapper.body[0], ast.AsyncFunctionDef)
    wrapper.body[0].body += body
    compile(wrapper, _FILE_NAME, "exec", dont_inherit=True)
    for node in own_nodes(tree.body):
        if isinstance(node, ast.Yield | ast.YieldFrom):
            raise SyntaxError(
                "'yield' outside function", ("", node.lineno, node.col_offset + 1, "")
            )


def _mentions(tree: ast.Module) -> list[str]:
    names: dict[str, None] = {}
    for node in ast.walk(tree):
        match node:
            case ast.Name(id=name) | ast.Attribute(attr=name) | ast.arg(arg=name) | ast.alias(name):
                names[name] = None
    return list(names)


def _quoted_names(tree: ast.Module) -> list[str]:
    constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
    return [value for value in constants if isinstance(value, str) and value.isidentifier()]


def _open_scope(
    origin: _StepOrigin,
    builder: Builder,
    tree: ast.Module,
    imports: Collection[Import],
    given: list[str],
) -> Expressions:
    scope = Scope(builder, unstable=unstable_names(tree.body))
    code = Expressions(origin, scope)
    scope.declare(assigned_names(tree.body))
    scope.declare(
        name for node in ast.walk(tree) if isinstance(node, ast.Global) for name in node.names
    )
    code.names.declare_imports(tree.body)
    imported_by_the_code = set(scope.imports)
    for each in imports:
        if (each.alias or each.module) in imported_by_the_code:
            continue  # which comes later, and so wins
        node = _FromLibs()
        node.at = each.at
        if each.member:
            code.names.import_member(node, each.module, each.member, each.alias)
        else:
            code.names.import_module(node, each.module, each.alias)
    scope.declare(name for name in given if name not in scope.imports)
    return code


def _fill_globals(code: Expressions, given: list[str]) -> None:
    builder, names = code.builder, code.builder.parameters[0]
    for name, slot in code.scope.variables.items():
        # Until `sum = sum(xs)` has assigned it, a global still means the built-in.
        builtin = LIBRARY.builtin(name)
        initial = ir.UNBOUND if builtin is None else code.names.value_of(builtin, ast.Name(name))
        if name in given:
            initial = builder.native("dict_get", names, ir.Constant(name), initial, checked=False)
        if initial is not ir.UNBOUND:
            builder.move(slot, initial)


def _run(code: Expressions, tree: ast.Module) -> ir.Operand:
    """The result is what the code returns, else a `result` other than None, else `main`'s."""
    builder, finish = code.builder, ir.Label()
    statements = Statements(code, finish)
    statements.block(tree.body)
    result = statements.returned
    builder.move(result, code.scope.variables.get("result", ir.NONE))
    with builder.when_same(result, ir.UNBOUND):
        builder.move(result, ir.NONE)
    mains = [
        n for n in own_nodes(tree.body) if isinstance(n, FunctionDefinition) and n.name == "main"
    ]
    if mains:
        parameters = mains[-1].args
        wanted = tuple(each.arg for each in parameters.args + parameters.kwonlyargs)
        main = code.scope.variables["main"]
        builder.site = code.origin.site(mains[-1])
        with builder.when_same(result, ir.NONE), builder.when_bound(main):
            takes_all = ir.Constant(parameters.kwarg is not None)
            arguments: list[ir.Operand] = [
                main,
                ir.Constant(wanted),
                takes_all,
                *builder.parameters,
            ]
            builder.move(result, helper(builder, "tools.call_main", *arguments))
    builder.place(finish)
    return result
