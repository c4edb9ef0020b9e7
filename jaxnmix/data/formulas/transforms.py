"""The only functions and operators that a formula may use, and the walk that applies them."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxnmix.data.formulas.syntax import Node
from jaxnmix.data.formulas.values import (
    Basis,
    Factor,
    Logical,
    Numbers,
    Value,
    as_factor,
    as_number,
)
from jaxnmix.errors import InputError, suggest

_MAX_DEGREE = 20


@dataclass
class Memory:
    """What one call learnt from the training data, which stand for `rows` rows."""

    rows: int
    learnt: dict[str, Any] = field(default_factory=dict)

    def sample(self, x: Numbers) -> tuple[Numbers, float]:
        """The finite values of x, and the number of rows that each one stands for."""
        values = np.asarray(x)[np.isfinite(x)]
        if not values.size:
            raise InputError("it has no values to work from.")
        return values, max(self.rows / np.size(x), 1)


def _constant(value: Any, what: str) -> float:
    if np.ndim(number := as_number(value)):
        raise InputError(f"{what} must be one fixed value.")
    return float(number)


def _texts(value: Value) -> list[str]:
    factors = [as_factor(item) for item in (value if isinstance(value, list) else [value])]
    if any(np.ndim(factor.codes) or not factor.levels for factor in factors):
        raise InputError('levels must be fixed values, with words in quotes, as in "wet".')
    return list(dict.fromkeys(factor.levels[int(factor.codes)] for factor in factors))


_TRUE, _FALSE = Logical(np.array(1.0)), Logical(np.array(0.0))


def _scale(memory: Memory, /, x: Value, center: Value = _TRUE, scale: Value = _TRUE) -> Numbers:
    numbers = as_number(x)
    if not memory.learnt:
        values, repeats = memory.sample(numbers)
        shift, spread = _constant(center, "center"), _constant(scale, "scale")
        if isinstance(center, Logical):
            shift *= values.mean()
        if isinstance(scale, Logical) and spread:
            if shift and np.ptp(values) == 0:
                raise InputError("its values are all the same, so they cannot be scaled.")
            spread = np.sqrt(repeats * np.sum((values - shift) ** 2) / (repeats * values.size - 1))
        elif isinstance(scale, Logical):
            spread = 1.0
        memory.learnt.update(shift=shift, spread=spread)
    return (numbers - memory.learnt["shift"]) / memory.learnt["spread"]


def _poly(memory: Memory, /, x: Value, degree: Value = _TRUE, *, raw: Value = _FALSE) -> Basis:
    """Orthonormal polynomials, by the three-term recurrence that lets new rows reuse them."""
    numbers, order = as_number(x), _constant(degree, "the degree")
    if order not in range(1, _MAX_DEGREE + 1):
        raise InputError(f"the degree must be a whole number from 1 to {_MAX_DEGREE}.")
    if _constant(raw, "raw"):
        return Basis(np.stack([numbers**k for k in range(1, int(order) + 1)], axis=-1))
    if not memory.learnt:
        memory.learnt.update(_recurrence(*memory.sample(numbers), int(order)))
    columns = [np.zeros_like(numbers), np.full_like(numbers, memory.learnt["constant"])]
    for centre, previous, norm in memory.learnt["steps"]:
        columns.append(((numbers - centre) * columns[-1] - previous * columns[-2]) / norm)
    return Basis(np.stack(columns[2:], axis=-1))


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
    def transform(memory: Memory, /, x: Value, *, na_rm: Value = _TRUE) -> Numbers:
        if not memory.learnt:
            memory.learnt["value"] = np.array(statistic(*memory.sample(as_number(x))))
        return memory.learnt["value"]

    return transform


def _factor(_: Memory, /, x: Value, levels: Value | None = None) -> Factor:
    return as_factor(x) if levels is None else as_factor(x).recode(_texts(levels))


def _relevel(memory: Memory, /, x: Value, ref: Value) -> Factor:
    factor, first = as_factor(x), _texts(ref)[:1]
    # New rows need not include the baseline.
    if not memory.learnt and set(first).isdisjoint(factor.levels):
        raise InputError(f"ref is not one of the levels. {suggest(''.join(first), factor.levels)}")
    memory.learnt["checked"] = True
    return factor.recode(list(dict.fromkeys([*first, *factor.levels])))


def _log(_: Memory, /, x: Value, base: Value | None = None) -> Numbers:
    return np.log(as_number(x)) / (1 if base is None else np.log(as_number(base)))


def _ifelse(_: Memory, /, test: Value, yes: Value, no: Value) -> Numbers:
    truth = as_number(test)
    return np.where(np.isnan(truth), np.nan, np.where(truth, as_number(yes), as_number(no)))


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
    **dict.fromkeys(("factor", "as.factor", "C"), _factor),
    "relevel": _relevel,
    "log": _log,
    **{name: _elementwise(getattr(np, name)) for name in _PLAIN},
    "pmin": lambda _, x, y, /: np.minimum(as_number(x), as_number(y)),
    "pmax": lambda _, x, y, /: np.maximum(as_number(x), as_number(y)),
    "ifelse": _ifelse,
    "yday": _elementwise(_day_of_year),
    "mean": _summary(lambda x, _: x.mean()),
    "sd": _summary(lambda x, k: np.sqrt(k * x.size * x.var() / (k * x.size - 1))),
    "min": _summary(lambda x, _: x.min()),
    "max": _summary(lambda x, _: x.max()),
    "c": lambda _, /, *items: list(items),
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
        if node.kind == "operator" and node.value not in (*_ARITHMETIC, *_LOGIC, "%in%"):
            raise InputError(f"{node.value!r} cannot be used inside a function, as in {tree}.")
        if node.kind != "call":
            continue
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


def evaluate(node: Node, data: Mapping[str, Value], memory: Mapping[Node, Memory]) -> Value:
    """The value of a checked expression. A call with an empty memory learns from these data."""
    if node.kind == "name":
        return data[node.value]
    if node.kind == "number":
        return np.array(float(node.value))
    if node.kind == "string":
        return Factor(np.array(0), (node.value,))
    if node.kind == "truth":
        return _TRUE if node.value == "TRUE" else _FALSE
    positional, named = _arguments(node)
    args = [evaluate(arg, data, memory) for arg in positional]
    if node.kind == "call":
        options = {name: evaluate(arg, data, memory) for name, arg in named.items()}
        return TRANSFORMS[node.value](memory[node], *args, **options)
    return args[0] if node.kind == "group" else _operate(node.value, args)


def _operate(symbol: str, args: list[Value]) -> Value:
    if symbol == "%in%":
        factor = as_factor(args[0])
        return _logical(factor.recode(_texts(args[1])).codes >= 0, factor.codes < 0)
    if symbol in ("==", "!=") and any(isinstance(arg, Factor) for arg in args):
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
