"""The columns that terms give, under R's rules for treatment contrasts."""

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxnmix.data.formulas.syntax import Node
from jaxnmix.data.formulas.terms import Formula
from jaxnmix.data.formulas.values import BasisColumns, Factor, Value, as_number
from jaxnmix.data.limits import MAX_COEFFICIENTS, MAX_DESIGN_ENTRIES
from jaxnmix.errors import InputError

# Each factor of a term, and whether its first level is left out as the baseline.
Coding = list[tuple[Node, bool]]


def model_matrix(
    formula: Formula, values: Mapping[Node, Value], shape: tuple[int, ...]
) -> tuple[tuple[str, ...], Float[np.ndarray, "*rows n"]]:
    """The names and the values of the columns, for rows of this shape."""
    codings = _codings(formula, values)
    parts = [[_names(node, values[node], drop) for node, drop in coding] for coding in codings]
    _check_width(formula.intercept + sum(math.prod(map(len, part)) for part in parts), shape)
    names = ["Intercept"] * formula.intercept
    blocks = [np.ones((*shape, int(formula.intercept)))]
    for coding, part in zip(codings, parts, strict=True):
        # Within an interaction the first factor varies fastest.
        names += [":".join(reversed(name)) for name in itertools.product(*reversed(part))]
        block = functools.reduce(_cross, (_columns(values[node], drop) for node, drop in coding))
        blocks.append(np.broadcast_to(block, (*shape, block.shape[-1])))
    return tuple(names), np.concatenate(blocks, axis=-1)


def _codings(formula: Formula, values: Mapping[Node, Value]) -> list[Coding]:
    """A factor drops its baseline where an earlier term already spans the rest of its term."""
    earlier: list[set[Node]] = [set()]
    has_constant = formula.intercept
    codings = []
    for term in formula.terms:
        coding = []
        for node in term:
            rest = set(term) - {node}
            drop = any(rest <= other for other in earlier)
            if isinstance(values[node], Factor) and not has_constant:
                drop, has_constant = False, True
            coding.append((node, drop))
        codings.append(coding)
        earlier.append(set(term))
    return codings


def _names(node: Node, value: Value, drop: bool) -> list[str]:
    name = node.value if node.kind == "name" else str(node)
    if isinstance(value, Factor):
        return [f"{name}[{'T.' * drop}{level}]" for level in value.levels[drop:]]
    if isinstance(value, BasisColumns):
        return [f"{name}[{k}]" for k in value.labels or range(1, value.columns.shape[-1] + 1)]
    return [name]


def _columns(value: Value, drop: bool) -> Float[np.ndarray, "... n"]:
    if isinstance(value, Factor):
        return np.equal.outer(value.codes, np.arange(int(drop), len(value.levels))).astype(float)
    return (
        value.columns if isinstance(value, BasisColumns) else np.expand_dims(as_number(value), -1)
    )


def _cross(
    left: Float[np.ndarray, "... m"], right: Float[np.ndarray, "... n"]
) -> Float[np.ndarray, "... m*n"]:
    product = right[..., :, None] * left[..., None, :]
    return product.reshape(*product.shape[:-2], left.shape[-1] * right.shape[-1])


def _check_width(width: int, shape: tuple[int, ...]) -> None:
    rows = math.prod(shape)
    if width > MAX_COEFFICIENTS or width * rows > MAX_DESIGN_ENTRIES:
        raise InputError(
            f"it has {width:,} coefficients for {rows:,} rows, and the limits are "
            f"{MAX_COEFFICIENTS:,} coefficients and {MAX_DESIGN_ENTRIES:,} entries. Look for a "
            "factor with a level for almost every row."
        )
