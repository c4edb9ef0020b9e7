"""The detection function of a distance survey."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnmix.inference.density import band_probability, transect_of
from jaxnmix.model.likelihood import link_values
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_SURVEYS = 200, 5000


def detection(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The detection function, over the histogram of distances.

    Each bar is a band's count for its area, scaled as the curve is. With covariates, the curve is
    the mean over the animals that the fit expects.

    Args:
        fit: The fit of a distance survey.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> protocol = nm.Distance([0, 25, 50, 100], survey="point")
        >>> points = nm.Model(dynamics="closed", protocol=protocol)
        >>> truth = {"lam": [2.5], "scale": [3.7]}
        >>> bands = nm.simulate(points, truth, (60, 1, 3), seed=1).counts
        >>> nm.plots.detection(nm.fit(points, bands)).get_xlabel()
        'Distance (m)'
    """
    estimate = estimate_of(fit)
    problem, transect = estimate.problem, transect_of(estimate.problem)
    chance, expected = band_probability(estimate), np.nansum(fit.fitted(), -1)
    surveys = np.flatnonzero(expected > 0)
    surveys = surveys[canvas.evenly(len(surveys), _MOST_SURVEYS)]
    animals = expected.flat[surveys] / chance.flat[surveys]
    values = link_values(problem.conditional.likelihood, estimate.conditional)
    natural = {
        name: np.exp(np.broadcast_to(values[name], chance.shape).flat[surveys])[:, None]
        for name in problem.structure.protocol.formulas
    }
    breaks = np.array(transect.breaks)
    x = np.linspace(breaks[0], breaks[-1], _POINTS)
    curves = np.broadcast_to(transect.curve(x, natural), (len(surveys), _POINTS))
    totals, mean_chance = transect.by_band(problem.y), expected.flat[surveys].sum() / animals.sum()
    heights = totals / max(totals.sum(), 1) / transect.shares * mean_chance
    ax = canvas.axes(ax)
    style: dict[str, Any] = {
        "color": canvas.FAINT,
        "alpha": 0.4,
        "edgecolor": "white",
        "label": "Detections",
    }
    ax.bar(breaks[:-1], heights, np.diff(breaks), align="edge", **style)
    ax.plot(x, animals @ curves / animals.sum(), color=canvas.MAIN, label="Fitted")
    canvas.legend(ax)
    return canvas.labelled(ax, f"Distance ({transect.unit})", "Chance of detection")
