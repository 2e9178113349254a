"""Short vectors for compiled kernels, with `+`, `-`, `*`, `load`, `store`, `splat` and shuffles.

These are LLVM's own vector types, not one processor's instructions: sixteen single-precision lanes become
one AVX-512 register, two of AVX or four of NEON. Indices are not checked.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES = 8
WIDE = 16
"""Lanes of the vectors that the functions named `wide` give."""

at = np.uint64
"""An unsigned index needs no test for a negative one, which would keep a loop from vectorising."""

intrinsic: Any = extending.intrinsic
"""The decorated function loses its first argument, which no annotation can say."""


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype} x {lanes})")


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _contiguous(array: Any) -> Any:
    """The type to ask for, so that Numba refuses a strided array."""
    return array.copy(layout="C")


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    pattern = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(vector, vector, pattern)


def _repeat(builder: Any, values: list[Any], lanes: int) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return _shuffle(builder, vector, [lane % len(values) for lane in range(lanes)])


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = context.get_value_type(signature.return_type).as_pointer()
            return builder.load(builder.bitcast(_address(context, builder, array, *args), pointer), align=1)

        return Vector(array.dtype, lanes)(_contiguous(array), types.intp), generate

    return load


load_two, load, load_wide = (_loader(lanes) for lanes in (2, LANES, WIDE))
"""Elements of a contiguous array, from a flat position on."""


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args[:2])
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.void(_contiguous(array), types.intp, Vector(array.dtype, vector.lanes)), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the element at flat position `index` into the cache, to be written."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *args), ir.IntType(8).as_pointer())
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(1), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate


def _splatter(lanes: int) -> Any:
    @intrinsic
    def splat(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _repeat(builder, [builder.load(_address(context, builder, array, *args))], lanes)

        return Vector(array.dtype, lanes)(_contiguous(array), types.intp), generate

    return splat


splat, splat_wide = (_splatter(lanes) for lanes in (LANES, WIDE))
"""The element at a flat position, in every lane."""


def shuffler(lanes: list[int]) -> Any:
    """A function for kernels, which makes a vector of these lanes of another."""

    @intrinsic
    def shuffle(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _shuffle(builder, args[0], lanes)

        return Vector(vector.dtype, len(lanes))(vector), generate

    return shuffle


@intrinsic
def pair_wide(_: Any, even: Any, odd: Any) -> Any:
    """A complex number, eight times over."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _repeat(builder, list(args), WIDE)

    return Vector(even, WIDE)(even, even), generate


@intrinsic
def sum_pairs(_: Any, vector: Any) -> Any:
    """The sum of the complex numbers in a vector, as its real and imaginary part."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while (lanes := total.type.count) > 2:
            low, high = list(range(lanes // 2)), list(range(lanes // 2, lanes))
            total = builder.fadd(_shuffle(builder, total, low), _shuffle(builder, total, high))
        parts = [builder.extract_element(total, ir.IntType(32)(lane)) for lane in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector.dtype, 2)(vector), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=["contract"])

        return left(left, right), generate

    @overload(operation)
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the signature of the lambda
        if isinstance(left, Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
