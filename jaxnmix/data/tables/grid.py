"""Rows placed in the sites × periods × visits array, each covariate at its coarsest level."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxnmix.data.covariates import COVARIATE_GROUPS, Levels, as_covariate, decode
from jaxnmix.data.labels import plain
from jaxnmix.data.tables.table import RowMask, Rows, Table

Values = Float[np.ndarray, "rows"]
Gridded = Float[np.ndarray, "..."]


@dataclass(frozen=True)
class Grid:
    """Each row's site, period and visit. A row that is no survey has -1 for the last two."""

    table: Table
    codes: tuple[Rows, Rows, Rows]
    shape: tuple[int, int, int]
    counted: RowMask

    def cells(self, axes: int) -> Rows:
        """Each row's flat position on the first `axes` axes, or -1."""
        flat = np.ravel_multi_index(self.codes[:axes], self.shape[:axes], mode="clip")
        return np.where(self.codes[axes - 1] < 0, -1, flat)

    def spread(self, values: Values, axes: int) -> Gridded:
        """The rows' values on the first `axes` axes, with NaN where no row has one."""
        cells = self.cells(axes)
        known = (cells >= 0) & ~np.isnan(values)
        array = np.full(self.shape[:axes], np.nan)
        array.ravel()[cells[known]] = values[known]
        return array

    def coarsest(self, name: str, values: Values) -> Gridded:
        """A covariate on the fewest axes that hold all of its values."""
        for axes in (1, 2):
            array, cells = self.spread(values, axes), self.cells(axes)
            implied = np.append(array, np.nan)[cells]
            known = (cells >= 0) & ~np.isnan(values)
            if (implied[known] == values[known]).all() and self._fills(name, values, implied, axes):
                return self._shared(array) if axes == 2 else array
        return self._shared(self.spread(values, 3))

    def _fills(self, name: str, values: Values, implied: Values, axes: int) -> bool:
        """Whether blanks beside counts stand for the value in the neighbouring rows.

        They do where a value was written once for each group, or left out now and then. They do
        not in a column of occasional remarks.
        """
        gaps = self.counted & np.isnan(values) & ~np.isnan(implied)
        if not gaps.any():
            return True
        if not self.table.style.fills_covariates:
            return False
        mostly_blank = 2 * np.isnan(values[self.counted]).sum() > self.counted.sum()
        if mostly_blank and np.isnan(implied[self.counted]).any():
            return False
        unit = "site" if axes == 1 else "site and period"
        self.table.log.warn(
            f"Column {name!r} has one value for each {unit}, which is also used where it is "
            f"missing ({gaps.sum():,} of the rows, first {self.table.line(int(np.argmax(gaps)))}). "
            "Fill in those values to be sure."
        )
        return True

    def _shared(self, array: Gridded) -> Gridded:
        """Where all the surveyed sites agree, as on a year's weather, so do the others."""
        common, known = np.fmax.reduce(array, axis=0), ~np.isnan(array)
        if known.sum(axis=0).max() < 2 or (known & (array != common)).any():
            return array
        return np.where(self._surveyed(array.ndim), array, common)

    def _surveyed(self, axes: int) -> Bool[np.ndarray, "..."]:
        return ~np.isnan(self.spread(np.where(self.counted, 1.0, np.nan), axes))


def as_floats(column: pd.Series) -> tuple[Values, Levels | None]:
    """A typed column as floats, with labels as positions among their levels."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return as_covariate("", column)[0], None
    codes = column.cat.codes.to_numpy()
    return np.where(codes < 0, np.nan, codes), tuple(map(plain, column.cat.categories))


def add_covariate(
    arguments: dict[str, Any], name: str, array: Gridded, levels: Levels | None
) -> None:
    """Put a covariate among the arguments of `Counts`, at the level that its axes imply."""
    if levels is not None:
        arguments.setdefault("levels", {})[name] = levels
        array = decode(np.nan_to_num(array, nan=-1).astype(np.intp), levels)
    arguments.setdefault(COVARIATE_GROUPS[array.ndim - 1], {})[name] = array
