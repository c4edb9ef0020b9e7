"""A parameter against one of its covariates."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxnmix.errors import InputError
from jaxnmix.model.options import choose
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.plots import canvas
from jaxnmix.results.typical import described, fitted_values, typical

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _RUG = 200, 300


def effect(
    fit: Fit,
    parameter: str,
    covariate: str,
    *,
    at: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """A parameter on its natural scale, across the fitted range or levels of a covariate.

    Smooths are included, and random effects are 0.

    Args:
        fit: The fit.
        parameter: The parameter, such as "lam" or "p".
        covariate: A covariate in its formula.
        at: Values for its other covariates. The default is the median, or the commonest level.
        level: The coverage of the intervals.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> nm.plots.effect(fit, "p", "wind").get_xlabel()
        'wind'
    """
    columns = fitted_values(estimate_of(fit), parameter)
    column = choose(f"covariate of {parameter} called", covariate, columns)
    held: dict[str, Any] = {n: typical(v) for n, v in columns.items() if n != covariate}
    for name in at or {}:
        choose(f"other covariate of {parameter} called", name, held)
    held |= at or {}

    def predicted(values: Any) -> pd.DataFrame:
        return fit.predict(parameter, held | {covariate: values}, random=False, level=level)

    distinct = column.drop_duplicates().sort_values().to_numpy()
    table = None
    if column.dtype.kind == "f" and len(distinct) > 2:
        grid = np.linspace(distinct[0], distinct[-1], _POINTS)
        try:
            table = predicted(grid)
        except InputError:
            # Numbers in factor(), say, have no values in between.
            table = None
    if table is None:
        table, ax = predicted(distinct), canvas.axes(ax)
        canvas.whiskers(ax, canvas.categories(ax, distinct), table)
    else:
        ax = canvas.axes(ax)
        canvas.band(ax, grid, table)
        _rug(ax, distinct)
    canvas.from_zero(ax)
    title = canvas.interval_title(table, level) + (f", at {described(held)}" if held else "")
    return canvas.labelled(ax, covariate, _axis_label(fit, parameter), title)


def _rug(ax: "Axes", values: np.ndarray) -> None:
    """Where the data lie, since a curve is only a guess elsewhere."""
    shown = values[canvas.evenly(len(values), _RUG)]
    style: dict[str, Any] = {"color": canvas.FAINT, "markeredgewidth": 0.5, "markersize": 10}
    ax.plot(shown, np.zeros(len(shown)), "|", transform=ax.get_xaxis_transform(), **style)
    if (values % 1 == 0).all():
        canvas.whole_ticks(ax.xaxis)


def _axis_label(fit: Fit, name: str) -> str:
    words = estimate_of(fit).problem.structure.meaning(name)
    return f"{words} ({name})" if words else name
