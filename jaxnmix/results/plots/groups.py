"""Random effects by level, and a parameter across a map."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnmix.model.options import choose
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.plots import canvas
from jaxnmix.results.typical import described, fitted_values, typical

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LEVELS, _MOST_POINTS, _GRID = 500, 3000, 60
# A map is left blank this far from any survey, as a share of its width.
_TOO_FAR = 0.12


def random_effects(
    fit: Fit,
    parameter: str | None = None,
    group: str | None = None,
    term: str | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each level's random effect on the link scale, with its interval.

    Many levels are put in order of size. A few keep their own order, as years must.

    Args:
        fit: A fit with random effects.
        parameter: The parameter that they act on. The default is the first that has any.
        group: Their grouping. The default is the parameter's first.
        term: Their term. The default is the grouping's first.
        level: The coverage of the intervals.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> mixed = nm.fit(model.replace(lam="~ elev + (1 | region)"), counts)
        >>> nm.plots.random_effects(mixed).get_xlabel()
        'region'
    """
    table, chosen = fit.random_effects(level=level), []
    for axis, name in (("parameter", parameter), ("group", group), ("term", term)):
        labels = table.index.unique(axis)
        chosen.append(labels[0] if name is None else name)
        choose(f"random effect with the {axis}", chosen[-1], dict.fromkeys(labels))
        table = table[table.index.get_level_values(axis) == chosen[-1]]
    ax, x = canvas.axes(ax), np.arange(1.0, len(table) + 1)
    if len(table) <= 2 * canvas.MOST_TICKS:
        x, name = canvas.categories(ax, table.index.get_level_values("level")), chosen[1]
    else:
        table, name = table.sort_values("estimate"), f"Levels of {chosen[1]}, in order of effect"
    shown = canvas.evenly(len(x), _MOST_LEVELS)
    canvas.whiskers(ax, x[shown], table.iloc[shown], float(np.clip(240 / (len(x) + 1), 2, 6)))
    ax.axhline(0, color=canvas.FAINT, linewidth=1)
    effect = f"Effect on {chosen[0]}: {chosen[2]} (link scale)"
    return canvas.labelled(ax, name, effect, canvas.interval_title(table, level))


def surface(fit: Fit, parameter: str, x: str, y: str, *, ax: "Axes | None" = None) -> "Axes":
    """A parameter on its natural scale across two covariates, such as those of `s(x, y)`.

    Args:
        fit: The fit.
        parameter: The parameter. Its other covariates are at their median or commonest level.
        x: The numeric covariate on the horizontal axis.
        y: The one on the vertical axis.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> both = nm.fit(model.replace(lam="~ elev + cover"), counts)
        >>> nm.plots.surface(both, "lam", "elev", "cover").get_ylabel()
        'cover'
    """
    columns = fitted_values(estimate_of(fit), parameter)
    numbers = {name: column for name, column in columns.items() if column.dtype.kind == "f"}
    pair = [choose(f"numeric covariate of {parameter} called", name, numbers) for name in (x, y)]
    held: dict[str, Any] = {n: typical(v) for n, v in columns.items() if n not in (x, y)}
    grid = np.meshgrid(*(np.linspace(one.min(), one.max(), _GRID) for one in pair))
    newdata = held | {x: grid[0].ravel(), y: grid[1].ravel()}
    values = fit.predict(parameter, newdata, random=False)["estimate"].to_numpy()
    size = min(map(len, pair))
    points = [one.to_numpy()[canvas.evenly(size, _MOST_POINTS)] for one in pair]
    apart = (np.subtract.outer(a.ravel(), b) / np.ptp(a) for a, b in zip(grid, points, strict=True))
    values = np.where(np.hypot(*apart).min(1) < _TOO_FAR, values, np.nan)
    ax = canvas.axes(ax)
    shades = ax.contourf(*grid, values.reshape(_GRID, _GRID), 12, cmap="viridis")
    ax.plot(*points, ".", color="black", markersize=1.5)
    ax.figure.colorbar(shades, ax=ax, label=parameter)
    return canvas.labelled(ax, x, y, f"At {described(held)}" if held else "")
