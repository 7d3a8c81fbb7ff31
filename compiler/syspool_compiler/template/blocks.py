"""Lowers a template that has text or `{% %}` blocks in it, and so gives a string."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jinja2 import nodes as jinja

from syspool_compiler import ir
from syspool_compiler.builder import Loop
from syspool_compiler.python.library_code import helper
from syspool_compiler.template import functions
from syspool_compiler.template.expressions import Expressions, Locals


def render(code: Expressions, body: Sequence[jinja.Node]) -> ir.Operand:
    match body:
        case [jinja.Output() as output]:
            return code.builder.text_of([code.value(part) for part in output.nodes])
    return _Blocks(code, []).render(body)


def _names_in(target: jinja.Node) -> list[str]:
    if isinstance(target, jinja.Tuple):
        return [name for item in target.items for name in _names_in(item)]
    return [target.name] if isinstance(target, jinja.Name) else []


def _names_set_by(body: Sequence[jinja.Node]) -> list[str]:
    """An `if` shares its names with the block around it. The other blocks keep their own."""
    names = []
    for node in body:
        if isinstance(node, jinja.Assign | jinja.AssignBlock):
            names += _names_in(node.target)
        elif isinstance(node, jinja.If):
            names += _names_set_by([*node.body, *node.elif_, *node.else_])
    return names


class _Blocks:
    def __init__(self, code: Expressions, loops: list[Loop]) -> None:
        self._code = code
        self._builder = code.builder
        self._loops = loops
        self._pieces = code.builder.list_of([])

    def render(self, body: Sequence[jinja.Node]) -> ir.Operand:
        with self._scope(_names_set_by(body)):
            self._body(body)
        return self._builder.native("str_join", ir.Constant(""), self._pieces)

    @contextmanager
    def _scope(self, names: Sequence[str]) -> Iterator[None]:
        outer = self._code.locals
        slots = {name: self._builder.copy(ir.UNBOUND) for name in dict.fromkeys(names)}
        self._code.locals = Locals(outer, slots)
        yield
        self._code.locals = outer

    def _body(self, body: Sequence[jinja.Node]) -> None:
        for node in body:
            with self._builder.temporaries():
                self._statement(node)

    def _write(self, parts: Sequence[ir.Operand]) -> None:
        self._builder.native("list_append", self._pieces, self._builder.text_of(parts))

    def _captured(self, body: Sequence[jinja.Node], chain: jinja.Filter | None) -> ir.Operand:
        text = _Blocks(self._code, self._loops).render(body)
        return functions.apply(self._code, chain, text) if chain else text

    def _statement(self, node: jinja.Node) -> None:
        code = self._code
        match node:
            case jinja.Output():
                # One by one, since a later expression may change an earlier one's value.
                self._write([self._as_text(code.value(part)) for part in node.nodes])
            case jinja.ExprStmt():
                code.value(node.node)
            case jinja.Assign():
                self._assign(node.target, code.value(node.node))
            case jinja.AssignBlock():
                self._assign(node.target, self._captured(node.body, node.filter))
            case jinja.FilterBlock():
                self._write([self._captured(node.body, node.filter)])
            case jinja.If():
                self._if(node)
            case jinja.For():
                self._for(node)
            case jinja.With():
                self._with(node)
            case jinja.Break() | jinja.Continue() if self._loops:
                loop = self._loops[-1]
                self._builder.jump(loop.done if isinstance(node, jinja.Break) else loop.again)
            case jinja.Break() | jinja.Continue():
                code.error(node, "", "`break` and `continue` belong inside a `for`")
            case _:
                tag = type(node).__name__.lower().removeprefix("from").replace("callblock", "call")
                hint = "use a python step, or a `workbook` entry, for code that is shared"
                code.error(node, tag, f"`{{% {tag} %}}` is not supported", hint)

    def _as_text(self, operand: ir.Operand) -> ir.Operand:
        return (
            operand if isinstance(operand, ir.Constant) else self._builder.native("to_str", operand)
        )

    def _assign(self, target: jinja.Node, value: ir.Operand) -> None:
        builder, scope = self._builder, self._code.locals
        if isinstance(target, jinja.Name):
            builder.move(scope.slots[target.name], value)
            scope.bound.add(target.name)
        elif isinstance(target, jinja.NSRef):
            namespace = self._code.value(jinja.Name(target.name, "load", lineno=target.lineno))
            helper(
                builder, "templates.set_in_namespace", namespace, ir.Constant(target.attr), value
            )
        elif isinstance(target, jinja.Tuple):
            items = builder.native("unpack", value, ir.Constant(len(target.items)), ir.FALSE)
            for index, item in enumerate(target.items):
                self._assign(item, builder.native("get_item", items, ir.Constant(index)))

    def _if(self, node: jinja.If) -> None:
        scope, done = self._code.locals, ir.Label()
        before, bound_by_all = scope.bound, []
        for clause in (node, *node.elif_):
            scope.bound = set(before)
            with self._builder.when(self._code.value(clause.test)):
                self._body(clause.body)
                self._builder.jump(done)
            bound_by_all.append(scope.bound)
        scope.bound = set(before)
        self._body(node.else_)
        scope.bound.intersection_update(*bound_by_all)
        self._builder.place(done)

    def _with(self, node: jinja.With) -> None:
        values = [self._code.value(value) for value in node.values]
        names = [name for target in node.targets for name in _names_in(target)]
        with self._scope(names + _names_set_by(node.body)):
            for target, value in zip(node.targets, values, strict=True):
                self._assign(target, value)
            self._body(node.body)

    def _for(self, node: jinja.For) -> None:
        code, builder = self._code, self._builder
        if node.recursive:
            code.error(node, "recursive", "a recursive `for` is not supported", "use a python step")
        items = self._selected(node, code.value(node.iter))
        uses_loop = any(n.name == "loop" for part in node.body for n in part.find_all(jinja.Name))
        state = helper(builder, "templates.LoopContext", items) if uses_loop else None
        if state:
            items = helper(builder, "templates.LoopContext.walk", state)
        is_empty = builder.copy(ir.TRUE)
        names = _names_in(node.target) + _names_set_by(node.body) + ["loop"] * uses_loop
        with builder.for_each(items) as (item, loop), self._scope(names):
            builder.move(is_empty, ir.FALSE)
            self._assign(node.target, item)
            if state:
                self._assign(jinja.Name("loop", "store"), state)
            self._loops.append(loop)
            self._body(node.body)
            self._loops.pop()
        with builder.when(is_empty), self._scope(_names_set_by(node.else_)):
            self._body(node.else_)

    def _selected(self, node: jinja.For, items: ir.Operand) -> ir.Operand:
        """`for x in items if test`, lazily, since the body may change what the test reads."""
        if node.test is None:
            return items
        code, outer = self._code, self._builder
        self._builder = code.builder = outer.nested("<for>", ir.Signature(), is_generator=True)
        with code.builder.for_each(items) as (item, _), self._scope(_names_in(node.target)):
            self._assign(node.target, item)
            with code.builder.when(code.value(node.test)):
                code.builder.yield_value(item)
        generator = code.builder.finish()
        self._builder = code.builder = outer
        return outer.call(outer.closure(generator))
