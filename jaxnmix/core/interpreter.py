"""Runs a program that JAX has traced, one NumPy operation at a time, and so with no compilation.

Compiling a Hessian takes seconds, and a small fit then runs it for a few hundredths. JAX still does
all of the differentiation. This file only carries out the array operations that result, and holds
no statistics. It raises `Unsupported` for any operation or option that it does not know.
"""

import functools
import inspect
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

# A jaxpr, whose classes differ between releases of JAX.
Traced = Any
Operation = Callable[..., Any]

# Calls that only wrap a program, with the option that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
}
# Options that change how an operation is compiled, and not its result.
_HINTS = {
    "precision",
    "unroll",
    "weak_type",
    "unique_indices",
    "indices_are_sorted",
    "ft_in",
    "ft_out",
}
_HINTS |= {
    "sharding",
    "out_sharding",
    "num_consts",
    "num_carry",
    "linear",
    "preferred_element_type",
    "branches_platforms",
}


class Unsupported(Exception):
    """The program must be compiled."""


class Interpreter:
    """Repeated operations are done once, those on constants in advance, and unused ones never.

    Attributes:
        operations: How many a call carries out, with a loop of unknown length counted ten times.
        numbers: How many numbers those operations write.
    """

    def __init__(self, traced: Traced) -> None:
        # Each value is a place in this list, which holds None until a call works it out.
        self._known: list[Any] = [None] * len(_open(traced).invars)
        self._steps: list[tuple[Operation, list[int], list[int], tuple[float, float]]] = []
        self._seen: dict[Any, list[int]] = {}
        # For a value that is broadcast, the place and shape of what it is broadcast from.
        self._small: dict[int, tuple[int, tuple[int, ...]]] = {}
        self._results = self._add(traced, list(range(len(self._known))))
        needed, self._plan = set(self._results), list[Any]()
        self.operations = self.numbers = 0.0
        for operation, inputs, outputs, (count, numbers) in reversed(self._steps):
            if needed.intersection(outputs):
                spent = [place for place in set(inputs) - needed if self._known[place] is None]
                self._plan.append((operation, inputs, outputs, spent))
                self.operations, self.numbers = self.operations + count, self.numbers + numbers
                needed.update(inputs)
        self._plan.reverse()
        self._known = [
            value if place in needed else None for place, value in enumerate(self._known)
        ]
        del self._steps, self._seen, self._small

    def __call__(self, *arguments: Any) -> list[Any]:
        values = [*arguments, *self._known[len(arguments) :]]
        for operation, inputs, outputs, spent in self._plan:
            result = operation(*[values[place] for place in inputs])
            if type(result) is list:
                for place, part in zip(outputs, result, strict=True):
                    values[place] = part
            else:
                values[outputs[0]] = result
            for place in spent:
                values[place] = None
        return [values[place] for place in self._results]

    def _add(self, traced: Traced, arguments: list[int]) -> list[int]:
        """Append a program's steps, and give the places of its results."""
        program = _open(traced)
        constants = [self._place(np.asarray(value)) for value in getattr(traced, "consts", ())]
        places = dict(
            zip([*program.constvars, *program.invars], constants + arguments, strict=True)
        )

        def place_of(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return places[atom]
            value = np.asarray(atom.val, atom.aval.dtype)
            key = value.dtype, value.shape, value.tobytes()
            return self._seen.setdefault(key, [self._place(value)])[0]

        for equation in program.eqns:
            name, inputs = equation.primitive.name, [place_of(atom) for atom in equation.invars]
            if name in _CALLS:
                outputs = self._add(equation.params[_CALLS[name]], inputs)
            elif name in ("stop_gradient", "copy"):
                outputs = inputs
            elif name == "cond" and (branch := self._known[inputs[0]]) is not None:
                outputs = self._add(equation.params["branches"][int(branch)], inputs[1:])
            elif (
                outputs := self._seen.get(key := (name, *inputs, *equation.params.items()))
            ) is None:  # type: ignore[assignment]
                outputs = self._seen[key] = self._step(equation, inputs)
            places.update(zip(equation.outvars, outputs, strict=True))
        return [place_of(atom) for atom in program.outvars]

    def _step(self, equation: Any, inputs: list[int]) -> list[int]:
        """Values that are only broadcast stay small, through any elementwise operations on them."""
        name, operation = equation.primitive.name, _operation(equation)
        shape, numbers = equation.outvars[0].aval.shape, sum(v.aval.size for v in equation.outvars)
        if name not in (*_ELEMENTWISE, *_ALSO_ELEMENTWISE, "broadcast_in_dim"):
            return self._append(operation, inputs, len(equation.outvars), numbers)
        given = zip(inputs, equation.invars, strict=True)
        inputs, shapes = zip(
            *(self._small.get(at, (at, v.aval.shape)) for at, v in given), strict=True
        )  # type: ignore[assignment]
        if name == "broadcast_in_dim":
            sizes = dict(zip(equation.params["broadcast_dimensions"], shapes[0], strict=False))
            own = tuple(sizes.get(axis, 1) for axis in range(len(shape))) if shapes[0] else ()
            operation = _costing(operator.methodcaller("reshape", own), 1, 0)
        else:
            own = np.broadcast_shapes(*shapes)
        is_same = name == "broadcast_in_dim" and own == shapes[0]
        small = (
            list(inputs) if is_same else self._append(operation, list(inputs), 1, math.prod(own))
        )
        if own == shape:
            return small
        whole = self._append(_costing(lambda x: np.broadcast_to(x, shape), 3, 0), small, 1, 0)
        self._small[whole[0]] = small[0], own
        return whole

    def _append(
        self, operation: Operation, inputs: list[int], count: int, numbers: int
    ) -> list[int]:
        arguments = [self._known[place] for place in inputs]
        if all(argument is not None for argument in arguments):
            with np.errstate(all="ignore"):
                result = operation(*arguments)
            return [self._place(part) for part in (result if type(result) is list else [result])]
        outputs = [self._place(None) for _ in range(count)]
        self._steps.append((operation, inputs, outputs, getattr(operation, "cost", (1, numbers))))
        return outputs

    def _place(self, value: Any) -> int:
        self._known.append(value)
        return len(self._known) - 1


def _open(traced: Traced) -> Traced:
    return getattr(traced, "jaxpr", traced)


def _operation(equation: Any) -> Operation:
    """A rule takes the types of its inputs and outputs, and by name each option that it knows."""
    name = equation.primitive.name
    options = {key: value for key, value in equation.params.items() if value is not None}
    if (rule := _RULES.get(name)) is None and name not in _ELEMENTWISE:
        raise Unsupported(name)
    known = _options_of(rule) if rule else set()
    if unknown := options.keys() - known - _HINTS:
        raise Unsupported(f"{name} with {unknown}")
    if rule is None:
        return _ELEMENTWISE[name]
    inputs, outputs = ([part.aval for part in side] for side in (equation.invars, equation.outvars))
    return rule(inputs, outputs, **{key: options[key] for key in known & options.keys()})


@functools.cache
def _options_of(rule: Callable[..., Operation]) -> set[str]:
    return set(list(inspect.signature(rule).parameters)[2:])


def _special(name: str) -> Operation:
    def operation(x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(x)

    return operation


_ELEMENTWISE: dict[str, Operation] = {
    **{
        name: getattr(operator, name)
        for name in ["add", "sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge"]
    },
    **{
        name: getattr(np, name)
        for name in ["exp", "expm1", "log", "log1p", "sqrt", "square", "sin", "cos", "sinh", "cosh"]
    },
    **{
        name: getattr(np, name)
        for name in ["tanh", "abs", "sign", "floor", "ceil", "real", "imag", "conj"]
    },
    **{"add_any": operator.add, "and": operator.and_, "or": operator.or_, "not": np.invert},
    **{"max": np.maximum, "min": np.minimum, "pow": np.power, "rem": np.fmod, "atan2": np.arctan2},
    **{"is_finite": np.isfinite, "asinh": np.arcsinh, "shift_right_arithmetic": np.right_shift},
    **{"erfc": _special("erfc"), "lgamma": _special("gammaln")},
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "complex": lambda real, imaginary: real + 1j * imaginary,
}


_ALSO_ELEMENTWISE = ("div", "round", "select_n", "integer_pow", "convert_element_type")


def _require(condition: Any, what: str) -> None:
    if not condition:
        raise Unsupported(what)


def _divide(_: Any, outputs: Any) -> Operation:
    if np.issubdtype(outputs[0].dtype, np.integer):
        return lambda a, b: (a - np.fmod(a, b)) // b
    return operator.truediv


def _round(_: Any, __: Any, rounding_method: int) -> Operation:
    _require(rounding_method == 1, "rounding away from 0")
    return np.rint


def _convert(_: Any, __: Any, new_dtype: np.dtype) -> Operation:
    return lambda x: (x if new_dtype.kind == "c" else x.real).astype(new_dtype, copy=False)


def _select(inputs: Any, _: Any) -> Operation:
    _require(inputs[0].dtype == bool, "a choice by number")
    return lambda condition, no, yes: np.where(condition, yes, no)


def _reshape(_: Any, outputs: Any, new_sizes: Any = None) -> Operation:
    return _costing(operator.methodcaller("reshape", outputs[0].shape), 1, 0)


def _slice(
    _: Any, __: Any, start_indices: Any, limit_indices: Any, strides: Any = None
) -> Operation:
    steps = strides or [1] * len(start_indices)
    return _costing(
        operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps))), 1, 0
    )


def _split(_: Any, __: Any, sizes: Any, axis: int) -> Operation:
    ends = np.cumsum([0, *sizes]).tolist()
    parts = [(*[slice(None)] * axis, slice(*pair)) for pair in itertools.pairwise(ends)]
    return _costing(lambda x: [x[part] for part in parts], 1, 0)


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
        _require(not between or min(low, high) >= 0, "spaced and negative padding")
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
    _require(inputs[0].dtype == inputs[1].dtype == outputs[0].dtype, "a product of mixed types")

    def operation(a: Any, b: Any) -> Any:
        left, right = (
            a.transpose(orders[0]).reshape(shapes[0]),
            b.transpose(orders[1]).reshape(shapes[1]),
        )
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
    _require(not fills or fill_value is not None, "a gather with no fill")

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

    return _costing(operation, 8, 2 * outputs[0].size)


def _scatter(adds: bool) -> Callable[..., Operation]:
    """The places that are written are those that the matching gather would read."""

    def rule(
        inputs: Any,
        _: Any,
        dimension_numbers: Any,
        mode: Any,
        update_jaxpr: Any = 0,
        update_consts: Any = 0,
    ) -> Operation:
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

        return _costing(operation, 25, array.size + 8 * updates.size)

    return rule


def _reduce(function: np.ufunc) -> Callable[..., Operation]:
    def rule(inputs: Any, outputs: Any, axes: Any) -> Operation:
        operation = functools.partial(function.reduce, axis=tuple(axes), dtype=outputs[0].dtype)
        return _costing(operation, 2, inputs[0].size)

    return rule


def _accumulate(function: np.ufunc) -> Callable[..., Operation]:
    def rule(_: Any, outputs: Any, axis: int, reverse: bool) -> Operation:
        order = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        return lambda x: function.accumulate(x[order], axis, outputs[0].dtype)[order]

    return rule


def _scan(inputs: Any, outputs: Any, jaxpr: Traced, length: int, reverse: bool) -> Operation:
    """The arguments are constants, a state, and sequences, which have a further first axis."""
    body, inner = Interpreter(jaxpr), _open(jaxpr)
    _require((len(inputs), len(outputs)) == (len(inner.invars), len(inner.outvars)), "this scan")
    whole = sum(own.ndim == part.aval.ndim for own, part in zip(inputs, inner.invars, strict=True))
    carried = sum(
        own.ndim == part.aval.ndim for own, part in zip(outputs, inner.outvars, strict=True)
    )

    def operation(*arguments: Any) -> list[Any]:
        constants, state = arguments[: whole - carried], arguments[whole - carried : whole]
        history = [np.empty(own.shape, own.dtype) for own in outputs[carried:]]
        for i in reversed(range(length)) if reverse else range(length):
            results = body(*constants, *state, *[sequence[i] for sequence in arguments[whole:]])
            state = tuple(results[:carried])
            for kept, result in zip(history, results[carried:], strict=True):
                kept[i] = result
        return [*state, *history]

    return _costing(operation, length * (body.operations + len(inputs)), length * body.numbers)


def _while(
    _: Any, __: Any, cond_jaxpr: Traced, body_jaxpr: Traced, cond_nconsts: int, body_nconsts: int
) -> Operation:
    goes_on, body, first = (
        Interpreter(cond_jaxpr),
        Interpreter(body_jaxpr),
        cond_nconsts + body_nconsts,
    )

    def operation(*arguments: Any) -> list[Any]:
        state = list(arguments[first:])
        while goes_on(*arguments[:cond_nconsts], *state)[0]:
            state = body(*arguments[cond_nconsts:first], *state)
        return state

    return _costing(operation, 10 * body.operations, 10 * body.numbers)


def _cond(_: Any, __: Any, branches: Sequence[Traced]) -> Operation:
    built = [Interpreter(branch) for branch in branches]
    usual = min(built, key=lambda branch: branch.operations)
    return _costing(lambda i, *rest: built[int(i)](*rest), usual.operations, usual.numbers)


def _platform(_: Any, __: Any, platforms: Any) -> Operation:
    """The branch for any device is in whole arrays, which suits NumPy better than a CPU's loops."""
    return lambda: np.int32(list(platforms).index(None))


def _costing(operation: Operation, operations: float, numbers: float) -> Operation:
    costed: Any = functools.partial(operation)
    costed.cost = operations, numbers
    return costed


_RULES: dict[str, Callable[..., Operation]] = {
    "div": _divide,
    "round": _round,
    "select_n": _select,
    "integer_pow": lambda _, __, y: (lambda x: x**y) if y >= 0 else (lambda x: 1 / x**-y),
    "convert_element_type": _convert,
    "iota": lambda _, __, dtype, shape, dimension: lambda: np.indices(shape, dtype)[dimension],
    "broadcast_in_dim": lambda _, __, shape, broadcast_dimensions: np.asarray,
    "reshape": _reshape,
    "squeeze": lambda inputs, outputs, dimensions: _reshape(inputs, outputs),
    "transpose": lambda _, __, permutation: _costing(lambda x: x.transpose(permutation), 1, 0),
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
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    "platform_index": _platform,
}
