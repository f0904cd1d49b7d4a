"""Vector instructions on blocks, tiles and sparse rows.

The lowest bit of a block's address says that the block is to be read transposed.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...processor import ON_X86, VECTORS
from ...shapes import BLOCK, BUNDLE, HALF_BUNDLE, PANEL, TILE
from .emitter import I32, I64, INTEGER, REAL, Emitter, call, instruction, prefetch, word

# A block is requested this many products before its turn, which covers the latency of memory.
PREFETCH_DISTANCE = 10
# So many products are summed at once. Their operands stay in the level 1 cache for all patches.
PRODUCTS_AT_ONCE = 8
# The same for the entries of a sparse row.
_ENTRIES_AHEAD = 256


def _element_at(typing_context: Any, like: Any, address: Any, index: Any) -> Any:
    """One element of the array that starts at `address` and has the type of `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return word(builder, values[1], values[2], context.get_data_type(like.dtype))

    return like.dtype(like, INTEGER, INTEGER), generate


element_at: Any = intrinsic(_element_at)


@instruction(types.void, INTEGER, REAL, INTEGER, INTEGER)
def add_block_products(e: Emitter, tile: Any, alpha: Any, tasks: Any, count: Any) -> None:
    """tile += alpha * sum(block @ source) over `count` pairs of addresses (block, source tile).

    The sum is taken in patches of the tile that fill half of the registers.
    """
    b = e.builder
    across = 2
    rows, columns = VECTORS.registers // 2 // across, across * e.lanes
    patches = TILE // (rows * columns)
    with cgutils.for_range(b, I64(patches)) as patch:
        top = b.mul(b.urem(patch.index, I64(BLOCK // rows)), I64(rows))
        left = b.mul(b.udiv(patch.index, I64(BLOCK // rows)), I64(columns))
        sums = e.variables(rows * across)
        corner = e.advance(tile, b.add(b.mul(top, I64(PANEL)), left))
        for r in range(rows):
            prefetch(b, e.advance(corner, I64(r * PANEL)), columns * e.size)
        with cgutils.for_range(b, count) as task:
            at = b.shl(task.index, I64(1))
            flagged = word(b, tasks, at)
            source = e.advance(word(b, tasks, b.add(at, I64(1))), left)
            # The patches share the requests for later blocks, so that memory is read evenly.
            turn = b.add(b.mul(patch.index, count), task.index)
            later = b.add(b.udiv(turn, I64(patches)), I64(PREFETCH_DISTANCE))
            part = b.mul(b.urem(turn, I64(patches)), I64(BLOCK * BLOCK // patches))
            ahead = e.advance(word(b, tasks, b.shl(later, I64(1))), part)
            prefetch(b, ahead, BLOCK * BLOCK * e.size // patches)
            # Strides, and not a branch, which would be mispredicted for half of the blocks.
            flag = b.mul(b.and_(flagged, I64(1)), I64(BLOCK - 1))
            down, along = b.sub(I64(BLOCK), flag), b.add(I64(1), flag)
            block = e.advance(b.and_(flagged, I64(-2)), b.mul(top, down))
            for k in range(BLOCK):
                x = [e.load(source, k * PANEL + v * e.lanes) for v in range(across)]
                column = e.advance(block, b.mul(along, I64(k)))
                for r in range(rows):
                    a = e.broadcast(e.advance(column, b.mul(down, I64(r))), 0)
                    for v in range(across):
                        e.add_product(sums[r * across + v], a, x[v])
                e.settle(sums)
        factor = e.spread(alpha)
        for number, variable in enumerate(sums):
            offset = number // across * PANEL + number % across * e.lanes
            e.store(e.fma(factor, b.load(variable), e.load(corner, offset)), corner, offset)


def _narrow(e: Emitter, target: Any, source: Any, count: int) -> None:
    wide = Emitter(e.builder, 64)
    narrow = Emitter(e.builder, 32, wide.lanes)
    for at in wide.offsets(count):
        narrow.store(e.builder.fptrunc(wide.load(source, at), narrow.vector), target, at)


@instruction(types.void, INTEGER, INTEGER, INTEGER)
def narrow_block(e: Emitter, target: Any, block: Any, later: Any) -> None:
    """target = block, from float64 to float32. Requests the second half of a `later` one."""
    half = BLOCK * BLOCK * 4
    prefetch(e.builder, e.builder.add(later, I64(half)), half)
    _narrow(e, target, block, BLOCK * BLOCK)


@instruction(types.void, INTEGER, INTEGER)
def narrow_tile(e: Emitter, target: Any, tile: Any) -> None:
    """target = tile, from float64 to float32"""
    _narrow(e, target, tile, TILE)


@instruction(types.void, INTEGER)
def clear_tile(e: Emitter, tile: Any) -> None:
    """tile = 0"""
    for offset in e.offsets(TILE):
        e.store(e.zero, tile, offset)


@instruction(types.void, INTEGER, REAL, REAL, INTEGER)
def mix_tiles(e: Emitter, tile: Any, keep: Any, take: Any, other: Any) -> None:
    """tile = keep * tile + take * other"""
    keep, take = e.spread(keep), e.spread(take)
    for at in e.offsets(TILE):
        e.store(e.fma(keep, e.load(tile, at), e.builder.fmul(take, e.load(other, at))), tile, at)


@instruction(types.void, INTEGER, INTEGER)
def mask_tile(e: Emitter, tile: Any, mask: Any) -> None:
    """tile[mask == 0] = 0"""
    for at in e.offsets(TILE):
        inside = e.builder.fcmp_ordered("!=", e.load(mask, at), e.zero)
        e.store(e.builder.select(inside, e.load(tile, at), e.zero), tile, at)


def _dot(e: Emitter, first: Any, second: Any, offsets: range) -> Any:
    sums = [e.zero] * 4  # Independent sums hide the latency of the FMA.
    for number, at in enumerate(offsets):
        sums[number % 4] = e.fma(e.load(first, at), e.load(second, at), sums[number % 4])
    add = e.builder.fadd
    return e.total(add(add(sums[0], sums[1]), add(sums[2], sums[3])))


@instruction(REAL, INTEGER, INTEGER)
def dot_tiles(e: Emitter, first: Any, second: Any) -> Any:
    """sum(first * second)"""
    return _dot(e, first, second, e.offsets(TILE))


@instruction(REAL, INTEGER, INTEGER)
def squared_distance(e: Emitter, first: Any, second: Any) -> Any:
    """sum((first - second) ** 2), over a bundle"""
    total = e.zero
    for at in e.offsets(BUNDLE):
        difference = e.builder.fsub(e.load(first, at), e.load(second, at))
        total = e.fma(difference, difference, total)
    return e.total(total)


@instruction(REAL, INTEGER)
def square_of_block(e: Emitter, corner: Any) -> Any:
    """The sum of the squares of the block of a tile that starts at `corner`."""
    return _dot(Emitter(e.builder, e.bits, BLOCK), corner, corner, range(0, TILE, PANEL))


@instruction(types.void, INTEGER, INTEGER)
def extract_block(e: Emitter, block: Any, corner: Any) -> None:
    """block = the block of a tile that starts at `corner`"""
    e = Emitter(e.builder, e.bits, BLOCK)
    for r in range(BLOCK):
        e.store(e.load(corner, r * PANEL), block, r * BLOCK)


def _rows_of_block(e: Emitter, flagged: Any) -> list[Any]:
    b = e.builder
    rows = [e.load(b.and_(flagged, I64(-2)), r * BLOCK) for r in range(BLOCK)]
    columns = rows
    low, high = [0, 8, 1, 9, 2, 10, 3, 11], [4, 12, 5, 13, 6, 14, 7, 15]
    for _ in range(3):  # Three perfect shuffles transpose 8 x 8.
        pairs = zip(columns[:4], columns[4:], strict=True)
        columns = [e.shuffle(*pair, half) for pair in pairs for half in (low, high)]
    transposed = b.trunc(flagged, ir.IntType(1))
    return [b.select(transposed, *pair) for pair in zip(columns, rows, strict=True)]


@instruction(types.void, INTEGER, REAL, INTEGER)
def add_block(e: Emitter, corner: Any, factor: Any, flagged: Any) -> None:
    """The block of a tile that starts at `corner` += factor * block"""
    e = Emitter(e.builder, e.bits, BLOCK)
    factor = e.spread(factor)
    for r, row in enumerate(_rows_of_block(e, flagged)):
        e.store(e.fma(factor, row, e.load(corner, r * PANEL)), corner, r * PANEL)


@instruction(types.void, INTEGER, INTEGER)
def copy_block(e: Emitter, target: Any, flagged: Any) -> None:
    """target = block"""
    e = Emitter(e.builder, e.bits, BLOCK)
    for r, row in enumerate(_rows_of_block(e, flagged)):
        e.store(row, target, r * BLOCK)


@instruction(types.void, INTEGER)
def prefetch_block(e: Emitter, block: Any) -> None:
    """Start to bring a block into the cache."""
    prefetch(e.builder, block, BLOCK * BLOCK * e.size)


@instruction(types.void, INTEGER)
def prefetch_entries(e: Emitter, first: Any) -> None:
    """Start to bring the first 32 elements of a list into the cache."""
    prefetch(e.builder, first, 32 * e.size)


def _add_sparse_row(e: Emitter, lanes: int, *arguments: Any) -> None:
    """out = keep * out + beta * own + gamma * other + alpha * sum(values[k] * vectors[indices[k]])

    It is `lanes` wide. From the index `split` on, `halo` takes the place of `vectors`. With
    `keep` = 0, `out` may hold anything.
    """
    out, keep, own, beta, other, gamma, alpha = arguments[:7]
    values, indices, count, vectors, width, split, halo = arguments[7:]
    b, e = e.builder, e.at_most(lanes)
    offsets = e.offsets(lanes)
    unroll = max(1, 8 // len(offsets))  # Independent sums hide the latency of the FMA.
    sums = [e.variables(len(offsets)) for _ in range(unroll)]

    def add_term(k: Any, into: list[Any]) -> None:
        value = e.broadcast(e.advance(values, k), 0)
        index = b.zext(word(b, indices, k, I32), I64)
        origin = b.select(b.icmp_unsigned("<", index, split), vectors, halo)
        row = e.advance(origin, b.mul(index, width))
        for variable, offset in zip(into, offsets, strict=True):
            e.add_product(variable, value, e.load(row, offset))

    rounds = b.udiv(count, I64(unroll))
    with cgutils.for_range(b, rounds) as loop:
        first = b.mul(loop.index, I64(unroll))
        ahead = b.add(first, I64(_ENTRIES_AHEAD))
        prefetch(b, e.advance(values, ahead), 1)
        prefetch(b, b.add(indices, b.mul(ahead, I64(4))), 1)
        for number, into in enumerate(sums):
            add_term(b.add(first, I64(number)), into)
    with cgutils.for_range(b, count, start=b.mul(rounds, I64(unroll))) as loop:
        add_term(loop.index, sums[0])
    is_kept = b.fcmp_unordered("!=", keep, keep.type(0))
    for number, offset in enumerate(offsets):
        result = b.select(is_kept, b.fmul(e.spread(keep), e.load(out, offset)), e.zero)
        result = e.fma(e.spread(beta), e.load(own, offset), result)
        result = e.fma(e.spread(gamma), e.load(other, offset), result)
        for partial in sums:
            result = e.fma(e.spread(alpha), b.load(partial[number]), result)
        e.store(result, out, offset)


_ROW_ARGUMENTS = (*[INTEGER, REAL] * 3, REAL, *[INTEGER] * 7)


@instruction(types.void, *_ROW_ARGUMENTS)
def add_row_to_bundle(e: Emitter, *arguments: Any) -> None:
    _add_sparse_row(e, BUNDLE, *arguments)


@instruction(types.void, *_ROW_ARGUMENTS)
def add_row_to_half_bundle(e: Emitter, *arguments: Any) -> None:
    _add_sparse_row(e, HALF_BUNDLE, *arguments)


@instruction(types.void, *_ROW_ARGUMENTS[:-1])
def add_strips(e: Emitter, *arguments: Any) -> None:
    """As for a sparse row, for the first `rows` of eight, half a bundle wide. Only the sum over
    strips is in float32."""
    out, keep, own, beta, other, gamma, alpha = arguments[:7]
    values, indices, count, vectors, width, rows = arguments[7:]
    b = e.builder
    e, wide = Emitter(b, 32, HALF_BUNDLE), Emitter(b, 64, HALF_BUNDLE)
    sums = e.variables(BLOCK)
    with cgutils.for_range(b, count) as loop:
        strip = e.advance(values, b.mul(loop.index, I64(BLOCK)))
        prefetch(b, e.advance(strip, I64(2 * _ENTRIES_AHEAD)), 1)
        index = b.zext(word(b, indices, loop.index, I32), I64)
        row = e.load(e.advance(vectors, b.mul(index, width)))
        for r, variable in enumerate(sums):
            e.add_product(variable, e.broadcast(strip, r), row)
    is_kept = b.fcmp_unordered("!=", keep, keep.type(0))
    for r, variable in enumerate(sums):
        with b.if_then(b.icmp_signed("<", I64(r), rows), likely=True):
            target, *terms = (wide.advance(at, b.mul(width, I64(r))) for at in (out, own, other))
            result = b.select(is_kept, b.fmul(wide.spread(keep), wide.load(target)), wide.zero)
            for factor, term in zip((beta, gamma), terms, strict=True):
                result = wide.fma(wide.spread(factor), wide.load(term), result)
            product = b.fpext(b.load(variable), wide.vector)
            wide.store(wide.fma(wide.spread(alpha), product, result), target)


# The bits of x86's control register that flush denormal operands and results to zero.
FLUSH_DENORMALS = 0x8040


@instruction(INTEGER, INTEGER)
def swap_denormal_mode(e: Emitter, mode: Any) -> Any:
    """Set the flush bits to `mode` and return the old ones. Only x86 is slow on denormals."""
    b = e.builder
    if not ON_X86:
        return mode
    cell = cgutils.alloca_once(b, I32)
    pointer = b.bitcast(cell, ir.IntType(8).as_pointer())
    call(b, "llvm.x86.sse.stmxcsr", ir.VoidType(), pointer)
    old = b.load(cell)
    b.store(b.or_(b.and_(old, I32(~FLUSH_DENORMALS)), b.trunc(mode, I32)), cell)
    call(b, "llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
    return b.zext(b.and_(old, I32(FLUSH_DENORMALS)), I64)
