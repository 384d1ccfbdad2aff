"""Lanes as LLVM's vectors, which it splits into whatever registers the processor has.

This uses numba's private parts. Where it fails, ``simd.py`` does without it.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16


class _Format(NamedTuple):
    """A floating-point format, and how ``exp`` is computed in it."""

    element: Any
    bits: int
    fraction_bits: int
    # The Taylor series to this power is within 1e-11, or 2e-7, once a power of two is taken out.
    last_power: int
    # Products of a result stay clear of subnormal numbers, which are a hundred times slower.
    most_exponent: float


class LanesType(types.Type):  # type: ignore[misc]
    """numba's name for the vector."""

    def __init__(self, bits: int) -> None:
        super().__init__(f"Lanes{bits}")


_SINGLE, _DOUBLE = LanesType(32), LanesType(64)
_FORMATS = {
    _SINGLE: _Format(ir.FloatType(), 32, 23, 6, 50.0),
    _DOUBLE: _Format(ir.DoubleType(), 64, 52, 9, 300.0),
}
_OF_DTYPE = {types.float32: _SINGLE, types.float64: _DOUBLE}
_POSITIONS = ir.VectorType(ir.IntType(32), WIDTH)


def _vector(kind: LanesType) -> Any:
    return ir.VectorType(_FORMATS[kind].element, WIDTH)


def _common(*kinds: Any) -> LanesType | None:
    return _DOUBLE if _DOUBLE in kinds else _SINGLE if _SINGLE in kinds else None


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: LanesType) -> Any:
    if kind == wanted:
        return value
    if isinstance(kind, LanesType):
        return (builder.fpext if wanted == _DOUBLE else builder.fptrunc)(value, _vector(wanted))
    scalar = types.float64 if wanted == _DOUBLE else types.float32
    number = context.cast(builder, value, kind, scalar)
    first = builder.insert_element(_vector(wanted)(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _POSITIONS([0] * WIDTH))


def _if_less(builder: Any, kind: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


def _total(builder: Any, kind: LanesType, values: Any) -> Any:
    half = WIDTH // 2
    while half:
        turned = _POSITIONS([(lane + half) % WIDTH for lane in range(WIDTH)])
        values = builder.fadd(values, builder.shuffle_vector(values, values, turned))
        half //= 2
    return builder.extract_element(values, ir.IntType(32)(0))


def _intrinsic(function: str, builder: Any, kind: LanesType, values: Any) -> Any:
    signature = ir.FunctionType(values.type, [values.type])
    name = f"llvm.{function}.v{WIDTH}f{_FORMATS[kind].bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [values])


def _exp(builder: Any, kind: LanesType, x: Any) -> Any:
    form = _FORMATS[kind]

    def constant(value: float) -> Any:
        return _vector(kind)([value] * WIDTH)

    def times_plus(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

    low, high = constant(-form.most_exponent), constant(form.most_exponent)
    x = _if_less(builder, kind, x, low, low, x)
    x = _if_less(builder, kind, high, x, high, x)
    # Adding this rounds to an integer, and leaves that power of two's exponent in the last bits.
    bias = 2 ** (form.bits - form.fraction_bits - 2) - 1
    rounder = constant(1.5 * 2.0**form.fraction_bits + bias)
    rounded = times_plus(x, constant(1 / math.log(2)), rounder)
    rest = times_plus(builder.fsub(rounded, rounder), constant(-math.log(2)), x)
    series = constant(1 / math.factorial(form.last_power))
    for power in reversed(range(form.last_power)):
        series = times_plus(series, rest, constant(1 / math.factorial(power)))
    integers = ir.VectorType(ir.IntType(form.bits), WIDTH)
    bits = builder.shl(builder.bitcast(rounded, integers), integers([form.fraction_bits] * WIDTH))
    return builder.fmul(series, builder.bitcast(bits, x.type))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, kind, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    index = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    return builder.bitcast(pointer, _vector(_OF_DTYPE[kind.dtype]).as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    wanted = _OF_DTYPE[signature.args[0].dtype]
    converted = _convert(context, builder, values[3], signature.args[3], wanted)
    builder.store(converted, _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


def _type_of_load(array: Any, row: Any, column: Any) -> LanesType | None:
    is_matrix = isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"
    return _OF_DTYPE.get(array.dtype) if is_matrix else None


def _type_of_store(array: Any, row: Any, column: Any, values: Any) -> Any:
    return types.none if _type_of_load(array, row, column) else None


def _define(function: Any, typer: Any, emit: Callable[..., Any], *accepted: Any) -> None:
    """Give ``function`` the code that ``emit`` writes, once its arguments are lanes of one kind."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _common(*signature.args) or signature.return_type
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, kind, *(_convert(context, builder, *pair, kind) for pair in pairs))

    type_callable(function)(lambda context: typer)
    for kinds in accepted:
        lower_builtin(function, *kinds)(lower)


def register(
    load: Any, store: Any, fill: Any, if_less: Any, total: Any, sqrt: Any, log: Any, exp: Any
) -> None:
    """Give the functions of ``simd.py``, and arithmetic, their instructions."""
    lanes, number, index = LanesType, types.Number, types.Integer
    register_model(lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind)))
    pairs = (lanes, lanes), (lanes, number), (number, lanes)
    for name, instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
        for function in getattr(operator, name), getattr(operator, f"i{name}"):
            _define(function, lambda a, b: _common(a, b), _arithmetic(instruction), *pairs)
    _define(fill, lambda value: _OF_DTYPE.get(value), lambda builder, kind, value: value, [number])
    _define(if_less, lambda a, b, c, d: _common(a, b, c, d), _if_less, [types.Any] * 4)
    _define(total, lambda values: types.float64 if values == _DOUBLE else None, _total, [lanes])
    _define(sqrt, lambda values: _common(values), partial(_intrinsic, "sqrt"), [lanes])
    _define(log, lambda values: _common(values), partial(_intrinsic, "log"), [lanes])
    _define(exp, lambda values: _common(values), _exp, [lanes])
    type_callable(load)(lambda context: _type_of_load)
    lower_builtin(load, types.Array, index, index)(_load)
    type_callable(store)(lambda context: _type_of_store)
    lower_builtin(store, types.Array, index, index, lanes)(_store)
