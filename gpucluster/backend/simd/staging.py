"""Arithmetic that writes itself into the kernel that is being compiled.

The kernels are staged: their Python source runs once, at compile time, on `Value` objects whose
operators emit LLVM instructions. So Python's own ``for``, ``if`` and lists are free at run time,
which is how a block of accumulators stays in registers, while `loop` and `when` emit real
branches. Nothing is reordered or contracted, so equal formulas give equal bits in every kernel.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, TypeAlias

from llvmlite import ir

BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")
BYTE, INT32, INT64 = ir.IntType(8), ir.IntType(32), ir.IntType(64)
FLOAT32, FLOAT64 = ir.FloatType(), ir.DoubleType()

Operand: TypeAlias = Any
"""A `Value`, or a Python number that is known at compile time."""


def bits_of(kind: ir.Type) -> int:
    return kind.width if isinstance(kind, ir.IntType) else 32 if kind == FLOAT32 else 64


def stack_cell(kind: ir.Type) -> ir.Value:
    """Reserve a place on the stack. LLVM moves to registers only those in the entry block."""
    entry = ir.IRBuilder(BUILDER.get().function.entry_basic_block)
    entry.position_before(entry.block.terminator)
    return entry.alloca(kind)


def call(name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    """Call a function of LLVM or of this process."""
    builder = BUILDER.get()
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, arguments)


def _operator(integer: str, real: str = "", reflected: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Operand) -> "Value":
        emit = getattr(BUILDER.get(), real if self.is_real else integer)
        return lanewise(emit, other, self) if reflected else lanewise(emit, self, other)

    return apply


def _comparison(symbol: str) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Operand) -> "Value":
        builder = BUILDER.get()
        emit = builder.fcmp_ordered if self.is_real else builder.icmp_signed
        return lanewise(lambda a, b: emit(symbol, a, b), self, other)

    return apply


class Value:
    """A scalar, or a run of lanes held in one or more vectors. Comparisons with NaN are false."""

    def __init__(self, *parts: ir.Value) -> None:
        self._parts = parts

    @property
    def parts(self) -> Sequence[ir.Value]:
        return self._parts

    @property
    def type(self) -> ir.Type:
        return self._parts[0].type

    @property
    def kind(self) -> ir.Type:
        """The type of one lane."""
        return getattr(self.type, "element", self.type)

    @property
    def is_real(self) -> bool:
        return not isinstance(self.kind, ir.IntType)

    __add__, __radd__ = _operator("add", "fadd"), _operator("add", "fadd", True)
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", True)
    __mul__, __rmul__ = _operator("mul", "fmul"), _operator("mul", "fmul", True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", True)
    __floordiv__, __rfloordiv__ = _operator("udiv"), _operator("udiv", reflected=True)
    __mod__ = _operator("urem")
    __lshift__, __rshift__ = _operator("shl"), _operator("ashr")
    __and__, __or__ = _operator("and_"), _operator("or_")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals = _comparison("==")

    def __neg__(self) -> "Value":
        return lanewise(BUILDER.get().fneg, self)

    def __bool__(self) -> bool:
        raise TypeError("This value is not known at compile time: use `when` or `where`.")

    def __getitem__(self, lane: int) -> "Value":
        part, lane = divmod(lane, self.type.count)
        return Value(BUILDER.get().extract_element(self.parts[part], INT32(lane)))

    def with_lane(self, lane: int, value: Operand) -> "Value":
        """Return a single vector with one lane replaced."""
        scalar = value.parts[0] if isinstance(value, Value) else self.kind(value)
        return Value(BUILDER.get().insert_element(self.parts[0], scalar, INT32(lane)))

    def split(self) -> list["Value"]:
        """Return each vector as a value of its own."""
        return [Value(part) for part in self.parts]

    def astype(self, kind: ir.Type) -> "Value":
        """Convert each lane. Narrow integers count as unsigned when they widen."""
        if kind == self.kind:
            return self
        wider = bits_of(kind) > bits_of(self.kind)
        if self.is_real:
            return self._cast("fpext" if wider else "fptrunc", kind)
        if isinstance(kind, ir.IntType):
            return self._cast("zext" if wider else "trunc", kind)
        return self._cast("sitofp", kind)

    def view(self, kind: ir.Type) -> "Value":
        """Reinterpret the bits of each lane."""
        return self._cast("bitcast", kind)

    def _cast(self, instruction: str, kind: ir.Type) -> "Value":
        if isinstance(self.type, ir.VectorType):
            kind = ir.VectorType(kind, self.type.count)
        return lanewise(lambda part: getattr(BUILDER.get(), instruction)(part, kind), self)


class Variable(Value):
    """A value that can change inside `loop` and `when`. It lives in registers if there is room."""

    def __init__(self, initial: Operand) -> None:
        parts = (initial if isinstance(initial, Value) else Value(INT64(initial))).parts
        super().__init__(*parts)
        self._cells = [stack_cell(part.type) for part in parts]
        self.set(Value(*parts))

    @property
    def parts(self) -> Sequence[ir.Value]:
        return [BUILDER.get().load(cell) for cell in self._cells]

    def set(self, value: Operand) -> None:
        for part, cell in zip(_spread(value, self), self._cells, strict=True):
            BUILDER.get().store(part, cell)

    def add(self, value: Operand, factor: Operand = None) -> None:
        """Add `value`, or its product with `factor` in one fused operation."""
        self.set(self + value if factor is None else fma(value, factor, self))


class Pointer:
    """An address in an array. Offsets count elements, and nothing checks bounds."""

    def __init__(self, address: ir.Value, kind: ir.Type) -> None:
        self.address, self.kind = BUILDER.get().bitcast(address, kind.as_pointer()), kind

    def __add__(self, offset: Operand) -> "Pointer":
        if isinstance(offset, int) and not offset:
            return self
        index = offset.astype(INT64).parts[0] if isinstance(offset, Value) else INT64(offset)
        return Pointer(BUILDER.get().gep(self.address, [index]), self.kind)

    def __getitem__(self, offset: Operand) -> Value:
        return Value(BUILDER.get().load((self + offset).address, align=1))

    def __setitem__(self, offset: Operand, value: Operand) -> None:
        """Store a scalar, or all the lanes of a vector from `offset` on."""
        value = value.astype(self.kind) if isinstance(value, Value) else Value(self.kind(value))
        target = Pointer((self + offset).address, value.type)
        for index, part in enumerate(value.parts):
            BUILDER.get().store(part, (target + index).address, align=1)

    def load(self, offset: Operand, lanes: int, parts: int = 1) -> Value:
        """Read `parts` vectors of `lanes` elements each."""
        vectors = Pointer((self + offset).address, ir.VectorType(self.kind, lanes))
        return Value(*(vectors[index].parts[0] for index in range(parts)))

    def add(self, offset: Operand, value: Value) -> None:
        """Add a scalar or vectors to what is stored, in the precision of the array."""
        target, lanes = self + offset, getattr(value.type, "count", None)
        stored = target.load(0, lanes, len(value._parts)) if lanes else target[0]
        target[0] = stored + value.astype(self.kind)

    def unless(self, condition: Value, other: "Pointer") -> "Pointer":
        """Return `other` if the scalar `condition` holds, and this pointer if not."""
        chosen = BUILDER.get().select(condition.parts[0], other.address, self.address)
        return Pointer(chosen, self.kind)

    def clear(self, count: Operand) -> None:
        self._fill("llvm.memset.p0.i64", BYTE(0), count)

    def copy_from(self, source: "Pointer", count: Operand) -> None:
        self._fill("llvm.memcpy.p0.p0.i64", Pointer(source.address, BYTE).address, count)

    def _fill(self, function: str, source: ir.Value, count: Operand) -> None:
        size = Variable(count * (bits_of(self.kind) // 8)).astype(INT64).parts[0]
        target, volatile = Pointer(self.address, BYTE).address, ir.IntType(1)(0)
        call(function, ir.VoidType(), target, source, size, volatile)


def _spread(operand: Operand, like: Value) -> Sequence[ir.Value]:
    """Return the parts of `operand`, repeated if need be to fill the lanes of `like`."""
    count, lanes = len(like._parts), getattr(like.type, "count", None)
    if not isinstance(operand, Value):
        number = like.kind(float(operand) if like.is_real else operand)
        return [like.type([number] * lanes) if lanes else number] * count
    if not lanes or isinstance(operand.type, ir.VectorType):
        return operand.parts
    builder, blank = BUILDER.get(), ir.VectorType(operand.type, lanes)(ir.Undefined)
    first = builder.insert_element(blank, operand.parts[0], INT32(0))
    return [builder.shuffle_vector(first, blank, ir.VectorType(INT32, lanes)(None))] * count


def _widest(operands: Sequence[Operand]) -> Value:
    values = [operand for operand in operands if isinstance(operand, Value)]
    return max(values, key=lambda value: isinstance(value.type, ir.VectorType))


def lanewise(emit: Callable[..., ir.Value], *operands: Operand) -> Value:
    """Emit an instruction for each part, with scalars and numbers repeated in every lane."""
    like = _widest(operands)
    columns = zip(*(_spread(operand, like) for operand in operands), strict=True)
    return Value(*(emit(*column) for column in columns))


def filled(kind: ir.Type, value: Operand, lanes: int, parts: int = 1) -> Value:
    """Return `parts` vectors with `value` in every lane."""
    return Value(*_spread(value, Value(*[ir.VectorType(kind, lanes)(None)] * parts)))


def _llvm_function(name: str, *operands: Operand) -> Value:
    def emit(*parts: ir.Value) -> ir.Value:
        value = Value(parts[0])
        vector = f"v{value.type.count}" if isinstance(value.type, ir.VectorType) else ""
        full_name = f"llvm.{name}.{vector}{'f' if value.is_real else 'i'}{bits_of(value.kind)}"
        return call(full_name, value.type, *parts)

    return lanewise(emit, *operands)


def fma(a: Operand, b: Operand, c: Operand) -> Value:
    """Return a * b + c, fused where the processor can."""
    return _llvm_function("fmuladd", a, b, c)


def sqrt(value: Value) -> Value:
    return _llvm_function("sqrt", value)


def count_bits(value: Value) -> Value:
    return _llvm_function("ctpop", value)


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    like = _widest([chosen, otherwise])
    if isinstance(condition.type, ir.VectorType):
        like = filled(like.kind, 0, condition.type.count, len(condition._parts))
    columns = zip(condition.parts, _spread(chosen, like), _spread(otherwise, like), strict=True)
    return Value(*(BUILDER.get().select(*column) for column in columns))


def minimum(a: Value, b: Operand) -> Value:
    """Return the smaller in each lane, and `b` where `a` is NaN."""
    return where(a < b, a, b)


def maximum(a: Value, b: Operand) -> Value:
    """Return the larger in each lane, and `b` where `a` is NaN."""
    return where(a > b, a, b)


def shuffle(a: Value, b: Value, lanes: Sequence[int]) -> Value:
    """Pick `lanes` from the single vectors `a` and `b`, laid end to end."""
    picks = ir.VectorType(INT32, len(lanes))([INT32(lane) for lane in lanes])
    return Value(BUILDER.get().shuffle_vector(*a.parts, *b.parts, picks))


def prefetch(source: Pointer) -> None:
    """Ask for a cache line that will soon be read. The address need not be valid."""
    address = Pointer(source.address, BYTE).address
    call("llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(3), INT32(1))


def opaque(value: ir.Value) -> ir.Value:
    """Return an integer or address whose origin LLVM cannot see. It costs no instruction.

    In each loop that uses a long sum, LLVM tries its terms in every grouping. For addresses in
    scratch, that search would be over half the time of compiling.
    """
    signature = ir.FunctionType(value.type, [value.type])
    return BUILDER.get().asm(signature, "", "=r,0", [value], side_effect=False)


def barrier() -> None:
    """Keep loads and stores on their side of this point. It costs no instruction.

    LLVM hoists every load it can out of a loop, even when the values then spill to the stack.
    """
    BUILDER.get().fence("seq_cst", "singlethread")


def when(condition: Value) -> AbstractContextManager[None]:
    """Run the body of a ``with`` statement only if the scalar `condition` holds."""
    return BUILDER.get().if_then(condition.parts[0])


def loop(
    start: Operand, stop: Operand, step: Operand = 1, *, unroll: bool = True
) -> Iterator[Operand]:
    """Count like `range` at run time, or `unroll` if all the bounds are known at compile time."""
    if unroll and not any(isinstance(bound, Value) for bound in (start, stop, step)):
        yield from range(start, stop, step)
        return
    counter = Variable(start)
    for _ in loop_while(lambda: counter < stop):
        yield Value(*counter.parts)
        counter.add(step)


def loop_while(condition: Callable[[], Value]) -> Iterator[None]:
    """Repeat the body of a ``for`` statement at run time, as long as `condition` holds."""
    builder = BUILDER.get()
    body, after = builder.append_basic_block("body"), builder.append_basic_block("after")
    builder.cbranch(condition().parts[0], body, after)
    builder.position_at_end(body)
    yield
    repeat = builder.cbranch(condition().parts[0], body, after)
    repeat.set_metadata("llvm.loop", _as_written(builder.module))
    builder.position_at_end(after)


def _as_written(module: ir.Module) -> ir.MDValue:
    """Tell LLVM not to unroll or vectorise a loop, which would only lengthen compilation."""
    hints = [
        module.add_metadata(["llvm.loop.unroll.disable"]),
        module.add_metadata(["llvm.loop.isvectorized", INT32(1)]),
    ]
    node = ir.MDValue(module, hints, name=str(len(module.metadata)))
    node.operands = (node, *hints)  # LLVM knows a loop's hints by this reference to themselves
    return node


def blocks(start: Operand, stop: Operand, sizes: Sequence[int]) -> Iterator[tuple[Operand, int]]:
    """Cover a range with (start, size) blocks, taking as many of each size in turn as fit."""
    for size in sizes:
        end = stop - (stop - start) % size
        for first in loop(start, end, size):
            yield first, size
        start = end
