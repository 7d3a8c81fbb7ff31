"""Reads and writes Python's names: variables, imports, built-ins and the members of modules."""

import ast
import builtins

from syspool_compiler import ir
from syspool_compiler.diagnostics import did_you_mean
from syspool_compiler.python.calls import Arguments, call_library
from syspool_compiler.python.library import IMPORTABLE, ClassEntry, Entry, FunctionEntry, Module
from syspool_compiler.python.scopes import Origin, Scope, own_nodes

_SANDBOX_HINT = "a python step only computes; use an `http` or `nats` step to reach outside"


class Names:
    def __init__(self, origin: Origin, scope: Scope) -> None:
        self._origin = origin
        self._scope = scope
        self._builder = scope.builder

    def entry_for(self, node: ast.expr) -> Entry | None:
        """What a name or a dotted name refers to, if that is known at compile time."""
        if isinstance(node, ast.Name):
            owner = self._scope.owner_of(node.id)
            return owner.imports.get(node.id) if owner else self._origin.find_global(node.id)
        if isinstance(node, ast.Attribute):
            container = self.entry_for(node.value)
            if isinstance(container, Module):
                return self._member(container, node.attr, node)
            if isinstance(container, ClassEntry) and node.attr not in ("__name__", "__class__"):
                if node.attr in container.all_members:
                    return container.all_members[node.attr]
                self._origin.error(node, f"`{ast.unparse(node)}` is not supported")
                return ir.NONE
        return None

    def _member(self, module: Module, name: str, node: ast.AST) -> Entry:
        if name in module.public or self._origin.is_library:
            return module.get(name)
        if f"{module.name}.{name}" in IMPORTABLE:
            return module.library.module(f"{module.name}.{name}")
        hint = did_you_mean(name, module.public)
        hint = hint or f"`{module.name}` has: {', '.join(sorted(module.public))}"
        self._origin.error(node, f"`{module.name}.{name}` is not supported", hint)
        return ir.NONE

    def value_of(self, entry: Entry, node: ast.expr) -> ir.Operand:
        match entry:
            case FunctionEntry() if entry.is_marked("computed"):
                return call_library(self._builder, entry, Arguments())
            case FunctionEntry() | ClassEntry():
                return ir.Constant(entry.value)
            case Module():
                self._origin.error(node, f"the module `{entry.name}` cannot be used as a value")
                return ir.NONE
        return entry

    def load(self, node: ast.Name) -> ir.Operand:
        if (entry := self.entry_for(node)) is not None:
            return self.value_of(entry, node)
        name = node.id
        owner = self._scope.owner_of(name)
        if owner is None:
            self._complain_of_unknown(node)
            return self._builder.native("require_bound", ir.UNBOUND, ir.Constant(name), ir.FALSE)
        slot = owner.variables[name]
        is_own = slot.function is self._builder.function
        if self._origin.is_library or (is_own and name in owner.bound):
            return self._builder.copy(slot) if name in owner.unstable else slot
        is_local = ir.Constant(is_own and owner.parent is not None)
        return self._builder.native("require_bound", slot, ir.Constant(name), is_local)

    def _complain_of_unknown(self, node: ast.Name) -> None:
        name = node.id
        if hasattr(builtins, name):
            hint = _SANDBOX_HINT if name in ("open", "input", "exit", "quit") else None
            self._origin.error(node, f"the built-in `{name}` is not supported", hint)
            return
        known = self._origin.library.builtin_names()
        scope: Scope | None = self._scope
        while scope:
            known += [*scope.variables, *scope.imports]
            scope = scope.parent
        hint = f"add `import {name}`" if name in IMPORTABLE else did_you_mean(name, known)
        self._origin.warn(node, f"nothing defines `{name}`", hint or "pass it in `input`")

    def store(self, node: ast.AST, name: str, value: ir.Operand) -> None:
        owner = self._scope.owner_of(name)
        if owner is None or name in owner.imports:
            problem = (
                "is not defined in an enclosing function" if owner is None else "is also imported"
            )
            self._origin.error(node, f"`{name}` {problem}", "give the variable another name")
            return
        self._builder.move(owner.variables[name], value)
        if owner is self._scope and name not in owner.unstable:
            owner.bound.add(name)

    def declare_imports(self, body: list[ast.stmt]) -> None:
        """An import holds for its whole function, wherever in it the statement stands."""
        for node in own_nodes(body):
            if isinstance(node, ast.Import):
                for alias in node.names:
                    self.import_module(node, alias.name, alias.asname)
            elif isinstance(node, ast.ImportFrom) and node.module != "__future__":
                for alias in node.names:
                    module = "." * node.level + (node.module or "")
                    self.import_member(node, module, alias.name, alias.asname)

    def import_module(self, node: ast.AST, module: str, alias: str | None) -> None:
        top = module.partition(".")[0]
        found = self._find_module(node, module)
        if found and not alias:
            found = self._find_module(node, top)
        self._bind(node, alias or top, found)

    def import_member(self, node: ast.AST, module: str, name: str, alias: str | None) -> None:
        found = self._find_module(node, module)
        for member in found.public if found and name == "*" else [name]:
            self._bind(node, alias or member, self._member(found, member, node) if found else None)

    def _find_module(self, node: ast.AST, name: str) -> Module | None:
        if name in IMPORTABLE:
            return self._origin.library.module(name)
        hint = f"{_SANDBOX_HINT}. It can import: {', '.join(IMPORTABLE)}"
        self._origin.error(node, f"the module `{name}` is not available in the sandbox", hint)
        return None

    def _bind(self, node: ast.AST, name: str, entry: Entry | None) -> None:
        if entry is None:
            # A variable stands in, so that the uses of the name add no errors of their own.
            self._scope.declare([name])
        elif self._scope.imports.setdefault(name, entry) is not entry and not isinstance(
            entry, ir.Constant
        ):
            self._origin.error(node, f"`{name}` is imported twice, as two different things")
