"""Writing vector instructions as LLVM, sized for the host, and calling them from kernels.

Operands are raw addresses. `like` is any array of the working precision and only selects the type.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...processor import HOST_VECTORS, ON_X86, VECTORS
from ...shapes import CACHE_LINE

I32, I64 = ir.IntType(32), ir.IntType(64)
INTEGER, REAL = types.int64, types.float64


class Emitter:
    """Loads, stores and arithmetic on vectors of one precision."""

    def __init__(self, builder: Any, bits: int, lanes: int | None = None) -> None:
        self.builder, self.bits, self.size = builder, bits, bits // 8
        self.scalar = ir.FloatType() if bits == 32 else ir.DoubleType()
        self.lanes = lanes or VECTORS.bits // bits
        self.vector = ir.VectorType(self.scalar, self.lanes)
        self.zero = ir.Constant(self.vector, None)

    def at_most(self, count: int) -> "Emitter":
        """With vectors no longer than `count` elements."""
        return Emitter(self.builder, self.bits, min(self.lanes, count))

    def offsets(self, count: int) -> range:
        """Where the vectors start that cover exactly `count` elements."""
        assert count % self.lanes == 0, "the last vector would reach past the end"
        return range(0, count, self.lanes)

    def _pointer(self, address: Any, offset: int, kind: Any) -> Any:
        start = self.builder.inttoptr(address, self.scalar.as_pointer())
        return self.builder.bitcast(self.builder.gep(start, [I64(offset)]), kind.as_pointer())

    def load(self, address: Any, offset: int = 0) -> Any:
        return self.builder.load(self._pointer(address, offset, self.vector), align=self.size)

    def store(self, value: Any, address: Any, offset: int = 0) -> None:
        self.builder.store(value, self._pointer(address, offset, self.vector), align=self.size)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(I32, len(picks)), picks)
        return self.builder.shuffle_vector(first, second, mask)

    def spread(self, value: Any) -> Any:
        if value.type != self.scalar:
            value = self.builder.fptrunc(value, self.scalar)
        single = self.builder.insert_element(self.zero, value, I32(0))
        return self.shuffle(single, single, [0] * self.lanes)

    def broadcast(self, address: Any, offset: int) -> Any:
        return self.spread(self.builder.load(self._pointer(address, offset, self.scalar)))

    def fma(self, a: Any, b: Any, c: Any) -> Any:
        name = f"llvm.fmuladd.v{self.lanes}f{self.bits}"
        return call(self.builder, name, self.vector, a, b, c)

    def total(self, vector: Any) -> Any:
        """The sum of the lanes, as float64."""
        lanes = self.lanes
        while lanes > 1:
            lanes //= 2
            halves = (list(range(start, start + lanes)) for start in (0, lanes))
            vector = self.builder.fadd(*(self.shuffle(vector, vector, half) for half in halves))
        return self.builder.fpext(self.builder.extract_element(vector, I32(0)), ir.DoubleType())

    def variables(self, count: int) -> list[Any]:
        """Zeroed accumulators, which LLVM keeps in registers."""
        return [cgutils.alloca_once_value(self.builder, self.zero) for _ in range(count)]

    def add_product(self, variable: Any, a: Any, b: Any) -> None:
        self.builder.store(self.fma(a, b, self.builder.load(variable)), variable)

    def settle(self, variables: list[Any]) -> None:
        """Finish the sums before anything more is loaded. LLVM would load until registers spill."""
        in_one_register = self.lanes * self.bits <= HOST_VECTORS.bits
        for variable in variables if ON_X86 and in_one_register else ():
            operands = [self.builder.load(variable)]
            kind = ir.FunctionType(operands[0].type, [operands[0].type])
            same = self.builder.asm(kind, "", "=v,0,~{memory}", operands, side_effect=True)
            self.builder.store(same, variable)

    def advance(self, address: Any, elements: Any) -> Any:
        return self.builder.add(address, self.builder.mul(elements, I64(self.size)))


def call(builder: Any, name: str, returns: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(returns, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def word(builder: Any, address: Any, index: Any, kind: Any = I64) -> Any:
    return builder.load(builder.gep(builder.inttoptr(address, kind.as_pointer()), [index]))


def prefetch(builder: Any, address: Any, size: int) -> None:
    for line in range(0, size, CACHE_LINE):
        pointer = builder.inttoptr(builder.add(address, I64(line)), ir.IntType(8).as_pointer())
        call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))


def instruction(returns: Any, *takes: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(emitter, *arguments)` callable from kernels as `emit(like, (arguments))`."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typed(typing_context: Any, like: Any, arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                given = zip(cgutils.unpack_tuple(builder, values[1]), arguments, takes, strict=True)
                cast = [context.cast(builder, *each) for each in given]
                result = emit(Emitter(builder, like.dtype.bitwidth), *cast)
                return context.get_dummy_value() if returns is types.void else result

            return returns(like, arguments), generate

        typed.__name__ = emit.__name__
        return intrinsic(typed)

    return decorate
