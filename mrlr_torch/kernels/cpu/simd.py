"""A SIMD vector type for Numba, so that kernels read as arithmetic and are sure to vectorise.

A vector has `LANES` numbers. Operators take vectors and scalars alike, and a scalar is cast to the
vector's type, so a literal never promotes float32. Offsets count elements from the start of a
C-contiguous array and are not checked. All is portable LLVM but the fast half of `lookup`.

Numba's cache does not see this file change: delete `__pycache__` after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, overload, register_model

from mrlr_torch.kernels.cpu.runtime import inline, kernel

_TARGET = getattr(config, "CPU_FEATURES", None)
_FEATURES = (get_host_cpu_features() if _TARGET is None else _TARGET).split(",")
_AVX512, _AVX2 = "+avx512f" in _FEATURES, "+avx2" in _FEATURES

LANES = 16 if _AVX512 else 8
WINDOW = 2 * LANES
"""How many neighbouring entries a `near` lookup reaches."""

_INT = ir.IntType(32)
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
    return ir.Constant(ir.VectorType(_INT, LANES), list(indices))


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


def _unary(emit: Callable[..., Any], result: Callable[[Vector], Any] = lambda vector: vector) -> Any:
    @intrinsic
    def function(_: Any, a: Any) -> Any:
        return result(a)(a), lambda context, builder, signature, values: emit(builder, *values)

    return function


def _binary(emit: Callable[..., Any], result: Vector | None = None) -> Any:
    @intrinsic
    def function(_: Any, a: Any, b: Any) -> Any:
        common = a if isinstance(a, Vector) else b

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(_as_vector(context, builder, *pair, common) for pair in pairs))

        return (result or common)(a, b), generate

    return function


def _arithmetic(name: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        if a.type.element == _INT:
            return getattr(builder, name)(a, b)
        return getattr(builder, "f" + name)(a, b, flags=["contract"])

    return _binary(emit)


def _comparison(sign: str) -> Any:
    return _binary(lambda builder, a, b: builder.fcmp_ordered(sign, a, b), Vector(types.boolean))


def _extreme(sign: str) -> Any:
    """Where `a` is NaN the result is `b`, so a clamped index is always valid."""
    return _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, a, b), a, b))


def _extend(builtins: list[Any], function: Any, arity: int = 2) -> None:
    def one(a):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba compares the signatures)
        return (lambda a: function(a)) if isinstance(a, Vector) else None

    def two(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return (lambda a, b: function(a, b)) if Vector in (type(a), type(b)) else None

    for builtin in builtins:
        overload(builtin, jit_options={"forceinline": True})(one if arity == 1 else two)


_extend([operator.add, operator.iadd], _arithmetic("add"))
_extend([operator.sub, operator.isub], _arithmetic("sub"))
_extend([operator.mul, operator.imul], _arithmetic("mul"))
_extend([operator.truediv], _arithmetic("div"))
_extend([operator.lt], _comparison("<"))
_extend([operator.gt], _comparison(">"))
_extend([operator.and_], _binary(lambda builder, a, b: builder.and_(a, b)))
_extend([operator.neg], _unary(lambda builder, a: builder.fneg(a)), arity=1)
_extend([abs], _unary(_math("fabs")), arity=1)

minimum, maximum = _extreme("<"), _extreme(">")
floor, rint, sqrt = _unary(_math("floor")), _unary(_math("rint")), _unary(_math("sqrt"))
copysign = _binary(_math("copysign"))
first = _unary(lambda builder, a: builder.extract_element(a, _INT(0)), lambda a: a.dtype)
next_lane = _unary(lambda builder, a: builder.shuffle_vector(a, a, _lanes([*range(1, LANES), LANES - 1])))
to_index = _unary(
    lambda builder, a: builder.fptosi(a, _lanes([0] * LANES).type), lambda _: Vector(types.int32)
)
any_lane = _unary(
    lambda builder, a: builder.icmp_unsigned(
        "!=", builder.bitcast(a, ir.IntType(LANES)), ir.IntType(LANES)(0)
    ),
    lambda _: types.boolean,
)


@inline
def clamp(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


@kernel
def aligned_zeros(size: int, like: Any) -> Any:
    """A 1D array that starts on a cache line. A store that straddles two costs double."""
    room = np.zeros(size + 64, like.dtype)
    skip = (64 - np.intp(room.ctypes.data % 64)) // room.itemsize
    return room[skip : skip + size]


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, in the dtype of the array or vector `like`."""
    result = Vector(like.dtype)
    return result(value, like), lambda c, builder, _, values: _as_vector(c, builder, values[0], value, result)


@intrinsic
def ramp(_: Any, like: Any) -> Any:
    """0, 1, 2, ... in the dtype of `like`."""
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
    """The address named by the first two arguments: an array and an offset."""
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
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as_vector(context, builder, values[2], value, Vector(array.dtype))
        address = _address(context, builder, signature, values)
        builder.store(vector, builder.bitcast(address, vector.type.as_pointer()), align=1)

    return types.void(array, types.intp, value), generate


@intrinsic
def lookup(_: Any, array: Any, offset: Any, index: Any, near: Any) -> Any:
    """`array[offset + index]` in each lane.

    With `near` the indices are taken modulo `WINDOW`, which turns a gather into two loads and a
    permutation of registers, several times faster.
    """
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, signature, values), context.get_value_type(result)
        out = cgutils.alloca_once(builder, vector)

        def gather(index: Any) -> Any:
            found = vector(ir.Undefined)
            for lane in map(_INT, range(LANES)):
                entry = builder.load(builder.gep(address, [builder.extract_element(index, lane)]))
                found = builder.insert_element(found, entry, lane)
            return found

        def permute(index: Any) -> Any:
            if array.dtype != types.float32 or not _AVX2:
                return gather(builder.and_(index, _lanes([WINDOW - 1] * LANES)))
            low, high = (_load(builder, builder.gep(address, [_INT(at)]), vector) for at in (0, LANES))
            if _AVX512:
                return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", vector, low, index, high)
            low, high = (_call(builder, "llvm.x86.avx2.permps", vector, half, index) for half in (low, high))
            upper = builder.and_(index, _lanes([LANES] * LANES))
            return builder.select(builder.icmp_signed("!=", upper, _lanes([0] * LANES)), high, low)

        with builder.if_else(values[3], likely=True) as (close, far):
            with close:
                builder.store(permute(values[2]), out)
            with far:
                builder.store(gather(values[2]), out)
        return builder.load(out)

    return result(array, types.intp, index, types.boolean), generate
