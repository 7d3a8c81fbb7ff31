"""Lowers Python statements."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from syspool_compiler import ir
from syspool_compiler.builder import Loop
from syspool_compiler.python.expressions import Expressions
from syspool_compiler.python.scopes import FunctionDefinition

Exit = Literal["break", "continue", "return", "raise"]

_IN_PLACE: dict[type[ast.operator], str] = {
    ast.Add: "op_add_in_place",
    ast.Sub: "op_subtract_in_place",
    ast.BitOr: "op_bit_or_in_place",
}
_CHANGES_ITS_TARGET = (ast.Mult, ast.BitAnd, ast.BitXor)  # if that is a list or a set
_REFUSALS: dict[type[ast.stmt], tuple[str, str]] = {
    ast.ClassDef: ("`class`", "use functions, dicts and the built-in exceptions"),
    ast.With: ("`with`", "a step has no files or connections to close"),
    ast.AsyncWith: ("`async with`", "a step has no files or connections to close"),
    ast.AsyncFor: ("`async for`", "use `for`"),
    ast.Match: ("`match`", "use `if` and `elif`"),
    ast.TryStar: ("`except*`", "use `except`"),
}


@dataclass
class _Finally:
    """A `finally` block is written once. Each way into it notes how to go on afterwards."""

    start: ir.Label
    pending_exit: ir.Slot
    exits: dict[Exit, None] = field(default_factory=dict)


class Statements:
    def __init__(self, code: Expressions, finish: ir.Label | None = None) -> None:
        """`finish` is where a step's top-level `return` goes; a function's just returns."""
        self._code = code
        self._builder = code.builder
        self._finish = finish
        self._blocks: list[Loop | _Finally] = []
        self._handled: list[ir.Slot] = []  # for a bare `raise`
        self.returned = code.builder.variable()

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            self._builder.site = self._code.origin.site(statement)
            with self._builder.temporaries():
                self._statement(statement)

    @contextmanager
    def _conditionally(self) -> Iterator[None]:
        """Code that may not run, or not to its end, is not certain to bind anything."""
        before = set(self._code.scope.bound)
        yield
        self._code.scope.bound = before

    def _optional_block(self, statements: list[ast.stmt]) -> None:
        with self._conditionally():
            self.block(statements)

    def _statement(self, node: ast.stmt) -> None:
        code, builder = self._code, self._builder
        match node:
            case ast.Expr(ast.Yield(value)):
                builder.yield_value(code.value(value) if value else ir.NONE)
            case ast.Expr(ast.YieldFrom(value)):
                builder.yield_from(code.value(value))
            case ast.Expr(ast.Constant()) | ast.Pass() | ast.AnnAssign(value=None):
                pass
            case ast.Assign(
                [ast.Subscript(ast.Call(ast.Name("globals")), ast.Constant(key))], ast.Name(name)
            ) if key == name and code.scope.owner_of(name) is code.scope.outermost:
                pass  # `globals()["re"] = re`, which NoETL's `exec` made people write
            case ast.Import() | ast.ImportFrom() | ast.Global() | ast.Nonlocal():
                pass  # settled when the scope was opened
            case ast.Expr(value):
                code.value(value)
            case ast.Assign(targets, value):
                operand = code.value(value)
                operand = builder.copy(operand) if len(targets) > 1 else operand
                for target in targets:
                    code.assign(target, operand)
            case ast.AnnAssign(target, _, ast.expr() as value):
                code.assign(target, code.value(value))
            case ast.AugAssign():
                self._augmented(node)
            case ast.Delete(targets):
                for target in targets:
                    self._delete(target)
            case ast.If():
                self._if(node)
            case ast.While() | ast.For():
                self._loop(node)
            case ast.Break():
                self._leave("break")
            case ast.Continue():
                self._leave("continue")
            case ast.Return(value):
                builder.move(self.returned, code.value(value) if value else ir.NONE)
                self._leave("return")
            case ast.Raise():
                self._raise(node)
            case ast.Assert():
                self._assert(node)
            case ast.Try():
                self._try(node)
            case ast.FunctionDef() | ast.AsyncFunctionDef():
                self._define(node)
            case _:
                code.refuse(node, *_REFUSALS.get(type(node), ("this statement", None)))

    def _augmented(self, node: ast.AugAssign) -> None:
        code, builder, target = self._code, self._builder, node.target
        if isinstance(target, ast.Subscript) and not isinstance(target.slice, ast.Slice):
            container, key = code.value(target.value), code.value(target.slice)
            result = self._combine(node, builder.native("get_item", container, key))
            builder.native("set_item", container, key, result)
        else:
            code.assign(target, self._combine(node, code.value(target)))

    def _combine(self, node: ast.AugAssign, current: ir.Operand) -> ir.Operand:
        operand = self._code.value(node.value)
        if type(node.op) in _IN_PLACE:
            return self._builder.native(_IN_PLACE[type(node.op)], current, operand)
        result = self._code.binary(node, node.op, current, operand)
        if isinstance(node.op, _CHANGES_ITS_TARGET):
            return self._builder.native("op_store_in_place", current, result)
        return result

    def _delete(self, target: ast.expr) -> None:
        code = self._code
        match target:
            case ast.Name(name):
                code.value(target)  # raises if it is not bound
                code.names.store(target, name, ir.UNBOUND)
            case ast.Subscript(container, ast.Slice() as bounds):
                code.helper("lists", "delete_slice", code.value(container), *code.bounds(bounds))
            case ast.Subscript(container, key):
                self._builder.native("delete_item", code.value(container), code.value(key))
            case ast.Tuple(targets) | ast.List(targets):
                for each in targets:
                    self._delete(each)
            case _:
                code.refuse(target, "deleting an attribute")

    def _if(self, node: ast.If) -> None:
        done = ir.Label()
        remaining: list[ast.stmt] = [node]
        # A loop, because an `elif` chain can be longer than Python's stack is deep.
        while len(remaining) == 1 and isinstance(clause := remaining[0], ast.If):
            otherwise = ir.Label()
            self._builder.site = self._code.origin.site(clause)
            with self._builder.temporaries():
                self._code.branch(clause.test, False, otherwise)
            self._optional_block(clause.body)
            if clause.orelse:
                self._builder.jump(done)
            self._builder.place(otherwise)
            remaining = clause.orelse
        self._optional_block(remaining)
        self._builder.place(done)

    def _loop(self, node: ast.While | ast.For) -> None:
        code, builder, broken = self._code, self._builder, ir.Label()
        with self._conditionally():
            if isinstance(node, ast.For):
                with builder.for_each(code.value(node.iter)) as (item, loop):
                    code.assign(node.target, item)
                    self._loop_body(node.body, Loop(loop.again, broken))
            else:
                with builder.loop() as loop:
                    code.branch(node.test, False, loop.done)
                    self._loop_body(node.body, Loop(loop.again, broken))
        self._optional_block(node.orelse)
        builder.place(broken)

    def _loop_body(self, body: list[ast.stmt], loop: Loop) -> None:
        self._blocks.append(loop)
        self.block(body)
        self._blocks.pop()

    def _leave(self, how: Exit) -> None:
        builder = self._builder
        for block in reversed(self._blocks):
            if isinstance(block, _Finally):
                block.exits[how] = None
                builder.move(block.pending_exit, ir.Constant(how))
                builder.jump(block.start)
                return
            if how != "return":
                builder.jump(block.done if how == "break" else block.again)
                return
        builder.emit(ir.Jump(self._finish) if self._finish else ir.Return(self.returned))

    def _raise(self, node: ast.Raise) -> None:
        code = self._code
        if node.exc is not None:
            exception = code.value(node.exc)
            if node.cause is not None:
                code.value(node.cause)
            self._builder.native("raise_value", exception)
        elif self._handled:
            self._builder.native("raise_value", self._handled[-1])
        else:
            code.refuse(node, "a bare `raise` outside `except`")

    def _assert(self, node: ast.Assert) -> None:
        code, holds = self._code, ir.Label()
        code.branch(node.test, True, holds)
        message = self._builder.tuple_of([code.value(node.msg)] if node.msg else [])
        error = self._builder.native("exception_new", ir.Constant("AssertionError"), message)
        self._builder.native("raise_value", error)
        self._builder.place(holds)

    def _try(self, node: ast.Try) -> None:
        if not node.finalbody:
            self._try_except(node)
            return
        builder, raised = self._builder, ir.Label()
        cleanup, exception = _Finally(ir.Label(), builder.temporary()), builder.temporary()
        self._blocks.append(cleanup)
        with builder.catching(raised):
            self._try_except(node)
        self._blocks.pop()
        builder.move(cleanup.pending_exit, ir.NONE)
        builder.jump(cleanup.start)
        builder.place(raised)
        builder.move(exception, builder.native("exception_take"))
        builder.move(cleanup.pending_exit, ir.Constant("raise"))
        builder.place(cleanup.start)
        returning = builder.copy(self.returned)  # the block may start a `return` and drop it
        self.block(node.finalbody)
        builder.move(self.returned, returning)
        with builder.when_same(cleanup.pending_exit, ir.Constant("raise")):
            builder.native("raise_value", exception)
        for how in cleanup.exits:
            with builder.when_same(cleanup.pending_exit, ir.Constant(how)):
                self._leave(how)

    def _try_except(self, node: ast.Try) -> None:
        builder, raised, done = self._builder, ir.Label(), ir.Label()
        with self._conditionally():
            with builder.catching(raised):
                self.block(node.body)
            self.block(node.orelse)
        builder.jump(done)
        builder.place(raised)
        exception = builder.native("exception_take")
        for handler in node.handlers:
            self._handler(handler, exception, done)
        builder.native("raise_value", exception)
        builder.place(done)

    def _handler(self, node: ast.ExceptHandler, exception: ir.Slot, done: ir.Label) -> None:
        code, builder = self._code, self._builder
        if node.type is None:
            everything = code.origin.library.module("exceptions").get("BaseException")
            classes = code.names.value_of(everything, ast.Name("BaseException"))
        else:
            classes = code.value(node.type)
        with builder.when(builder.native("exception_matches", exception, classes)):
            if node.name:
                code.names.store(node, node.name, exception)
            self._handled.append(exception)
            self._optional_block(node.body)
            self._handled.pop()
            if node.name:
                code.names.store(node, node.name, ir.UNBOUND)
            builder.jump(done)

    def _define(self, node: FunctionDefinition) -> None:
        code = self._code
        decorators = [code.value(each) for each in node.decorator_list]
        function = code.function(
            node.name, node.args, list(node.body), lambda inner: function_body(inner, node.body)
        )
        for decorator in reversed(decorators):
            function = self._builder.call(decorator, function)
        code.names.store(node, node.name, function)


def function_body(code: Expressions, body: list[ast.stmt]) -> ir.Operand:
    code.names.declare_imports(body)
    Statements(code).block(body)
    return ir.NONE
