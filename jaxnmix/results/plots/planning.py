"""Power across a grid of designs."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxnmix.errors import InputError
from jaxnmix.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_TARGET = 0.8


def power(
    table: pd.DataFrame,
    parameter: str | None = None,
    term: str | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Power along the grid's first axis, with a line for each size on its other axes.

    Args:
        table: From `power`, with a grid.
        parameter: The parameter to show. The default is the trend, or else the first effect of a
            covariate.
        term: The term to show, if the parameter has several.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> table = nm.power(fit, n=4, seed=1, grid={"sites": [50, 60]})
        >>> nm.plots.power(table).get_ylabel()
        'Power for trend: overall'
    """
    if not isinstance(table, pd.DataFrame) or "power" not in table or table.index.nlevels < 3:
        raise InputError(
            "This needs a table from power() with a grid, such as grid={'sites': [50, 100]}."
        )
    *axes, _, _ = table.index.names
    rows = table.reset_index()
    labels = list(dict.fromkeys(zip(rows["parameter"], rows["term"], strict=True)))
    matching = [(n, t) for n, t in labels if parameter in (None, n) and term in (None, t)]
    if not matching:
        raise InputError(f"The table has no such row. Choose from: {', '.join(map(str, labels))}.")
    name, term = min(matching, key=lambda label: (label[0] != "trend", label[1] == "Intercept"))
    rows, ax = rows[(rows["parameter"] == name) & (rows["term"] == term)], canvas.axes(ax)
    for sizes, own in rows.groupby(axes[1:]) if axes[1:] else [((), rows)]:
        label = ", ".join(f"{size} {axis}" for size, axis in zip(sizes, axes[1:], strict=True))
        own = own.sort_values(axes[0])
        ax.errorbar(
            own[axes[0]], own["power"], 2 * own["power_se"], marker="o", markersize=4, label=label
        )
    ax.axhline(_USUAL_TARGET, color=canvas.FAINT, linestyle="--", linewidth=1)
    ax.set_ylim(0, 1.02)
    if axes[1:]:
        canvas.legend(ax)
    canvas.whole_ticks(ax.xaxis)
    return canvas.labelled(ax, str(axes[0]).capitalize(), f"Power for {name}: {term}")
