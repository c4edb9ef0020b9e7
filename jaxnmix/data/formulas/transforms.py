"""The only functions and operators that a formula may use, and the walk that applies them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxnmix.data.formulas import factors, splines
from jaxnmix.data.formulas.syntax import Node
from jaxnmix.data.formulas.values import (
    FALSE,
    TRUE,
    BasisColumns,
    Factor,
    Logical,
    Numbers,
    TransformState,
    Value,
    as_constant,
    as_constants,
    as_factor,
    as_items,
    as_labels,
    as_number,
    is_truth,
)
from jaxnmix.data.limits import MAX_LEVELS
from jaxnmix.errors import InputError, suggest

_MAX_DEGREE = 20
# The random terms that are written as calls, with their numbers of coordinates.
CORRELATED = {"gp": 2, "ar1": 1}
_OTHER_SPLINES = ("te", "ti", "t2", "rcs")


def _scale(
    state: TransformState, /, x: Value, center: Value = TRUE, scale: Value = TRUE
) -> Numbers:
    numbers = as_number(x)
    if not state.constants:
        values, repeats = state.finite_values(numbers)
        shift, spread = as_constant(center, "center"), as_constant(scale, "scale")
        if isinstance(center, Logical):
            shift *= values.mean()
        if isinstance(scale, Logical) and spread:
            if shift and np.ptp(values) == 0:
                raise InputError("its values are all the same, so they cannot be scaled.")
            spread = np.sqrt(repeats * np.sum((values - shift) ** 2) / (repeats * values.size - 1))
        elif isinstance(scale, Logical):
            spread = 1.0
        state.constants.update(shift=shift, spread=spread)
    return (numbers - state.constants["shift"]) / state.constants["spread"]


def _poly(
    state: TransformState, /, x: Value, degree: Value = TRUE, *, raw: Value = FALSE
) -> BasisColumns:
    """Orthonormal polynomials, by the three-term recurrence that lets new rows reuse them."""
    numbers, order = as_number(x), as_constant(degree, "the degree")
    if order not in range(1, _MAX_DEGREE + 1):
        raise InputError(f"the degree must be a whole number from 1 to {_MAX_DEGREE}.")
    if as_constant(raw, "raw"):
        return BasisColumns(np.stack([numbers**k for k in range(1, int(order) + 1)], axis=-1))
    if not state.constants:
        state.constants.update(_recurrence(*state.finite_values(numbers), int(order)))
    columns = [np.zeros_like(numbers), np.full_like(numbers, state.constants["constant"])]
    for centre, previous, norm in state.constants["steps"]:
        columns.append(((numbers - centre) * columns[-1] - previous * columns[-2]) / norm)
    return BasisColumns(np.stack(columns[2:], axis=-1))


def _recurrence(x: Numbers, repeats: float, degree: int) -> dict[str, Any]:
    if len(np.unique(x)) <= degree:
        raise InputError("the degree must be less than the number of distinct values.")
    constant = (repeats * x.size) ** -0.5
    older, old, previous = np.zeros_like(x), np.full_like(x, constant), 0.0
    steps = []
    for _ in range(degree):
        centre = np.average(x, weights=old**2)
        new = (x - centre) * old - previous * older
        norm = np.sqrt(repeats * np.sum(new**2))
        steps.append((centre, previous, norm))
        older, old, previous = old, new / norm, norm
    return {"constant": constant, "steps": steps}


def _summary(statistic: Callable[[Numbers, float], Any]) -> Callable[..., Numbers]:
    # Missing values are always passed over, but R users will write na.rm = TRUE.
    def transform(state: TransformState, /, x: Value, *, na_rm: Value = TRUE) -> Numbers:
        if not state.constants:
            state.constants["value"] = np.array(statistic(*state.finite_values(as_number(x))))
        return state.constants["value"]

    return transform


def _quantile(
    state: TransformState, /, x: Value, probs: Value | None = None, *, na_rm: Value = TRUE
) -> Value:
    """R's default, type 7: the sorted values interpolated at the position p (n - 1)."""
    if not state.constants:
        chances = np.linspace(0, 1, 5) if probs is None else as_constants(probs, "probs")
        if not ((chances >= 0) & (chances <= 1)).all():
            raise InputError("probs must lie between 0 and 1.")
        values, repeats = state.finite_values(as_number(x))
        position = chances * (repeats * values.size - 1)
        low, high = np.sort(values)[
            (np.stack([np.floor(position), np.ceil(position)]) // repeats).astype(int)
        ]
        state.constants["values"] = [np.array(q) for q in low + position % 1 * (high - low)]
    found = state.constants["values"]
    return found[0] if len(found) == 1 else found


def _sequence(start: Value, end: Value, by: Value | None = None) -> list[Numbers]:
    first, last = as_constant(start, "the start"), as_constant(end, "the end")
    step = np.copysign(1.0, last - first) if by is None else np.float64(as_constant(by, "by"))
    if not 0 <= (steps := (last - first) / step) < MAX_LEVELS:
        raise InputError(f"a sequence must reach its end in under {MAX_LEVELS:,} steps.")
    return [np.array(first + k * step) for k in range(int(steps + 1e-10) + 1)]


def _round(_: TransformState, /, x: Value, digits: Value = FALSE) -> Numbers:
    """The nearer of the two neighbouring decimals, and the even one if they are as near."""
    if (places := as_constant(digits, "digits")) not in range(-15, 16):
        raise InputError("digits must be a whole number from -15 to 15.")
    numbers, unit = as_number(x), 10.0**places
    whole = np.floor(numbers * unit)
    below, above = whole / unit, np.ceil(numbers * unit) / unit
    excess = (numbers - below) - (above - numbers)
    return np.where((excess < 0) | ((excess == 0) & (whole % 2 == 0)), below, above)


def _log(_: TransformState, /, x: Value, base: Value | None = None) -> Numbers:
    return np.log(as_number(x)) / (1 if base is None else np.log(as_number(base)))


def _day_of_year(days: Numbers) -> Numbers:
    dates = np.floor(days).astype("datetime64[D]")
    return (dates - dates.astype("datetime64[Y]")) / np.timedelta64(1, "D") + 1


def _elementwise(function: Callable[[Numbers], Numbers]) -> Callable[..., Numbers]:
    return lambda _, /, x: function(as_number(x))


_PLAIN = ("log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "floor")
TRANSFORMS: dict[str, Callable[..., Value]] = {
    "I": lambda _, /, x: x,
    "offset": _elementwise(np.asarray),
    "scale": _scale,
    "poly": _poly,
    "s": splines.smooth,
    "ns": splines.ns,
    "bs": splines.bs,
    **dict.fromkeys(("factor", "as.factor", "C"), factors.factor),
    "relevel": factors.relevel,
    "cut": factors.cut,
    "interaction": factors.interaction,
    "as.character": factors.as_character,
    "as.numeric": factors.as_numeric,
    "as.integer": lambda state, /, x: np.trunc(factors.as_numeric(state, x)),
    "round": _round,
    "ceiling": _elementwise(np.ceil),
    "log": _log,
    **{name: _elementwise(getattr(np, name)) for name in _PLAIN},
    "pmin": lambda _, x, y, /: np.minimum(as_number(x), as_number(y)),
    "pmax": lambda _, x, y, /: np.maximum(as_number(x), as_number(y)),
    "ifelse": factors.ifelse,
    "yday": _elementwise(_day_of_year),
    "mean": _summary(lambda x, _: x.mean()),
    "median": _summary(lambda x, _: np.median(x)),
    "quantile": _quantile,
    "sd": _summary(lambda x, k: np.sqrt(k * x.size * x.var() / (k * x.size - 1))),
    "min": _summary(lambda x, _: x.min()),
    "max": _summary(lambda x, _: x.max()),
    "c": lambda _, /, *items: [item for part in items for item in as_items(part)],
    "seq": lambda _, start, end, /, by=None: _sequence(start, end, by),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_LOGIC: dict[str, Callable[..., Any]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
}


def check_calls(tree: Node) -> None:
    """Refuse any function, argument or operator that is not listed here."""
    for node in tree.walk():
        if node.kind == "operator" and node.value not in (*_ARITHMETIC, *_LOGIC, "%in%", ":"):
            raise InputError(f"{node.value!r} cannot be used inside a function, as in {tree}.")
        if node.kind != "call":
            continue
        if node.value in _OTHER_SPLINES:
            raise InputError(f"{node.value}() is not supported. Use s(x), s(x, y) or ns(x, 4).")
        if node.value in CORRELATED or (node.value == "s" and node is not tree):
            raise InputError(f"{node} can only be added to the other terms, with +.")
        if node.value not in TRANSFORMS:
            hint = suggest(node.value, TRANSFORMS)
            raise InputError(f"{node.value}() is not a function that formulas may call. {hint}")
        positional, named = _arguments(node)
        if len(positional) + len(named) < len(node.args):
            raise InputError(f"{node} is given the same argument twice.")
        try:
            inspect.signature(TRANSFORMS[node.value]).bind(None, *positional, **named)
        except TypeError as error:
            raise InputError(f"{node} has the wrong arguments: {error}.") from None


def _arguments(node: Node) -> tuple[list[Node], dict[str, Node]]:
    named = {a.value.replace(".", "_"): a.args[0] for a in node.args if a.kind == "keyword"}
    return [arg for arg in node.args if arg.kind != "keyword"], named


def evaluate(node: Node, data: Mapping[str, Value], states: Mapping[Node, TransformState]) -> Value:
    """The value of a checked expression. A call with no constants yet takes them from `data`."""
    if node.kind == "name":
        return data[node.value]
    if node.kind == "number":
        return np.array(float(node.value))
    if node.kind == "string":
        return Factor(np.array(0), (node.value,), is_text=True)
    if node.kind == "truth":
        return TRUE if node.value == "TRUE" else FALSE
    positional, named = _arguments(node)
    args = [evaluate(arg, data, states) for arg in positional]
    if node.kind == "call":
        options = {name: evaluate(arg, data, states) for name, arg in named.items()}
        return TRANSFORMS[node.value](states[node], *args, **options)
    return args[0] if node.kind == "group" else _operate(node.value, args)


def _operate(symbol: str, args: list[Value]) -> Value:
    if symbol == ":":
        return _sequence(*args)
    if symbol == "%in%":
        factor = as_factor(args[0])
        return _logical(factor.recode(as_labels(args[1])).codes >= 0, factor.codes < 0)
    has_labels = any(isinstance(arg, Factor) and not is_truth(arg) for arg in args)
    if symbol in ("==", "!=") and has_labels:
        left, right = map(as_factor, args)
        truth = _LOGIC[symbol](left.codes, right.recode(left.levels).codes)
        return _logical(truth, (left.codes < 0) | (right.codes < 0))
    numbers = [as_number(arg) for arg in args]
    if symbol in _LOGIC:
        unknown = functools.reduce(np.logical_or, map(np.isnan, numbers))
        return _logical(_LOGIC[symbol](*numbers), unknown)
    return _ARITHMETIC[symbol](*([0.0] * (2 - len(numbers))), *numbers)


def _logical(truth: Any, unknown: Any) -> Logical:
    return Logical(np.where(unknown, np.nan, truth))
