"""The counts beside those that the fit expects, which are simulated from it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.inference.simulation import Simulator, generator
from jaxnmix.inference.tables import tail_of
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.plots import canvas

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.axes import Axes

_SIMULATIONS, _MOST_BARS = 400, 40


def _simulated(
    fit: Fit, statistic: "Callable[[np.ndarray], np.ndarray]"
) -> Float[np.ndarray, "simulations values"]:
    estimate = estimate_of(fit)
    simulator = Simulator(estimate.problem, estimate.conditional)
    return np.array(
        [statistic(y) for y in simulator.replicates(generator(1, "simulate"), _SIMULATIONS)]
    )


def totals(fit: Fit, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """The animals counted in each period, beside the range that the fit expects.

    Args:
        fit: The fit.
        level: The share of simulated totals that the range holds.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> nm.plots.totals(fit).get_ylabel()
        'Sum of the counts'
    """

    def total(y: np.ndarray) -> np.ndarray:
        return np.nansum(y, (0, 2))

    problem, tail = estimate_of(fit).problem, tail_of(level)
    drawn, ax = _simulated(fit, total), canvas.axes(ax)
    lower, upper = np.quantile(drawn, [tail, 1 - tail], 0)
    table = pd.DataFrame({"estimate": drawn.mean(0), "lower": lower, "upper": upper})
    x = canvas.period_places(ax, problem.counts.periods)
    if len(x) == 1:
        canvas.whiskers(ax, x, table)
    canvas.band(ax, x, table, label=f"Expected, with its {100 * level:g}% range")
    ax.plot(x, total(problem.y), "o", color=canvas.ACCENT, label="Counted")
    canvas.legend(ax)
    canvas.from_zero(ax)
    return canvas.labelled(ax, "Period", "Sum of the counts")


def rootogram(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """How often each count occurs, hung from how often it is expected (Kleiber and Zeileis 2016).

    A bar that ends below 0 is a count that is too common, and one that ends above is too rare.

    Args:
        fit: The fit.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> nm.plots.rootogram(fit).get_xlabel()
        'Count'
    """
    y = estimate_of(fit).problem.y
    width = int(np.nanmax(y)) // _MOST_BARS + 1
    bars = int(np.nanmax(y)) // width + 2

    def frequencies(counts: np.ndarray) -> np.ndarray:
        bins = np.minimum(counts[~np.isnan(counts)] // width, bars - 1)
        return np.bincount(bins.astype(int), minlength=bars)

    expected, observed = np.sqrt(_simulated(fit, frequencies).mean(0)), np.sqrt(frequencies(y))
    x, ax = np.arange(bars) * width + (width - 1) / 2, canvas.axes(ax)
    ax.bar(
        x,
        observed,
        0.85 * width,
        expected - observed,
        color=canvas.FAINT,
        alpha=0.6,
        label="Counted",
    )
    ax.plot(x, expected, "o-", color=canvas.MAIN, markersize=3, label="Expected")
    ax.axhline(0, color=canvas.ACCENT, linewidth=1)
    ax.use_sticky_edges = False
    canvas.legend(ax)
    canvas.whole_ticks(ax.xaxis)
    return canvas.labelled(ax, "Count", "Square root of the frequency")
