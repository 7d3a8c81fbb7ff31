"""Just enough of the WebAssembly binary format to walk a module's sections."""

from collections.abc import Iterator

from syspool_protocol.errors import InvalidModule

HEADER = b"\0asm\1\0\0\0"
CUSTOM_SECTION = 0

_MOST_SECTIONS = 200
# What people most often hand in by mistake. wasmtime serialises a module as ELF.
_NOT_MODULES = {
    b"\0asm": "a component, or another version of the format; give a core module",
    b"\x7fELF": "native code, which is never loaded; give the .wasm that it was made from",
    b"(": "WAT text; assemble it first, for example with wat2wasm",
    b";;": "WAT text; assemble it first, for example with wat2wasm",
}


class Reader:
    """A cursor over bytes that never reads past their end."""

    def __init__(self, data: bytes, offset: int = 0) -> None:
        self.data = data
        self.offset = offset

    def at_end(self) -> bool:
        return self.offset >= len(self.data)

    def take(self, length: int) -> bytes:
        end = self.offset + length
        if end > len(self.data):
            raise InvalidModule("the module is cut short")
        chunk = self.data[self.offset : end]
        self.offset = end
        return chunk

    def byte(self) -> int:
        return self.take(1)[0]

    def unsigned(self) -> int:
        """Read a 32-bit LEB128 number."""
        value = 0
        for shift in range(0, 35, 7):
            byte = self.byte()
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise InvalidModule("the module holds a number that is too long")

    def sized(self) -> bytes:
        """Read bytes that are preceded by their length."""
        return self.take(self.unsigned())


def sections(wasm: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the id and the content of each section."""
    if not wasm.startswith(HEADER):
        start = wasm[:1024].lstrip()
        guesses = [
            f": it is {what}" for mark, what in _NOT_MODULES.items() if start.startswith(mark)
        ]
        raise InvalidModule("not a WebAssembly module" + "".join(guesses))
    reader = Reader(wasm, len(HEADER))
    for _ in range(_MOST_SECTIONS + 1):
        if reader.at_end():
            return
        yield reader.byte(), reader.sized()
    raise InvalidModule(f"the module has more sections than the limit of {_MOST_SECTIONS}")


def custom_section(wasm: bytes, name: str) -> bytes | None:
    """Return the content of the last custom section of that name.

    The last, so that a section appended to a module overrules any that came with it.
    """
    found = None
    for section_id, content in sections(wasm):
        reader = Reader(content)
        if section_id == CUSTOM_SECTION and reader.sized() == name.encode():
            found = content[reader.offset :]
    return found
