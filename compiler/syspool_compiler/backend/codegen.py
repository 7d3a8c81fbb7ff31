"""Turns one IR function into a WebAssembly function of the type `(frame) -> value`.

WebAssembly has no `goto`: a branch either leaves a block or restarts a loop. So each label gets a
block that ends where the label stands, and all the blocks open at the top of the function:

    loop
      block block block
        br_table on `destination`       to the start, or to a label that is re-entered
      end  ...code...                   the start
      end  ...code...                   the first label
      end  ...code...                   the second label
    end

A forward jump is then one `br`. A backward jump sets `destination` and restarts the loop, and a
generator resumes by the same road. Those are the only ways for a function to run long, so the
collector gets its chance there and on entry.
"""

from collections.abc import Mapping
from functools import lru_cache

from syspool_compiler import ir
from syspool_compiler.backend.binary import I32, I64, Code, Op, signed, unsigned, vector
from syspool_compiler.backend.layout import Constants, FrameField
from syspool_compiler.backend.runtime import Runtime
from syspool_protocol.manifest import Site

_FRAME, _DESTINATION, _RESULT = b"\0", b"\1", b"\2"  # local indexes
_LOCALS = vector([b"\1" + I32, b"\1" + I64])
_GET_FRAME = Op.LOCAL_GET + _FRAME
_VALUE_SIZE = 8
_JUMPS = (ir.Jump, ir.JumpOnTruth, ir.JumpOnIdentity)

Place = ir.Label | ir.Yield


def generate(
    function: ir.Function, runtime: Runtime, constants: Constants, sites: Mapping[Site, int]
) -> Code:
    return _Generator(function, runtime, constants, sites).generate()


def _target_of(instruction: ir.Instruction) -> ir.Label | None:
    if isinstance(instruction, ir.Native):
        return instruction.on_raise
    return instruction.label if isinstance(instruction, _JUMPS) else None


class _Generator:
    def __init__(
        self,
        function: ir.Function,
        runtime: Runtime,
        constants: Constants,
        sites: Mapping[Site, int],
    ) -> None:
        self._function = function
        self._runtime = runtime
        self._constants = constants
        self._sites = sites
        self._code = Code([], [])
        self._out = bytearray(_LOCALS)
        self._block_of: dict[Place, int] = {}  # block 0 is the start
        self._destination_of: dict[Place, int] = {}  # for the places that are re-entered
        self._current_block = 0
        self._number_places()

    def _number_places(self) -> None:
        body = self._function.body
        target_of_each = [_target_of(instruction) for instruction in body]
        targets = set(target_of_each)
        for instruction, target in zip(body, target_of_each, strict=True):
            if target is not None and target in self._block_of:
                self._destination_of.setdefault(target, len(self._destination_of) + 1)
            if isinstance(instruction, ir.Yield):
                self._destination_of[instruction] = len(self._destination_of) + 1
                self._block_of[instruction] = len(self._block_of) + 1
            elif isinstance(instruction, ir.Label) and instruction in targets:
                self._block_of[instruction] = len(self._block_of) + 1

    def generate(self) -> Code:
        if self._function.is_generator:
            self._out += _GET_FRAME + Op.I32_LOAD + unsigned(FrameField.RESUME_AT)
            self._out += Op.LOCAL_SET + _DESTINATION
            self._set_field(FrameField.RESUME_AT, 0)
        self._out += Op.LOOP if self._destination_of else Op.BLOCK
        self._out += Op.I32_CONST + signed(0) + Op.I32_LOAD8_U
        self._out += unsigned(self._runtime.addresses["collection_is_due"]) + Op.IF
        self._call("safepoint")
        self._out += Op.END
        self._out += Op.BLOCK * (len(self._block_of) + 1)
        if self._destination_of:
            blocks = [0, *(self._block_of[place] for place in self._destination_of)]
            self._out += Op.LOCAL_GET + _DESTINATION + Op.BR_TABLE
            self._out += vector([unsigned(block) for block in blocks]) + unsigned(0)
        self._out += Op.END
        for instruction in self._function.body:
            self._instruction(instruction)
        self._out += Op.END + Op.UNREACHABLE + Op.END
        self._code.pieces.append(bytes(self._out))
        return self._code

    def _instruction(self, instruction: ir.Instruction) -> None:
        match instruction:
            case ir.Native():
                self._native(instruction)
            case ir.Label():
                self._arrive_at(instruction)
            case ir.Move(target, source):
                self._store(target, self._value(source))
            case ir.Jump(label):
                self._branch(Op.BR, label)
            case ir.JumpOnTruth(operand, truth, label):
                self._out += self._value(operand)
                self._call("truthy")
                self._out += b"" if truth else Op.I32_EQZ
                self._branch(Op.BR_IF, label)
            case ir.JumpOnIdentity(left, right, same, label):
                self._out += self._value(left) + self._value(right)
                self._out += Op.I64_EQ if same else Op.I64_NE
                self._branch(Op.BR_IF, label)
            case ir.Return(operand):
                self._out += self._value(operand) + Op.RETURN
            case ir.Yield(operand):
                self._set_field(FrameField.RESUME_AT, self._destination_of[instruction])
                self._out += self._value(operand) + Op.RETURN
                self._arrive_at(instruction)
            case ir.Mark(Site() as site):
                self._set_field(FrameField.SITE, self._sites[site])
            case ir.Mark(ir.Slot() as slot):  # a small integer is the low half of its value
                self._out += _GET_FRAME + self._frame_of(slot)
                self._out += Op.I32_LOAD + _offset_of(slot.index)
                self._out += Op.I32_STORE + unsigned(FrameField.SITE)
            case ir.Give(operand):
                self._out += Op.I32_CONST + signed(0) + self._value(operand)
                self._out += Op.I64_STORE + unsigned(self._constants.given)

    def _native(self, native: ir.Native) -> None:
        arguments = list(native.arguments)
        if native.spread is not None:
            array = self._runtime.addresses["arguments"]
            for position, operand in enumerate(native.spread):
                self._out += Op.I32_CONST + signed(0) + self._value(operand)
                self._out += Op.I64_STORE + unsigned(array + position * _VALUE_SIZE)
            arguments.append(ir.Constant(len(native.spread)))
        assert len(arguments) == self._runtime.parameter_count(native.name), native.name
        for argument in arguments:
            self._out += self._value(argument)
        self._call(native.name)
        if native.on_raise is None:
            self._out += Op.LOCAL_SET + _RESULT
        else:
            self._out += Op.LOCAL_TEE + _RESULT + Op.I64_EQZ
            self._branch(Op.BR_IF, native.on_raise)
        self._store(native.target, Op.LOCAL_GET + _RESULT)

    def _call(self, name: str) -> None:
        self._code.pieces.append(bytes(self._out))
        self._code.callees.append(self._runtime.functions[name])
        self._out.clear()

    def _arrive_at(self, place: Place) -> None:
        if place in self._block_of:
            self._current_block = self._block_of[place]
            self._out += Op.END

    def _branch(self, opcode: bytes, label: ir.Label) -> None:
        block = self._block_of[label]
        if block <= self._current_block:
            self._out += Op.I32_CONST + signed(self._destination_of[label])
            self._out += Op.LOCAL_SET + _DESTINATION
            block = len(self._block_of) + 1  # the loop around all the blocks
        self._out += opcode + unsigned(block - self._current_block - 1)

    def _set_field(self, field: FrameField, number: int) -> None:
        self._out += _GET_FRAME + Op.I32_CONST + signed(number) + Op.I32_STORE + unsigned(field)

    def _frame_of(self, slot: ir.Slot) -> bytes:
        if slot.function is self._function:
            return _GET_FRAME
        if slot.function is ir.GIVEN:
            return Op.I32_CONST + signed(0) + Op.I32_LOAD + unsigned(self._constants.given)
        code = _GET_FRAME
        function = self._function
        while function is not slot.function:
            assert function.enclosing is not None
            function = function.enclosing
            code += Op.I32_LOAD + unsigned(FrameField.ENCLOSING)
        return code

    def _value(self, operand: ir.Operand) -> bytes:
        if isinstance(operand, ir.Slot):
            return self._frame_of(operand) + Op.I64_LOAD + _offset_of(operand.index)
        return _constant(self._constants.bits(operand.value))

    def _store(self, slot: ir.Slot, value: bytes) -> None:
        self._out += self._frame_of(slot) + value + Op.I64_STORE + _offset_of(slot.index)


@lru_cache(maxsize=4096)
def _offset_of(slot_index: int) -> bytes:
    return unsigned(FrameField.SLOTS + slot_index * _VALUE_SIZE)


@lru_cache(maxsize=4096)
def _constant(bits: int) -> bytes:
    return Op.I64_CONST + signed(bits - (1 << 64) if bits >> 63 else bits)
