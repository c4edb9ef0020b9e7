"""A survey like another, with more or fewer sites, periods or visits."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxnmix.data.arrays import whole_option
from jaxnmix.data.counts import Counts
from jaxnmix.data.covariates import COVARIATE_GROUPS
from jaxnmix.data.limits import check_size
from jaxnmix.data.tables.table import as_list
from jaxnmix.errors import InputError
from jaxnmix.model.options import choose

_AXES = {"sites": 0, "periods": 1, "years": 1, "visits": 2}


def designs(counts: Counts, grid: Mapping[str, Any]) -> Iterator[tuple[tuple[int, ...], Counts]]:
    """Each combination of the sizes in the grid, with its survey."""
    if not isinstance(grid, Mapping) or not all(len(as_list(sizes)) for sizes in grid.values()):
        raise InputError(
            f"grid must be like {{'sites': [50, 100], 'visits': [2, 3]}}, not {grid!r}."
        )
    axes = [choose("axis of the grid", name, _AXES) for name in grid]
    if len(set(axes)) < len(axes):
        raise InputError("The grid has both years and periods, which are one axis. Remove one.")
    sizes = [[whole_option(size, name) for size in as_list(own)] for name, own in grid.items()]
    for chosen in itertools.product(*sizes):
        yield chosen, resized(counts, dict(zip(axes, chosen, strict=True))) if grid else counts


def resized(counts: Counts, sizes: Mapping[int, int]) -> Counts:
    """Covariates and missed surveys repeat in turn. One that numbers an axis goes on counting."""
    if 2 in sizes and (counts.y.shape[2] != counts.occasions or counts.breaks):
        raise InputError(
            "These counts' cells are not visits, so the grid cannot vary their number."
        )
    shape = [sizes.get(axis, size) for axis, size in enumerate(counts.y.shape)]
    check_size(*shape)
    picks = {axis: np.arange(size) % counts.y.shape[axis] for axis, size in sizes.items()}
    if shape[0] < len(counts.y):
        picks[0] = np.linspace(0, len(counts.y) - 1, shape[0]).round().astype(int)

    def taken(array: np.ndarray, may_count: bool = True) -> np.ndarray:
        for axis, own in picks.items():
            if axis >= array.ndim:
                continue
            steps = (
                np.diff(array, axis=axis) if may_count and array.dtype.kind in "if" else np.zeros(0)
            )
            counts_up = steps.size and (steps == steps.flat[0]).all() and steps.flat[0] % 1 == 0
            array = array.take(own, axis)
            if counts_up and axis:
                skipped = (np.arange(len(own)) - own).reshape(-1, *(1,) * (array.ndim - axis - 1))
                array = array + skipped * steps.flat[0]
        return array

    groups: dict[str, Any] = {
        group: {name: taken(values) for name, values in getattr(counts, group).items()}
        for group in COVARIATE_GROUPS
    }
    labels: dict[str, Any] = {"times": taken(counts.times), "periods": counts.periods}
    if 1 in sizes:
        first = counts.periods[0] if counts.periods.dtype.kind == "i" else 1
        labels = {"periods": first + np.arange(shape[1])}
    y, occasions = taken(counts.y, may_count=False), sizes.get(2, counts.occasions)
    kind: dict[str, Any] = {"protocol": counts.protocol, "breaks": counts.breaks}
    return Counts(y, **groups, **labels, **kind, occasions=occasions, levels=counts.levels)
