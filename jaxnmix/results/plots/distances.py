"""The detection function of a distance survey."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnmix.inference.density import band_probability, detection_parameters, transect_of
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _MOST_SURVEYS, _BARS = 200, 5000, 10


def detection(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """The detection function, over the histogram of distances.

    Each bar is a band's count for its area, scaled as the curve is. With covariates, the curve is
    the mean over the animals that the fit expects. Many narrow bands are pooled into a few bars.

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
    shape = (*problem.y.shape[:2], problem.counts._replicates, -1)
    seen = np.nansum(fit.fitted().reshape(shape), -1)
    made = seen > 0
    surveys = np.flatnonzero(made)[canvas.evenly(int(made.sum()), _MOST_SURVEYS)]
    # The visits of a period share its animals.
    shared = seen.sum(-1) / np.maximum(made.sum(-1) * band_probability(estimate), 1e-300)
    animals = shared.flat[surveys // shape[2]]
    natural = {
        name: own.flat[surveys][:, None] for name, own in detection_parameters(estimate).items()
    }
    transect, y = transect.coarsened(problem.y, _BARS)
    breaks = transect.ends
    x = np.linspace(breaks[0], breaks[-1], _POINTS)
    curves = np.broadcast_to(transect.curve(x, natural), (len(surveys), _POINTS))
    totals, mean_chance = transect.by_band(y), seen.flat[surveys].sum() / animals.sum()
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
