"""The values at a panel's nodes as one number, which the processor's vector unit computes with.

Left to itself, LLVM does not vectorise loops this short over arrays that might overlap.
"""

import math
import operator
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ...base.jit import inner
from ...model.definition import Array
from ..state import NODE_COUNT

# In compiled code, one float for each node. Arithmetic and comparisons act on each, and mix with floats.
Lanes = Any
Mask = Any

if TYPE_CHECKING:

    def get(array: Array, *index: int) -> Lanes:
        """array[*index, :]"""

    def put(value: Lanes, array: Array, *index: int) -> None:
        """array[*index, :] = value"""

    def spread(value: float) -> Lanes: ...
    def where(mask: Mask, then: Lanes, otherwise: Lanes) -> Lanes: ...
    def anywhere(mask: Mask) -> bool: ...
    def total(value: Lanes) -> float: ...
    def highest(value: Lanes) -> float: ...
    def lowest(value: Lanes) -> float: ...
    def larger(a: Lanes, b: Lanes) -> Lanes:
        """b where it is larger, and otherwise a: a NaN in b is passed over."""

    def smaller(a: Lanes, b: Lanes) -> Lanes: ...
    def _rounded(value: Lanes) -> Lanes: ...
    def _two_to_the(whole: Lanes) -> Lanes: ...

else:
    _VECTOR = ir.VectorType(ir.DoubleType(), NODE_COUNT)
    _WHOLE = ir.VectorType(ir.IntType(64), NODE_COUNT)

    class LanesType(types.Type):
        pass

    class MaskType(types.Type):
        pass

    _LANES, _MASK = LanesType("lanes"), MaskType("mask")
    register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
    register_model(MaskType)(
        lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), NODE_COUNT))
    )

    def _vector(target, builder, value, kind):
        if kind in (_LANES, _MASK):
            return value
        scalar = target.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_VECTOR(ir.Undefined), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), NODE_COUNT)(None))

    def _lowering(emit):
        def generate(target, builder, signature, args):
            return emit(
                builder, *(_vector(target, builder, *p) for p in zip(args, signature.args, strict=True))
            )

        return generate

    def _operator(function, result, emit, kind=_LANES):
        @type_callable(function)
        def typing(_):
            return lambda a, b: result if kind in (a, b) else None

        for pair in ((type(kind), type(kind)), (type(kind), types.Number), (types.Number, type(kind))):
            lower_builtin(function, *pair)(_lowering(emit))

    def _llvm(builder, name, result, *args, **options):
        shape = ir.FunctionType(result, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{NODE_COUNT}f64")
        return builder.call(function, args, **options)

    for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
            _operator(_function, _LANES, lambda b, x, y, op=_instruction: getattr(b, op)(x, y))
    for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        _operator(getattr(operator, _name), _MASK, lambda b, x, y, sign=_sign: b.fcmp_ordered(sign, x, y))
    _operator(operator.ne, _MASK, lambda b, x, y: b.fcmp_unordered("!=", x, y))
    _operator(operator.and_, _MASK, lambda b, x, y: b.and_(x, y), _MASK)
    _operator(operator.or_, _MASK, lambda b, x, y: b.or_(x, y), _MASK)

    type_callable(abs)(lambda _: lambda a: _LANES if a == _LANES else None)
    lower_builtin(abs, LanesType)(_lowering(lambda b, x: _llvm(b, "fabs", _VECTOR, x)))
    type_callable(operator.getitem)(
        lambda _: lambda a, i: types.float64 if a == _LANES and isinstance(i, types.Integer) else None
    )
    lower_builtin(operator.getitem, LanesType, types.Integer)(lambda _, b, __, args: b.extract_element(*args))

    def _address(target, builder, kind, array, index_kinds, index):
        pairs = zip(cgutils.unpack_tuple(builder, index), index_kinds, strict=True)
        indices = [*(target.cast(builder, *pair, types.intp) for pair in pairs), ir.IntType(64)(0)]
        first = cgutils.get_item_pointer(
            target, builder, kind, target.make_array(kind)(target, builder, array), indices
        )
        return builder.bitcast(first, _VECTOR.as_pointer())

    @intrinsic(prefer_literal=False)
    def get(_, array, *index):
        def generate(target, builder, signature, args):
            return builder.load(_address(target, builder, array, args[0], index, args[1]), align=8)

        if array.ndim == len(index) + 1 and array.layout == "C":
            return _LANES(array, types.StarArgTuple.from_types(index)), generate

    @intrinsic(prefer_literal=False)
    def put(_, value, array, *index):
        def generate(target, builder, signature, args):
            place = _address(target, builder, array, args[1], index, args[2])
            builder.store(_vector(target, builder, args[0], value), place, align=8)
            return target.get_dummy_value()

        if array.ndim == len(index) + 1 and array.layout == "C":
            return types.void(value, array, types.StarArgTuple.from_types(index)), generate

    def _unary(result, emit):
        return intrinsic(lambda _, a: (result(a), _lowering(emit)))

    def _pick(sign):
        def emit(builder, a, b):
            return builder.select(builder.fcmp_ordered(sign, b, a), b, a)

        return intrinsic(lambda _, a, b: (_LANES(a, b), _lowering(emit)))

    def _extreme(sign):
        def emit(builder, value):
            for distance in (1 << bit for bit in range(NODE_COUNT.bit_length() - 1)):
                order = ir.VectorType(ir.IntType(32), NODE_COUNT)([i ^ distance for i in range(NODE_COUNT)])
                other = builder.shuffle_vector(value, value, order)
                value = builder.select(builder.fcmp_ordered(sign, other, value), other, value)
            return builder.extract_element(value, ir.IntType(32)(0))

        return _unary(types.float64, emit)

    def _power_bits(builder, whole):
        biased = builder.add(builder.fptosi(whole, _WHOLE), _WHOLE([1023] * NODE_COUNT))
        return builder.bitcast(builder.shl(biased, _WHOLE([52] * NODE_COUNT)), _VECTOR)

    _BITS, _DOUBLE = ir.IntType(NODE_COUNT), ir.DoubleType()
    spread = _unary(_LANES, lambda b, x: x)
    anywhere = _unary(types.boolean, lambda b, m: b.icmp_unsigned("!=", b.bitcast(m, _BITS), _BITS(0)))
    total = _unary(
        types.float64,
        lambda b, x: _llvm(b, "vector.reduce.fadd", _DOUBLE, _DOUBLE(0), x, fastmath=("reassoc",)),
    )
    highest, lowest = _extreme(">"), _extreme("<")
    _rounded = _unary(_LANES, lambda b, x: _llvm(b, "rint", _VECTOR, x))
    _two_to_the = _unary(_LANES, _power_bits)
    larger, smaller = _pick(">"), _pick("<")
    where = intrinsic(
        lambda _, mask, a, b: (_LANES(mask, a, b), _lowering(lambda b, m, x, y: b.select(m, x, y)))
    )


_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))
_LOG_2 = math.log(2)


@inner
def exp(x: Lanes) -> Lanes:
    """With the error that the rounding of x implies anyway."""
    bounded = smaller(larger(spread(-700.0), x), 700.0)
    whole = _rounded(bounded * (1 / _LOG_2))
    rest = bounded - whole * _LOG_2
    series = spread(_TAYLOR[12])
    for k in range(11, -1, -1):
        series = series * rest + _TAYLOR[k]
    return where(x >= -700.0, series * _two_to_the(whole), where(x < 0.0, 0.0, x))
