"""What an expression can evaluate to. Arrays keep length 1 on the axes where they do not vary."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxnmix.data.labels import label_text
from jaxnmix.errors import InputError

Numbers = Float[np.ndarray, "..."]


class Factor(NamedTuple):
    """Labels, as positions among `levels` with -1 for missing."""

    codes: Int[np.ndarray, "..."]
    levels: tuple[str, ...]
    # R holds a column of labels as text, until a function such as factor() gives it levels.
    is_text: bool = False

    def recode(self, levels: Sequence[str]) -> "Factor":
        """The same labels among other levels. A label that is not one of them becomes missing."""
        position = {level: code for code, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, -1) for level in self.levels), -1])
        return Factor(lookup[self.codes], tuple(levels), self.is_text)


class Logical(NamedTuple):
    """The result of a comparison: 1 or 0 in arithmetic, and a factor as a term."""

    truth: Numbers


class BasisColumns(NamedTuple):
    """Several columns from one call, on the last axis."""

    columns: Float[np.ndarray, "... degree"]
    # Their names. The default is 1, 2, 3, ….
    labels: tuple[str, ...] = ()
    # For each smooth that the call makes, a suffix for its name and the columns that are penalised.
    penalised: tuple[tuple[str, Float[np.ndarray, "... curved"]], ...] = ()


Value = Numbers | Factor | Logical | BasisColumns | list[Any]

TRUE, FALSE = Logical(np.array(1.0)), Logical(np.array(0.0))


@dataclass
class TransformState:
    """The constants that one call takes from the fitted data, and reuses for new rows.

    They are a centre and a scale, say, or a list of levels. `rows` is the number of fitted rows.
    """

    rows: int
    constants: dict[str, Any] = field(default_factory=dict)

    def finite_values(self, x: Numbers) -> tuple[Numbers, float]:
        """The finite values of x, and the number of rows that each one stands for."""
        values = np.asarray(x)[np.isfinite(x)]
        if not values.size:
            raise InputError("it has no values to work from.")
        return values, max(self.rows / np.size(x), 1)


def is_truth(value: Value) -> bool:
    """Whether a value is a comparison, or a column of TRUE and FALSE."""
    if isinstance(value, Factor):
        return value.is_text and all(level.upper() in ("TRUE", "FALSE") for level in value.levels)
    return isinstance(value, Logical)


def as_number(value: Value) -> Numbers:
    """A value that arithmetic can use."""
    if isinstance(value, Logical):
        return value.truth
    if isinstance(value, Factor):
        if is_truth(value):
            truths = [float(level.upper() == "TRUE") for level in value.levels]
            return np.array([*truths, np.nan])[value.codes]
        example = f" such as {value.levels[0]!r}" if value.levels else ""
        raise InputError(f"it needs numbers, but was given labels{example}.")
    if isinstance(value, BasisColumns | list):
        raise InputError(
            "it needs one number for each row, which poly(), splines and c() do not give."
        )
    return value


def as_factor(value: Value) -> Factor:
    """A value as labels, with numbers in increasing order."""
    if isinstance(value, Factor):
        return value
    numbers = np.asarray(as_number(value))
    codes, seen = pd.factorize(np.where(np.isfinite(numbers), numbers, np.nan).ravel(), sort=True)
    texts = tuple(label_text(bool(x) if isinstance(value, Logical) else x) for x in seen)
    # Numbers that print alike are one level.
    return Factor(codes.reshape(numbers.shape), texts).recode(tuple(dict.fromkeys(texts)))


def as_constant(value: Value, what: str) -> float:
    """An argument that is one number for all rows."""
    if np.ndim(number := as_number(value)):
        raise InputError(f"{what} must be one fixed value.")
    return float(number)


def as_constants(value: Value, what: str) -> Float[np.ndarray, " items"]:
    """An argument that is one fixed number or a list of them."""
    return np.array([as_constant(item, f"each of {what}") for item in as_items(value)])


def as_labels(value: Value) -> list[str]:
    """An argument that is one fixed label or a list of them."""
    factors = [as_factor(item) for item in as_items(value)]
    if any(np.ndim(factor.codes) or factor.codes < 0 for factor in factors):
        raise InputError('levels must be fixed values, with words in quotes, as in "wet".')
    return [factor.levels[int(factor.codes)] for factor in factors]


def as_items(value: Value) -> list[Value]:
    """The items of a list, or a single value as a list of one."""
    return value if isinstance(value, list) else [value]


def undefined(value: Value) -> Bool[np.ndarray, "..."]:
    """Where a value is missing or not finite."""
    if isinstance(value, Factor):
        return np.asarray(value.codes < 0)
    if isinstance(value, BasisColumns):
        return np.asarray(~np.isfinite(value.columns).all(axis=-1))
    return np.asarray(~np.isfinite(as_number(value)))
