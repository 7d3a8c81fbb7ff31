"""Finds things in the guest library: the `.pyg` files in ../library.

Whatever does not need C's speed is written there, in the same Python that a step may use: the
built-in functions and methods, the modules, Jinja's filters, and the workflow's helpers. The
library is compiled into each module like the playbook's own code, and only the parts in use.
Library code alone has `rt`, through which it calls the C runtime, and `class`.
"""

from __future__ import annotations

import ast
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from importlib import resources

from syspool_compiler import ir

# The modules that a step may import.
IMPORTABLE = (
    "ast",
    "base64",
    "copy",
    "datetime",
    "hashlib",
    "json",
    "math",
    "random",
    "re",
    "statistics",
    "string",
    "textwrap",
    "time",
    "typing",
    "urllib",
    "urllib.parse",
    "uuid",
)


@dataclass(eq=False)
class FunctionEntry:
    module: Module
    node: ast.FunctionDef
    _function: ir.Function | None = None

    def is_marked(self, decorator: str) -> bool:
        return any(ast.unparse(each) == decorator for each in self.node.decorator_list)

    @property
    def value(self) -> ir.Function:
        """Lowered on first use, and then shared by every compilation."""
        with self.module.library.lock:
            if self._function is None:
                self._function = ir.Function(self.node.name)
                self.module.library.lower(self, self._function)
            return self._function


@dataclass(eq=False)
class ClassEntry:
    """A class marked `@builtin` describes one of the runtime's own types."""

    module: Module
    node: ast.ClassDef
    members: dict[str, FunctionEntry] = field(default_factory=dict)
    _class: ir.Class | None = None

    @property
    def name(self) -> str:
        return self.node.name.removeprefix("_")

    @property
    def is_builtin(self) -> bool:
        return bool(self.node.decorator_list)

    @property
    def base(self) -> ClassEntry | None:
        base = self.module.find(ast.unparse(self.node.bases[0])) if self.node.bases else None
        return base if isinstance(base, ClassEntry) else None

    def is_subclass_of(self, name: str) -> bool:
        return self.name == name or (self.base is not None and self.base.is_subclass_of(name))

    @cached_property
    def all_members(self) -> dict[str, FunctionEntry]:
        return (self.base.all_members if self.base else {}) | self.members

    @property
    def value(self) -> ir.Class:
        with self.module.library.lock:
            if self._class is None:
                covers = (c.name for c in self.module.classes() if c.is_subclass_of(self.name))
                self._class = ir.Class(self.name, tuple(covers))
                self._fill(self._class)
            return self._class

    def _fill(self, klass: ir.Class) -> None:
        klass.is_exception = self.is_subclass_of("BaseException")
        if "__new__" in self.members:
            klass.factory = self.members["__new__"].value
        if self.is_builtin:
            return  # its methods are linked one by one, where they are called
        for name, member in self.all_members.items():
            if member.is_marked("property"):
                klass.properties[name] = member.value
            elif not member.node.decorator_list:
                klass.methods[name] = member.value


class Module:
    def __init__(self, library: Library, name: str) -> None:
        self.library = library
        self.name = name
        self._entries: dict[str, Callable[[], Entry]] = {}
        self._classes: list[ClassEntry] = []
        self.public: list[str] = []
        file = resources.files("syspool_compiler") / "library" / f"{name.replace('.', '_')}.pyg"
        for statement in ast.parse(file.read_text(encoding="utf-8")).body:
            self._declare(statement)

    def _declare(self, statement: ast.stmt) -> None:
        match statement:
            case ast.FunctionDef(name=name):
                function = FunctionEntry(self, statement)
                self._add(name, lambda: function)
            case ast.ClassDef(name=name):
                klass = self._read_class(statement)
                self._classes.append(klass)
                self._add(name, lambda: klass)
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                self._add(name, lambda: self._evaluate(value))
            case ast.Import(names=names):
                for alias in names:
                    self._import(alias.asname or alias.name, alias.name, None)
            case ast.ImportFrom(module=str(module), names=names):
                for alias in names:
                    self._import(alias.asname or alias.name, module, alias.name)

    def _add(self, name: str, entry: Callable[[], Entry]) -> None:
        self._entries[name] = entry
        if not name.startswith("_"):
            self.public.append(name)

    def _import(self, name: str, module: str, member: str | None) -> None:
        def imported() -> Entry:
            source = self.library.module(module)
            return source.get(member) if member else source

        self._entries[name] = imported

    def _evaluate(self, node: ast.expr) -> Entry:
        """A module-level assignment gives a name to a constant or to another entry."""
        match node:
            case ast.Name(id=name):
                return self.get(name)
            case ast.Attribute(value=owner, attr=name):
                entry = self._evaluate(owner)
                return entry.get(name) if isinstance(entry, Module) else _member(entry, name)
        return ir.Constant(ast.literal_eval(node))

    def _read_class(self, node: ast.ClassDef) -> ClassEntry:
        klass = ClassEntry(self, node)
        for statement in node.body:
            match statement:
                case ast.FunctionDef(name=name):
                    klass.members[name] = FunctionEntry(self, statement)
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    shared = self._evaluate(value)
                    assert isinstance(shared, FunctionEntry)
                    klass.members[name] = shared
        return klass

    def classes(self) -> list[ClassEntry]:
        return self._classes

    def find(self, name: str) -> Entry | None:
        return self._entries[name]() if name in self._entries else None

    def get(self, name: str) -> Entry:
        return self._entries[name]()

    def function(self, name: str) -> FunctionEntry:
        entry = self.get(name)
        assert isinstance(entry, FunctionEntry), name
        return entry


Entry = Module | ClassEntry | FunctionEntry | ir.Constant


def _member(entry: Entry, name: str) -> FunctionEntry:
    assert isinstance(entry, ClassEntry)
    return entry.all_members[name]


class Library:
    def __init__(self, lower: Callable[[FunctionEntry, ir.Function], None]) -> None:
        self.lower = lower
        self.lock = threading.RLock()
        self._modules: dict[str, Module] = {}

    def module(self, name: str) -> Module:
        with self.lock:
            if name not in self._modules:
                self._modules[name] = Module(self, name)
            return self._modules[name]

    def builtin(self, name: str) -> Entry | None:
        for module in map(self.module, ("builtins", "exceptions")):
            if name in module.public:
                return module.get(name)
        return None

    def builtin_names(self) -> list[str]:
        return self.module("builtins").public + self.module("exceptions").public

    def methods_named(self, name: str) -> list[tuple[str, FunctionEntry]]:
        """The built-in types that have such a method, each with its own."""
        return self._builtin_methods.get(name, [])

    @cached_property
    def _builtin_methods(self) -> dict[str, list[tuple[str, FunctionEntry]]]:
        builtins = self.module("builtins")
        methods: dict[str, list[tuple[str, FunctionEntry]]] = {}
        for klass in map(builtins.get, builtins.public):
            if isinstance(klass, ClassEntry):
                for name, method in klass.members.items():
                    if not method.is_marked("staticmethod") and not name.startswith("_"):
                        methods.setdefault(name, []).append((klass.name, method))
        return methods

    @cached_property
    def attribute_names(self) -> frozenset[str]:
        """Every attribute that some value in a step can have."""
        names = {"args", "__class__", "__name__", *self._builtin_methods}
        for module in map(self.module, IMPORTABLE):
            for klass in module.classes():
                names.update(klass.members)
                for node in ast.walk(klass.node):
                    if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                        names.add(node.attr)
        return frozenset(name for name in names if name[0] != "_" or name.endswith("__"))
