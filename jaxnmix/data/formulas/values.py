"""What an expression can evaluate to. Arrays keep length 1 on the axes where they do not vary."""

from collections.abc import Sequence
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

    def recode(self, levels: Sequence[str]) -> "Factor":
        """The same labels among other levels. A label that is not one of them becomes missing."""
        position = {level: code for code, level in enumerate(levels)}
        lookup = np.array([*(position.get(level, -1) for level in self.levels), -1])
        return Factor(lookup[self.codes], tuple(levels))


class Logical(NamedTuple):
    """The result of a comparison: 1 or 0 in arithmetic, and a factor as a term."""

    truth: Numbers


class Basis(NamedTuple):
    """Several columns from one call, on the last axis."""

    columns: Float[np.ndarray, "... degree"]


Value = Numbers | Factor | Logical | Basis | list[Any]


def as_number(value: Value) -> Numbers:
    """A value that arithmetic can use."""
    if isinstance(value, Logical):
        return value.truth
    if isinstance(value, Factor):
        example = f" such as {value.levels[0]!r}" if value.levels else ""
        raise InputError(f"it needs numbers, but was given labels{example}.")
    if isinstance(value, Basis | list):
        raise InputError("it needs one number for each row, which poly() and c() do not give.")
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


def undefined(value: Value) -> Bool[np.ndarray, "..."]:
    """Where a value is missing or not finite."""
    if isinstance(value, Factor):
        return np.asarray(value.codes < 0)
    if isinstance(value, Basis):
        return np.asarray(~np.isfinite(value.columns).all(axis=-1))
    return np.asarray(~np.isfinite(as_number(value)))
