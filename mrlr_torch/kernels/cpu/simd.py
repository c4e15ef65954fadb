"""Give Numba a SIMD vector type, so that kernels read as arithmetic and are sure to vectorise.

A vector has `LANES` numbers. Operators take vectors and scalars alike, and a scalar is cast to the
vector's type, so a literal never promotes float32. Offsets count elements from the start of a
C-contiguous array and are not checked. All is portable LLVM but the permutations in `lookup`.

Numba's cache does not see this file change: delete `__pycache__` after editing it.
"""

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

_TARGET = getattr(config, "CPU_FEATURES", None)
_FEATURES = (get_host_cpu_features() if _TARGET is None else _TARGET).split(",")
_AVX512 = "+avx512f" in _FEATURES
_AVX2 = "+avx2" in _FEATURES

LANES = 16 if _AVX512 else 8
NEAR = 2 if _AVX512 else 1
"""A `lookup` reaches this many vectors with one instruction."""

WINDOW = NEAR * LANES
"""A `lookup` reaches this many entries with one instruction."""

LINE = 64
"""A cache line has this many bytes."""

_INT = ir.IntType(32)
_INTS = ir.VectorType(_INT, LANES)
intrinsic: Callable[..., Any] = extending.intrinsic


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _lanes(indices: Any) -> Any:
    return ir.Constant(_INTS, list(indices))


def _as_vector(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """Broadcast a scalar, or convert a vector of floats."""
    wanted = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, Vector):
        widen = target.dtype.bitwidth > source.dtype.bitwidth
        return (builder.fpext if widen else builder.fptrunc)(value, wanted)
    scalar = context.cast(builder, value, source, target.dtype)
    single = builder.insert_element(wanted(ir.Undefined), scalar, _INT(0))
    return builder.shuffle_vector(single, single, _lanes([0] * LANES))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _math(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *values: Any) -> Any:
        kind = values[0].type
        return _call(builder, f"llvm.{name}.v{LANES}{kind.element.intrinsic_name}", kind, *values)

    return emit


def _define(function: Any, emit: Callable[..., Any], arity: int, result: Any = None) -> Any:
    """Let `function` take vectors in compiled code. Its result has their type, unless another is given."""

    def common(kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, Vector)), None)

    def infer(*kinds: Any) -> Any:
        vector = common(kinds)
        return vector and (result(vector) if result else vector)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        vector = common(signature.args)
        return emit(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

    typers: dict[int, Any] = {1: lambda a: infer(a), 2: lambda a, b: infer(a, b)}
    declare: Any = extending.type_callable(function)
    declare(lambda _: typers[arity])
    for kinds in [[Vector]] if arity == 1 else product([Vector, types.Number, types.Boolean], repeat=2):
        if Vector in kinds:
            extending.lower_builtin(function, *kinds)(generate)
    return function


def _new(name: str, emit: Callable[..., Any], arity: int = 1, result: Any = None) -> Any:
    def function(*_: Any) -> Any:
        raise TypeError(f"{name} exists in compiled code only")

    function.__name__ = function.__qualname__ = name
    return _define(function, emit, arity, result)


def _shuffle(name: str, picks: Sequence[int]) -> Any:
    """Return a function that picks lanes from two vectors, whose lanes are counted through."""
    return _new(name, lambda builder, a, b: builder.shuffle_vector(a, b, _lanes(picks)), 2)


def _arithmetic(name: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if a.type.element == _INT:
            return getattr(builder, name)(a, b)
        return getattr(builder, "f" + name)(a, b, flags=["contract"])

    return emit


def _comparison(sign: str) -> Any:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


def _extreme(sign: str) -> Any:
    """Where `a` is NaN the result is `b`, so a clamped index is always valid."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b)


def _low_bits(builder: Any, a: Any) -> Any:
    if a.type.element == ir.FloatType():
        return builder.bitcast(a, _INTS)
    return builder.trunc(builder.bitcast(a, ir.VectorType(ir.IntType(64), LANES)), _INTS)


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0))


for _name in ("add", "sub", "mul"):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _arithmetic(_name), 2)
_define(operator.truediv, _arithmetic("div"), 2)
_define(operator.lt, _comparison("<"), 2, lambda _: Vector(types.boolean))
_define(operator.gt, _comparison(">"), 2, lambda _: Vector(types.boolean))
_define(operator.and_, lambda builder, a, b: builder.and_(a, b), 2)
_define(operator.neg, lambda builder, a: builder.fneg(a), 1)
_define(abs, _math("fabs"), 1)

minimum = _new("minimum", _extreme("<"), 2)
maximum = _new("maximum", _extreme(">"), 2)
floor, rint, sqrt = (_new(name, _math(name)) for name in ("floor", "rint", "sqrt"))
copysign = _new("copysign", _math("copysign"), 2)
first = _new("first", lambda builder, a: builder.extract_element(a, _INT(0)), 1, lambda a: a.dtype)
any_lane = _new("any_lane", _any, 1, lambda _: types.boolean)
to_index = _new("to_index", lambda builder, a: builder.fptosi(a, _INTS), 1, lambda _: Vector(types.int32))

lagged = _shuffle("lagged", range(LANES - 1, 2 * LANES - 1))
"""The shuffle that gives the last lane of one vector, and then all but the last of the next."""

evens = _shuffle("evens", range(0, 2 * LANES, 2))
odds = _shuffle("odds", range(1, 2 * LANES, 2))
"""Every other lane of one vector and the next."""

_ZIPPED = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
zip_low = _shuffle("zip_low", _ZIPPED[:LANES])
zip_high = _shuffle("zip_high", _ZIPPED[LANES:])
"""The two vectors whose `evens` and `odds` are those given."""

low_bits = _new("low_bits", _low_bits, 1, lambda _: Vector(types.int32))
"""The low bits of `x + rounder(x)` are x, rounded. As an index with a reach, that is ready much sooner."""


@intrinsic
def rounder(_: Any, like: Any) -> Any:
    """Return the number whose neighbours, in the dtype of `like`, are the whole numbers."""
    value = 1.5 * 2 ** (23 if like.dtype == types.float32 else 52)
    return like.dtype(like), lambda context, *_: context.get_constant(like.dtype, value)


@intrinsic
def clamp(_: Any, value: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, least, most = (
            _as_vector(context, builder, *pair, value) for pair in zip(values, signature.args, strict=True)
        )
        return _extreme("<")(builder, _extreme(">")(builder, x, least), most)

    return value(value, low, high), generate


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """Return `value` in every lane, in the dtype of the array or vector `like`."""
    result = Vector(like.dtype)
    return result(value, like), lambda c, builder, _, values: _as_vector(c, builder, values[0], value, result)


@intrinsic
def ramp(_: Any, like: Any) -> Any:
    """Return 0, 1, 2, ... in the dtype of `like`."""
    result = Vector(like.dtype)
    return result(like), lambda context, *_: context.get_value_type(result)([float(i) for i in range(LANES)])


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    common = a if isinstance(a, Vector) else b

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (a, b), strict=True)
        return builder.select(values[0], *(_as_vector(context, builder, *pair, common) for pair in pairs))

    return common(mask, a, b), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the address named by the first two arguments: an array and an offset."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [values[1]])


def _load(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(builder, _address(context, builder, signature, values), context.get_value_type(result))

    return result(array, types.intp), generate


@intrinsic
def transposed(_: Any, array: Any, offset: Any, stride: Any) -> Any:
    """Return the columns of the square of `LANES` rows that begins at `offset`, as a tuple of vectors."""
    result = types.UniTuple(Vector(array.dtype), LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        vector = context.get_value_type(result.dtype)
        starts = (builder.gep(address, [builder.mul(values[2], values[2].type(i))]) for i in range(LANES))
        rows = [_load(builder, start, vector) for start in starts]
        for side in (1 << power for power in range(LANES.bit_length() - 1)):  # swap the blocks of each size
            picks = [j + LANES - side if j & side else j for j in range(LANES)]
            rows = [
                builder.shuffle_vector(rows[i & ~side], rows[i | side], _lanes(j + (i & side) for j in picks))
                for i in range(LANES)
            ]
        return context.make_tuple(builder, result, rows)

    return result(array, types.intp, types.intp), generate


@intrinsic
def onwards(_: Any, array: Any, offset: Any) -> Any:
    """Return the array from `offset` on, for `load` and `store`.

    The compiler is kept from seeing through it. It would address all arrays of a loop by one index, which
    takes Intel's processors twice the operations of a pointer and a constant.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        moved = context.make_array(array)(context, builder, values[0])
        address = _address(context, builder, signature, values)
        moved.data = builder.asm(ir.FunctionType(address.type, [address.type]), "", "=r,0", [address], False)
        return moved._getvalue()

    return array(array, types.intp), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line that will soon be read. Any offset is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.intp), generate


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Any:
    """Return one number, as `load` counts them."""
    return array.dtype(array, types.intp), lambda context, builder, *call: builder.load(
        _address(context, builder, *call)
    )


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as_vector(context, builder, values[2], value, Vector(array.dtype))
        address = _address(context, builder, signature, values)
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)

    return types.void(array, types.intp, value), generate


def _first_lanes(context: Any, builder: Any, count: Any) -> Any:
    """Return the mask of the lanes before `count`."""
    limit = _as_vector(context, builder, count, types.intp, Vector(types.int32))
    return builder.icmp_signed("<", _lanes(range(LANES)), limit)


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Load at most `count` numbers, as at the end of a row. The other lanes are 0."""
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(result)
        mask = _first_lanes(context, builder, values[2])
        address = builder.bitcast(_address(context, builder, signature, values), vector.as_pointer())
        name = f"llvm.masked.load.v{LANES}{vector.element.intrinsic_name}.p0"
        return _call(builder, name, vector, address, _INT(1), mask, vector(None))

    return result(array, types.intp, types.intp), generate


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, value: Any) -> Any:
    """Store at most `count` lanes. Whole vectors take a plain store, which is much faster with AVX2."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count = values[2]
        vector = _as_vector(context, builder, values[3], value, Vector(array.dtype))
        address = builder.bitcast(_address(context, builder, signature, values), vector.type.as_pointer())
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES))) as (whole, part):
            with whole:
                builder.store(vector, address, align=1)
            with part:
                name = f"llvm.masked.store.v{LANES}{vector.type.element.intrinsic_name}.p0"
                mask = _first_lanes(context, builder, count)
                _call(builder, name, ir.VoidType(), vector, address, _INT(1), mask)

    return types.void(array, types.intp, types.intp, value), generate


@intrinsic
def lookup(_: Any, array: Any, offset: Any, index: Any, reach: Any) -> Any:
    """Return `array[offset + index]` in each lane.

    With a `reach` of 1 or 2, the indices are taken modulo so many vectors. That turns a gather into a
    permutation of registers, which is several times faster. With 0 they may be anything.
    """
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        vector = context.get_value_type(result)
        out = cgutils.alloca_once(builder, vector)

        def gather(index: Any) -> Any:
            size = array.dtype.bitwidth // 8
            wide = ir.VectorType(ir.IntType(64), LANES)
            start = _as_vector(
                context, builder, builder.ptrtoint(address, wide.element), types.int64, Vector(types.int64)
            )
            places = builder.add(start, builder.mul(builder.sext(index, wide), wide([size] * LANES)))
            pointers = builder.inttoptr(places, ir.VectorType(address.type, LANES))
            everywhere = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
            name = f"llvm.masked.gather.v{LANES}{vector.element.intrinsic_name}.v{LANES}p0"
            return _call(builder, name, vector, pointers, _INT(size), everywhere, vector(ir.Undefined))

        def permute(index: Any, reach: int) -> Any:
            low, high = (_load(builder, builder.gep(address, [_INT(at)]), vector) for at in (0, LANES))
            if _AVX512 and reach == 2:
                return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", vector, low, index, high)
            name = "llvm.x86.avx512.permvar.sf.512" if _AVX512 else "llvm.x86.avx2.permps"
            if reach == 1:
                return _call(builder, name, vector, low, index)
            low, high = (_call(builder, name, vector, half, index) for half in (low, high))
            upper = builder.shl(index, _lanes([32 - LANES.bit_length()] * LANES))  # into the sign bit
            return builder.select(builder.icmp_signed("<", upper, _lanes([0] * LANES)), high, low)

        index, reach = values[2:]
        if array.dtype != types.float32 or not _AVX2:
            mask = builder.sub(builder.mul(reach, reach.type(LANES)), reach.type(1))
            return gather(
                builder.and_(index, _as_vector(context, builder, mask, types.intp, signature.args[2]))
            )
        with builder.if_else(builder.icmp_signed("==", reach, reach.type(0)), likely=False) as (far, close):
            with far:
                builder.store(gather(index), out)
            with close, builder.if_else(builder.icmp_signed("==", reach, reach.type(1))) as branches:
                for vectors, branch in enumerate(branches, 1):
                    with branch:
                        builder.store(permute(index, vectors), out)
        return builder.load(out)

    return result(array, types.intp, index, types.intp), generate


def _quad_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Return where four numbers begin for each lane. The arguments are an array, and one of offsets.

    Those are read from memory, which is quicker than taking a vector apart.
    """
    data, table = (context.make_array(signature.args[n])(context, builder, values[n]).data for n in (0, 1))
    offsets = [builder.load(builder.gep(table, [_INT(n)])) for n in range(LANES)]
    quad = ir.VectorType(data.type.pointee, 4).as_pointer()
    return [
        builder.bitcast(builder.gep(data, [builder.zext(each, ir.IntType(64))]), quad) for each in offsets
    ]


def _picked(builder: Any, a: Any, b: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(picks)), list(picks)))


def _transposed_quads(builder: Any, rows: Sequence[Any]) -> list[Any]:
    """Transpose each square of four lanes of four vectors."""

    def mixed(a: Any, b: Any, pattern: Sequence[int]) -> Any:
        return _picked(
            builder, a, b, [n + k % 4 + k // 4 * LANES for n in range(0, LANES, 4) for k in pattern]
        )

    pairs = [mixed(rows[n], rows[n + 1], half) for half in ((0, 4, 1, 5), (2, 6, 3, 7)) for n in (0, 2)]
    return [mixed(pairs[n], pairs[n + 1], half) for n in (0, 2) for half in ((0, 1, 4, 5), (2, 3, 6, 7))]


@intrinsic
def quads(_: Any, array: Any, offsets: Any) -> Any:
    """Return the vectors `array[offsets + k]` for k from 0 to 3, by one load a lane."""
    result = types.UniTuple(Vector(array.dtype), 4)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(at, align=1) for at in _quad_addresses(context, builder, signature, values)]
        rows = [parts[n::4] for n in range(4)]
        while len(rows[0]) > 1:
            both = range(2 * rows[0][0].type.count)
            rows = [
                [_picked(builder, row[n], row[n + 1], both) for n in range(0, len(row), 2)] for row in rows
            ]
        return context.make_tuple(builder, result, _transposed_quads(builder, [row[0] for row in rows]))

    return result(array, offsets), generate


@intrinsic
def add_quads(_: Any, array: Any, offsets: Any, vectors: Any) -> Any:
    """Add four vectors to the numbers that `quads` reads. Lanes may share some."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _transposed_quads(builder, cgutils.unpack_tuple(builder, values[2]))
        addresses = _quad_addresses(context, builder, signature, values)
        for lane in (*range(0, LANES, 2), *range(1, LANES, 2)):  # neighbours overlap, and would stall
            at = addresses[lane]
            part = _picked(builder, rows[lane % 4], rows[lane % 4], range(lane & ~3, (lane & ~3) + 4))
            builder.store(builder.fadd(builder.load(at, align=1), part), at, align=1)

    return types.void(array, offsets, vectors), generate


def _total(builder: Any, vector: Any) -> Any:
    while (half := vector.type.count // 2) > 0:
        vector = builder.fadd(*(_picked(builder, vector, vector, range(n, n + half)) for n in (0, half)))
    return builder.extract_element(vector, _INT(0))


total = _new("total", _total, 1, lambda a: a.dtype)
"""The sum of a vector's lanes."""
