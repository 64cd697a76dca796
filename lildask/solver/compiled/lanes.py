"""SIMD vectors for numba: one value for each of `LANES` pixels.

Left to itself, LLVM vectorises a loop only when its sizes are known at compile time. With these
types the kernels are plain loops over channels and parameters, whose every operation is a vector
instruction on any CPU, and one compilation serves every model.

``Lanes`` has ``+ - * /`` and comparisons, with itself or a number. Comparisons give a ``Mask``,
which has ``& | ~``. A ``LaneArray`` holds ``Lanes``, and is indexed by one or two integers.

Both have the precision of the memory that they view, so one source serves single and double. A
number, or lanes made of numbers alone, takes the precision of what it meets.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

#: Several registers wide, which hides the latency of each instruction and the cost of a loop.
LANES = 32
#: Bytes. Lane arrays start on a cache line.
ALIGNMENT = 64

_LN2 = math.log(2)

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_BITS = ir.VectorType(ir.IntType(1), LANES)

# Callers omit the typing context that comes first, which numba's annotations do not say.
intrinsic: Callable[[Any], Any] = extending.intrinsic

# Kernels allocate nothing, so they count no references, and only other kernels call them.
_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
kernel: Callable[[Any], Any] = njit(error_model="numpy", **_OPTIONS)
#: A call would copy every field of its tuples, which costs more than a small step does.
inlined: Callable[[Any], Any] = njit(error_model="numpy", forceinline=True, **_OPTIONS)


class _LanesType(types.Type):
    """Of float32 or float64; or of None, for numbers that have not yet met either."""

    def __init__(self, precision: Any) -> None:
        super().__init__(f"Lanes({precision})")
        self.precision, self.number = precision, precision or types.float64

    def unify(self, context: Any, other: Any) -> Any:
        return other if isinstance(other, _LanesType) and self.precision is None else None


class _MaskType(types.Type):
    pass


class _LaneArrayType(types.Type):
    def __init__(self, precision: Any) -> None:
        super().__init__(f"LaneArray({precision})")
        self.lanes = _LanesType(precision)


_numbers, _mask = _LanesType(None), _MaskType("Mask")


def _vector(lanes: Any) -> Any:
    return ir.VectorType(
        ir.FloatType() if lanes.number == types.float32 else ir.DoubleType(), LANES
    )


def _pointer_and_stride(array: Any) -> Any:
    return ir.LiteralStructType([_vector(array.lanes).element.as_pointer(), _INT64])


def _register(kind: type, machine_type: Callable[[Any], Any]) -> None:
    register_model(kind)(
        lambda manager, own: models.PrimitiveModel(manager, own, machine_type(own))
    )


_register(_LanesType, _vector)
_register(_MaskType, lambda _: _BITS)
_register(_LaneArrayType, _pointer_and_stride)


def _common(*kinds: Any) -> Any:
    """The lanes in which these are combined."""
    return next((k for k in kinds if isinstance(k, _LanesType) and k.precision), _numbers)


def _resized(builder: Any, vector: Any, wanted: Any) -> Any:
    if vector.type == wanted:
        return vector
    return (builder.fptrunc if wanted.element == ir.FloatType() else builder.fpext)(vector, wanted)


@lower_cast(_LanesType, _LanesType)
def _as_lanes(context: Any, builder: Any, kind: Any, lanes: Any, value: Any) -> Any:
    """`value`, of this `kind`, as these `lanes`. A mask stays as it is."""
    if kind == _mask:
        return value
    if isinstance(kind, _LanesType):
        return _resized(builder, value, _vector(lanes))
    number = context.cast(builder, value, kind, lanes.number)
    first = builder.insert_element(_vector(lanes)(ir.Undefined), number, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that brings its arguments to their common lanes, then calls `emit`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes, pairs = _common(*signature.args), zip(signature.args, values, strict=True)
        return emit(builder, *(_as_lanes(context, builder, k, lanes, own) for k, own in pairs))

    return generate


def _binary(symbol: Any, operand: type, result: Any, emit: Callable[..., Any]) -> None:
    """With no `result`, it gives lanes."""

    def typer(a: Any, b: Any) -> Any:
        is_ours = isinstance(a, operand) or isinstance(b, operand)
        return (result or _common(a, b)) if is_ours else None

    type_callable(symbol)(lambda _: typer)
    for kinds in ((operand, operand), (operand, types.Number), (types.Number, operand)):
        lower_builtin(symbol, *kinds)(_on_vectors(emit))


def _unary(symbol: Any, operand: type, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a: a if isinstance(a, operand) else None)
    lower_builtin(symbol, operand)(_on_vectors(emit))


def _llvm(builder: Any, name: str, value: Any) -> Any:
    kind, suffix = ir.FunctionType(value.type, [value.type]), value.type.element.intrinsic_name
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}{suffix}")
    return builder.call(function, [value])


for _name, _opcode in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _symbol in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        # "contract" lets a product and a sum fuse. Nothing is reordered.
        _binary(
            _symbol,
            _LanesType,
            None,
            lambda b, *x, op=_opcode: getattr(b, op)(*x, flags=["contract"]),
        )
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _binary(
        getattr(operator, _name), _LanesType, _mask, lambda b, *x, op=_sign: b.fcmp_ordered(op, *x)
    )
_binary(operator.and_, _MaskType, _mask, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, _MaskType, _mask, lambda builder, a, b: builder.or_(a, b))
_unary(operator.invert, _MaskType, lambda builder, a: builder.xor(a, _BITS([1] * LANES)))
_unary(operator.neg, _LanesType, lambda builder, a: builder.fneg(a))
_unary(abs, _LanesType, lambda builder, a: _llvm(builder, "fabs", a))


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _numbers(number), _on_vectors(lambda builder, vector: vector)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return value(value), _on_vectors(lambda builder, vector: _llvm(builder, "sqrt", vector))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    signature = _common(chosen, other)(mask, chosen, other)
    return signature, _on_vectors(lambda builder, *all_: builder.select(*all_))


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """An integer with bit i set where lane i is true, so 0 if none is."""

    def emit(builder: Any, value: Any) -> Any:
        return builder.zext(builder.bitcast(value, ir.IntType(LANES)), _INT64)

    return types.int64(mask), _on_vectors(emit)


@intrinsic
def mask_of(_: Any, number: Any) -> Any:
    """The inverse of `bits`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(builder.trunc(values[0], ir.IntType(LANES)), _BITS)

    return _mask(types.int64), generate


@intrinsic
def is_single(_: Any, value: Any) -> Any:
    """Whether lanes are in single precision. It costs nothing once compiled."""
    single = value.number == types.float32
    return types.boolean(value), lambda context, *_: context.get_constant(types.boolean, single)


@intrinsic
def _as_exponent(_: Any, value: Any) -> Any:
    """The number whose exponent field holds the lowest bits of `value`."""
    number = np.finfo(value.number.name)

    def emit(builder: Any, vector: Any) -> Any:
        integers = ir.VectorType(ir.IntType(number.bits), LANES)
        shifted = builder.shl(builder.bitcast(vector, integers), integers([number.nmant] * LANES))
        return builder.bitcast(shifted, vector.type)

    return value(value), _on_vectors(emit)


@inlined
def exp(value: Any) -> Any:
    """To 1e-12 or to rounding: a power of two times a Taylor series of what is left.

    Beyond what the precision holds, it is level.
    """
    # Adding the rounder leaves the nearest integer in the lowest bits, with an exponent's bias.
    reach, rounder = (87.0, 1.5 * 2**23 + 127) if is_single(value) else (700.0, 1.5 * 2**52 + 1023)
    value = where(value > -reach, value, -reach)
    value = where(value < reach, value, reach)
    rounded = value * (1 / _LN2) + rounder
    left = value - (rounded - rounder) * _LN2
    square = left * left
    even = 1 / 40320 + square * (1 / 3628800)
    even = 1.0 + square * (1 / 2 + square * (1 / 24 + square * (1 / 720 + square * even)))
    odd = 1 / 5040 + square * (1 / 362880)
    odd = 1.0 + square * (1 / 6 + square * (1 / 120 + square * odd))
    return (even + left * odd) * _as_exponent(rounded)


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """The position of the lowest bit that is set."""
    return number(number), lambda c, builder, s, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def lane_array(_: Any, memory: Any, stride: Any) -> Any:
    """View an aligned array of floats as `Lanes`, `stride` of them to a step of the first index."""
    array = _LaneArrayType(memory.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(memory)(context, builder, values[0]).data
        view = builder.insert_value(_pointer_and_stride(array)(ir.Undefined), data, 0)
        return builder.insert_value(view, values[1], 1)

    return array(memory, types.int64), generate


@intrinsic
def keep_loops_rolled(_: Any) -> Any:
    """Stop LLVM from unrolling the caller's loops: those over lane arrays take only a few turns.

    A function that indexes a lane array does this by itself. One that only inlines others must ask.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of the first lane of ``array[key]``, the first two arguments."""
    builder.function.attributes.add("optsize")  # see `keep_loops_rolled`
    (array, key), kind = values[:2], signature.args[1]
    if not isinstance(kind, types.Integer):
        pairs = zip(cgutils.unpack_tuple(builder, key), kind.types, strict=True)
        row, column = (context.cast(builder, *pair, types.int64) for pair in pairs)
        position = builder.add(builder.mul(row, builder.extract_value(array, 1)), column)
    else:
        position = context.cast(builder, key, kind, types.int64)
    return builder.gep(builder.extract_value(array, 0), [builder.mul(position, _INT64(LANES))])


@intrinsic
def view(_: Any, array: Any, key: Any) -> Any:
    """The lane array that starts at ``array[key]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_value(values[0], _address(context, builder, signature, values), 0)

    return array(array, key), generate


@intrinsic
def with_stride(_: Any, array: Any, stride: Any) -> Any:
    """The same memory, with `stride` `Lanes` to a step of the first of two indices."""
    return array(array, types.int64), lambda c, builder, s, values: builder.insert_value(*values, 1)


def _vector_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointer = _vector(signature.args[0].lanes).as_pointer()
    return builder.bitcast(_address(context, builder, signature, values), pointer)


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_vector_address(context, builder, signature, values), align=ALIGNMENT)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = _as_lanes(context, builder, signature.args[2], signature.args[0].lanes, values[2])
    builder.store(vector, _vector_address(context, builder, signature, values), ALIGNMENT)
    return context.get_dummy_value()


def _if_lane_array(array: Any, result: Callable[[], Any]) -> Any:
    return result() if isinstance(array, _LaneArrayType) else None


type_callable(operator.getitem)(lambda _: lambda a, key: _if_lane_array(a, lambda: a.lanes))
type_callable(operator.setitem)(lambda _: lambda a, key, to: _if_lane_array(a, lambda: types.none))
for _key in (types.Integer, types.BaseTuple):
    lower_builtin(operator.getitem, _LaneArrayType, _key)(_load)
    lower_builtin(operator.setitem, _LaneArrayType, _key, types.Any)(_store)


@intrinsic
def get_lane(_: Any, array: Any, key: Any, lane: Any) -> Any:
    """One lane of ``array[key]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(_address(context, builder, signature, values), values[2:]))

    return array.lanes.number(array, key, types.int64), generate


@intrinsic
def set_lane(_: Any, array: Any, key: Any, lane: Any, number: Any) -> Any:
    """Set one lane of ``array[key]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        builder.store(values[3], builder.gep(address, [values[2]]))
        return context.get_dummy_value()

    return types.none(array, key, types.int64, array.lanes.number), generate


def _row_address(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """The address of ``rows[row, first]``, the first three arguments, and the vector type there."""
    kind = signature.args[0]
    rows = context.make_array(kind)(context, builder, values[0])
    address = cgutils.get_item_pointer(context, builder, kind, rows, values[1:3])
    vector = ir.VectorType(context.get_data_type(kind.dtype), LANES)
    return builder.bitcast(address, vector.as_pointer()), vector


@intrinsic
def load_run(_: Any, rows: Any, row: Any, first: Any) -> Any:
    """``rows[row, first : first + LANES]`` of a C-ordered array of floats, to be stored."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, values)[0], align=1)

    return _LanesType(rows.dtype)(rows, types.int64, types.int64), generate


@intrinsic
def store_run(_: Any, rows: Any, row: Any, first: Any, value: Any) -> Any:
    """Set ``rows[row, first : first + LANES]`` of a C-ordered array of floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _row_address(context, builder, signature, values)
        builder.store(_resized(builder, values[3], vector), address, 1)
        return context.get_dummy_value()

    return types.none(rows, types.int64, types.int64, value), generate
