"""Writing a kernel: Python operators that emit LLVM instructions.

Every kernel is `void kernel(table, operands)`. Both point to 64-bit integers: `operands` to the
addresses of its tensors, and `table` to its sizes and its offsets in bytes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from spinqsd_tn.kernels.views import Kind

I64, I32, POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()
SIGNATURE = ir.FunctionType(ir.VoidType(), [I64, I64])
CACHE_LINE = 64  # bytes
_FUSE = ("contract",)  # a product and a sum may become one instruction; nothing is reordered


@dataclass(eq=False)
class Int:
    """An integer or an address."""

    code: "Code"
    value: Any

    def __add__(self, other: "Int | int") -> "Int":
        return self if other == 0 else self._apply("add", other)

    def __sub__(self, other: "Int | int") -> "Int":
        return self._apply("sub", other)

    def __mul__(self, other: "Int | int") -> "Int":
        return self._apply("mul", other)

    __rmul__ = __mul__

    def __floordiv__(self, other: "Int | int") -> "Int":
        return self._apply("udiv", other)

    def __mod__(self, other: "Int | int") -> "Int":
        return self._apply("urem", other)

    def __lt__(self, other: "Int | int") -> Any:
        return self.code.builder.icmp_signed("<", self.value, self.code.integer(other).value)

    def __getitem__(self, index: "Int | int") -> "Int":
        """An entry of the integers at this address."""
        builder = self.code.builder
        return Int(self.code, builder.load((self + index * 8).pointer, typ=I64))

    def __setitem__(self, index: "Int | int", entry: "Int | int") -> None:
        self.code.builder.store(self.code.integer(entry).value, (self + index * 8).pointer)

    @property
    def pointer(self) -> Any:
        return self.code.builder.inttoptr(self.value, POINTER)

    def where(self, condition: Any, otherwise: "Int | int") -> "Int":
        other = self.code.integer(otherwise).value
        return Int(self.code, self.code.builder.select(condition, self.value, other))

    def at_most(self, other: "Int | int") -> "Int":
        return self.where(self < other, other)

    def _apply(self, name: str, other: "Int | int") -> "Int":
        operation = getattr(self.code.builder, name)
        return Int(self.code, operation(self.value, self.code.integer(other).value))


@dataclass(eq=False)
class Real:
    """A vector of real numbers."""

    code: "Code"
    value: Any

    @property
    def width(self) -> int:
        return self.value.type.count

    def __add__(self, other: "Real | float") -> "Real":
        return self._apply("fadd", other)

    def __sub__(self, other: "Real | float") -> "Real":
        return self._apply("fsub", other)

    def __mul__(self, other: "Real | float") -> "Real":
        return self._apply("fmul", other)

    def __truediv__(self, other: "Real | float") -> "Real":
        return self._apply("fdiv", other)

    def __neg__(self) -> "Real":
        return Real(self.code, self.code.builder.fneg(self.value))

    def compare(self, relation: str, other: "Real | float") -> Any:
        """A mask for `where`, which is false where either side is NaN."""
        return self.code.builder.fcmp_ordered(relation, self.value, self.like(other).value)

    def where(self, mask: Any, otherwise: "Real | float") -> "Real":
        other = self.like(otherwise).value
        return Real(self.code, self.code.builder.select(mask, self.value, other))

    def like(self, other: "Real | float") -> "Real":
        return other if isinstance(other, Real) else self.code.constant([other] * self.width)

    def intrinsic(self, name: str) -> "Real":
        """LLVM's function of this name, such as sqrt."""
        full = f"llvm.{name}.v{self.width}f{8 * self.code.itemsize}"
        return Real(self.code, self.code.call(full, self.value.type, self.value))

    def shuffled(self, order: Sequence[int], second: "Real | None" = None) -> "Real":
        """Entries by their positions in this vector, followed by `second`."""
        mask = ir.Constant(ir.VectorType(I32, len(order)), list(order))
        other = (second or self).value
        return Real(self.code, self.code.builder.shuffle_vector(self.value, other, mask))

    def total(self) -> "Real":
        """The sum of the entries, as a vector of one."""
        if (half := self.width // 2) == 0:
            return self
        return (self.shuffled(range(half)) + self.shuffled(range(half, 2 * half))).total()

    def spread(self, width: int) -> "Real":
        return self if width == self.width else self.shuffled([0] * width)

    def times_i(self) -> "Real":
        """For real and imaginary parts that alternate."""
        order = [k + 1 + self.width if k % 2 == 0 else k - 1 for k in range(self.width)]
        return self.shuffled(order, -self)

    def pinned(self) -> "Real":
        """The same, but computed before any later load. For a vector register of x86."""
        kind = ir.FunctionType(self.value.type, [self.value.type])
        return Real(self.code, self.code.builder.asm(kind, "", "=v,0", [self.value], True))

    def store(self, address: Int) -> None:
        self.code.builder.store(self.value, address.pointer, align=self.code.itemsize)

    def _apply(self, name: str, other: "Real | float") -> "Real":
        operation = getattr(self.code.builder, name)
        return Real(self.code, operation(self.value, self.like(other).value, flags=_FUSE))


@dataclass(eq=False)
class Number:
    """A vector of complex numbers, or without `imag` of real ones."""

    real: Real
    imag: Real | None = None

    @property
    def parts(self) -> list[Real]:
        return [self.real] if self.imag is None else [self.real, self.imag]

    def __add__(self, other: "Number") -> "Number":
        both = self.imag and other.imag and self.imag + other.imag
        return Number(self.real + other.real, both or self.imag or other.imag)

    def __neg__(self) -> "Number":
        return Number(*(-part for part in self.parts))

    def __sub__(self, other: "Number") -> "Number":
        return self + -other

    def __mul__(self, other: "Number") -> "Number":
        if self.imag is None:
            return Number(*(self.real * part for part in other.parts))
        if other.imag is None:
            return other * self
        real = self.real * other.real - self.imag * other.imag
        return Number(real, self.real * other.imag + self.imag * other.real)

    def __truediv__(self, other: "Number") -> "Number":
        if other.imag is None:
            return self * Number(other.real.like(1) / other.real)
        return self * other.conj() / Number(other.square())

    def plus_product(self, first: "Number", second: "Number") -> "Number":
        """self + first × second, in an order that takes fused instructions alone."""
        real, imag = self.real + first.real * second.real, self.imag
        if imag and second.imag:
            imag = imag + first.real * second.imag
        if first.imag and second.imag:
            real = real - first.imag * second.imag
        if imag and first.imag:
            imag = imag + first.imag * second.real
        return Number(real, imag)

    def conj(self) -> "Number":
        return Number(self.real, self.imag and -self.imag)

    def square(self) -> Real:
        """|z|²."""
        real = self.real * self.real
        return real if self.imag is None else real + self.imag * self.imag

    def store(self, address: Int) -> None:
        for k, part in enumerate(self.parts):
            part.store(address + k * part.width * address.code.itemsize)


class Code:
    """One kernel as it is written. `itemsize` is the size of a real number."""

    def __init__(self, name: str, itemsize: int) -> None:
        self.module, self.itemsize = ir.Module(name), itemsize
        self.scalar = ir.DoubleType() if itemsize == 8 else ir.FloatType()
        function = ir.Function(self.module, SIGNATURE, name)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.table, self.operands = (Int(self, argument) for argument in function.args)

    def integer(self, value: Int | int) -> Int:
        return value if isinstance(value, Int) else Int(self, I64(value))

    def constant(self, values: Sequence[float]) -> Real:
        kind = ir.VectorType(self.scalar, len(values))
        return Real(self, ir.Constant(kind, [float(value) for value in values]))

    def real(self, integer: Int, width: int) -> Real:
        """In every lane."""
        value = self.builder.sitofp(integer.value, self.scalar)
        return Real(self, self.builder.bitcast(value, ir.VectorType(self.scalar, 1))).spread(width)

    def any(self, mask: Any) -> Any:
        """The condition that a mask holds in some lane."""
        bits = ir.IntType(mask.type.count)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(mask, bits), bits(0))

    def zeros(self, width: int, count: int) -> list[Real]:
        return [self.constant([0] * width)] * count

    def load(self, address: Int, width: int) -> Real:
        kind = ir.VectorType(self.scalar, width)
        return Real(self, self.builder.load(address.pointer, typ=kind, align=self.itemsize))

    def number(self, address: Int, kind: Kind, width: int) -> Number:
        """An entry for `width` trajectories. One that they share is broadcast."""
        offsets = range(0, (1 + kind.is_complex) * kind.width, kind.width)
        parts = (self.load(address + k * self.itemsize, kind.width).spread(width) for k in offsets)
        return Number(*parts).conj() if kind.conjugated else Number(*parts)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        """One of LLVM's intrinsic functions."""
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, [x.type for x in arguments]), name)
        return self.builder.call(self.module.globals[name], arguments)

    def prefetch(self, address: Int, size: int) -> None:
        """Have these bytes brought to the cache. The address need not be valid."""
        for offset in range(0, size, CACHE_LINE):
            hints = I32(0), I32(2), I32(1)  # for reading, to the second cache, of data
            self.call("llvm.prefetch.p0", ir.VoidType(), (address + offset).pointer, *hints)

    def call_kernel(self, kernel: Int, table: Int, operands: Int) -> None:
        function = self.builder.inttoptr(kernel.value, SIGNATURE.as_pointer())
        self.builder.call(function, [table.value, operands.value])

    def range(
        self, start: Int | int, stop: Int | int, step: Int | int = 1, carry: Sequence[Any] = ()
    ) -> Iterator[Int]:
        """A loop, whose body is written once: `for i in code.range(0, n)`.

        `carry` is a list of `Int` and `Real`. What the body puts there is what the next pass,
        and the code after the loop, find there.
        """
        builder, before = self.builder, self.builder.block
        first = [self.integer(start), *carry]
        body, after = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(first[0] < stop, body, after)

        def merge() -> list[Any]:
            """The counter and the carried values, where two paths of control meet."""
            merged = [type(x)(self, builder.phi(x.value.type)) for x in first]
            for phi, x in zip(merged, first, strict=True):
                phi.value.add_incoming(x.value, before)
            if isinstance(carry, list):
                carry[:] = merged[1:]
            return merged

        builder.position_at_end(body)
        inside = merge()
        yield inside[0]
        last, end = [inside[0] + step, *carry], builder.block
        builder.cbranch(last[0] < stop, body, after)
        builder.position_at_end(after)
        for phi, x in zip(inside + merge(), 2 * last, strict=True):
            phi.value.add_incoming(x.value, end)

    def when(self, condition: Any) -> Any:
        """A context whose code runs if the condition holds."""
        return self.builder.if_then(condition)
