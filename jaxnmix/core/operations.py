"""NumPy's version of each array operation that the interpreter meets in a traced program."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

Operation = Callable[..., Any]
# It takes the types of an operation's inputs and outputs, and by name each option that it knows.
Rule = Callable[..., Operation]


class Unsupported(Exception):
    """The program must be compiled."""


def _erfc(x: Any) -> Any:
    # A few numbers take less time one by one than SciPy takes to import.
    if x.size < 50_000:
        return np.fromiter(map(math.erfc, x.ravel().tolist()), x.dtype).reshape(x.shape)
    from scipy.special import erfc

    return erfc(x)


_OPERATORS = "add sub mul neg eq ne lt le gt ge"
_FUNCTIONS = (
    "exp expm1 log log1p sqrt square sin cos sinh cosh tanh abs sign floor ceil real imag conj"
)
_PLAIN: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    **{name: getattr(np, name) for name in _FUNCTIONS.split()},
    **{"add_any": operator.add, "and": operator.and_, "or": operator.or_, "not": np.invert},
    **{"max": np.maximum, "min": np.minimum, "pow": np.power, "rem": np.fmod, "atan2": np.arctan2},
    **{"is_finite": np.isfinite, "asinh": np.arcsinh, "shift_right_arithmetic": np.right_shift},
    "erfc": _erfc,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "complex": lambda real, imaginary: real + 1j * imaginary,
}
ELEMENTWISE = {*_PLAIN, "div", "round", "select_n", "integer_pow", "convert_element_type"}


def require(condition: Any, what: str) -> None:
    if not condition:
        raise Unsupported(what)


def _without_options(operation: Operation) -> Rule:
    return lambda _, __: operation


def _divide(_: Any, outputs: Any) -> Operation:
    if np.issubdtype(outputs[0].dtype, np.integer):
        return lambda a, b: (a - np.fmod(a, b)) // b
    return operator.truediv


def _round(_: Any, __: Any, rounding_method: int) -> Operation:
    require(rounding_method == 1, "rounding away from 0")
    return np.rint


def _convert(_: Any, __: Any, new_dtype: np.dtype) -> Operation:
    return lambda x: (x if new_dtype.kind == "c" else x.real).astype(new_dtype, copy=False)


def _select(inputs: Any, _: Any) -> Operation:
    require(inputs[0].dtype == bool, "a choice by number")
    return lambda condition, no, yes: np.where(condition, yes, no)


def _reshape(_: Any, outputs: Any, new_sizes: Any = None) -> Operation:
    return costing(operator.methodcaller("reshape", outputs[0].shape), 1, 0)


def _slice(
    _: Any, __: Any, start_indices: Any, limit_indices: Any, strides: Any = None
) -> Operation:
    steps = strides or [1] * len(start_indices)
    return costing(
        operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps))), 1, 0
    )


def _split(_: Any, __: Any, sizes: Any, axis: int) -> Operation:
    ends = np.cumsum([0, *sizes]).tolist()
    parts = [(*[slice(None)] * axis, slice(*pair)) for pair in itertools.pairwise(ends)]
    return costing(lambda x: [x[part] for part in parts], 1, 0)


def _stack(_: Any, __: Any, axis: int) -> Operation:
    new_axis = (*[slice(None)] * axis, None)
    return lambda *parts: np.concatenate([part[new_axis] for part in parts], axis)


def _dynamic_slice(inputs: Any, _: Any, slice_sizes: Any) -> Operation:
    def operation(x: Any, *starts: Any) -> Any:
        firsts = np.clip(starts, 0, np.subtract(inputs[0].shape, slice_sizes))
        return x[tuple(map(slice, firsts, firsts + slice_sizes))]

    return operation


def _pad(inputs: Any, outputs: Any, padding_config: Any) -> Operation:
    """Negative padding drops elements."""
    source, target = [], []
    for size, (low, high, between) in zip(inputs[0].shape, padding_config, strict=True):
        require(not between or min(low, high) >= 0, "spaced and negative padding")
        source.append(slice(max(-low, 0), size - max(-high, 0)))
        kept = source[-1].stop - source[-1].start
        target.append(slice(max(low, 0), max(low, 0) + kept * (between + 1), between + 1))

    def operation(x: Any, fill: Any) -> Any:
        padded = np.full(outputs[0].shape, fill)
        padded[tuple(target)] = x[tuple(source)]
        return padded

    return operation


def _dot(inputs: Any, outputs: Any, dimension_numbers: Any) -> Operation:
    orders, shapes = [], []
    for side, (array, summed, batch) in enumerate(zip(inputs, *dimension_numbers, strict=True)):
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        orders.append([axis for group in groups for axis in group])
        shapes.append([math.prod(array.shape[axis] for axis in group) for group in groups])
    require(inputs[0].dtype == inputs[1].dtype == outputs[0].dtype, "a product of mixed types")

    def operation(a: Any, b: Any) -> Any:
        left = a.transpose(orders[0]).reshape(shapes[0])
        right = b.transpose(orders[1]).reshape(shapes[1])
        return (left * right if shapes[0][2] == 1 else left @ right).reshape(outputs[0].shape)

    return operation


def _gather(
    inputs: Any,
    outputs: Any,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any = None,
) -> Operation:
    """Each slice is an element of a view that holds all of the slices of that size."""
    numbers, shape, batch = dimension_numbers, inputs[0].shape, inputs[1].shape[:-1]
    last = np.subtract(shape, slice_sizes)[list(numbers.start_index_map)]
    fixed: list[Any] = [np.zeros(batch, int)] * len(shape)
    for axis, own in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        fixed[axis] = np.indices(batch)[own]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [size for axis, size in enumerate(slice_sizes) if axis not in dropped]
    windows = (*(np.subtract(shape, slice_sizes) + 1), *slice_sizes)
    others = [axis for axis in range(outputs[0].ndim) if axis not in numbers.offset_dims]
    order = np.argsort([*others, *numbers.offset_dims])
    fills = mode.name == "FILL_OR_DROP"
    require(not fills or fill_value is not None, "a gather with no fill")

    def operation(x: Any, indices: Any) -> Any:
        starts, inside = list(fixed), np.minimum(np.maximum(indices, 0), last)
        for number, axis in enumerate(numbers.start_index_map):
            starts[axis] = inside[..., number]
        x = np.ascontiguousarray(x)
        slices = np.ndarray(windows, x.dtype, x, 0, 2 * x.strides)[tuple(starts)].reshape(
            *batch, *kept
        )
        if fills:
            is_inside = (inside == indices).all(-1).reshape(*batch, *[1] * len(kept))
            slices = np.where(is_inside, slices, np.array(fill_value, x.dtype))
        return slices.transpose(order)

    return costing(operation, 8, 2 * outputs[0].size)


def _scatter(adds: bool) -> Rule:
    """The places that are written are those that the matching gather would read."""

    def rule(inputs: Any, _: Any, dimension_numbers: Any, mode: Any) -> Operation:
        from jax import lax

        (array, _, updates), own = inputs, dimension_numbers
        window = iter(updates.shape[axis] for axis in own.update_window_dims)
        dropped = (*own.inserted_window_dims, *own.operand_batching_dims)
        sizes = [1 if axis in dropped else next(window) for axis in range(array.ndim)]
        gather = _gather(
            inputs, [updates], lax.GatherDimensionNumbers(*own), sizes, mode, array.size
        )
        positions = np.arange(array.size).reshape(array.shape)

        def operation(x: Any, indices: Any, values: Any) -> Any:
            # One further element takes whatever falls outside.
            flat, places = np.append(x, np.zeros(1, x.dtype)), gather(positions, indices).ravel()
            if adds:
                np.add.at(flat, places, values.ravel())
            else:
                flat[places] = values.ravel()
            return flat[:-1].reshape(array.shape)

        return costing(operation, 25, array.size + 8 * updates.size)

    return rule


def _reduce(function: np.ufunc) -> Rule:
    def rule(inputs: Any, outputs: Any, axes: Any) -> Operation:
        operation = functools.partial(function.reduce, axis=tuple(axes), dtype=outputs[0].dtype)
        return costing(operation, 2, inputs[0].size)

    return rule


def _accumulate(function: np.ufunc) -> Rule:
    def rule(_: Any, outputs: Any, axis: int, reverse: bool) -> Operation:
        order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        return lambda x: function.accumulate(x[order], axis, outputs[0].dtype)[order]

    return rule


def _platform(_: Any, __: Any, platforms: Any) -> Operation:
    """The branch for any device is in whole arrays, which suits NumPy better than a CPU's loops."""
    return lambda: np.int32(list(platforms).index(None))


def costing(operation: Operation, operations: float, numbers: float) -> Operation:
    """With a cost other than one operation that writes each number of its result once."""
    costed: Any = functools.partial(operation)
    costed.cost = operations, numbers
    return costed


RULES: dict[str, Rule] = {
    **{name: _without_options(operation) for name, operation in _PLAIN.items()},
    "div": _divide,
    "round": _round,
    "select_n": _select,
    "integer_pow": lambda _, __, y: (lambda x: x**y) if y >= 0 else (lambda x: 1 / x**-y),
    "convert_element_type": _convert,
    "iota": lambda _, __, dtype, shape, dimension: lambda: np.indices(shape, dtype)[dimension],
    "broadcast_in_dim": lambda _, __, shape, broadcast_dimensions: np.asarray,
    "broadcast_to": lambda _, outputs: costing(
        lambda x: np.broadcast_to(x, outputs[0].shape), 3, 0
    ),
    "reshape": _reshape,
    "squeeze": lambda inputs, outputs, dimensions: _reshape(inputs, outputs),
    "transpose": lambda _, __, permutation: costing(lambda x: x.transpose(permutation), 1, 0),
    "rev": lambda _, __, dimensions: lambda x: np.flip(x, dimensions),
    "tile": lambda _, __, reps: lambda x: np.tile(x, reps),
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "pad": _pad,
    "concatenate": lambda _, __, dimension: lambda *parts: np.concatenate(parts, dimension),
    "stack": _stack,
    "unstack": lambda _, __, axis: lambda x: list(np.moveaxis(x, axis, 0)),
    "split": _split,
    "dot_general": _dot,
    "gather": _gather,
    "scatter": _scatter(adds=False),
    "scatter-add": _scatter(adds=True),
    "reduce_sum": _reduce(np.add),
    "reduce_prod": _reduce(np.multiply),
    "reduce_max": _reduce(np.maximum),
    "reduce_min": _reduce(np.minimum),
    "reduce_and": _reduce(np.logical_and),
    "reduce_or": _reduce(np.logical_or),
    "argmax": lambda _, __, axes, index_dtype: lambda x: x.argmax(*axes).astype(index_dtype),
    "cumsum": _accumulate(np.add),
    "cummax": _accumulate(np.maximum),
    "platform_index": _platform,
}
