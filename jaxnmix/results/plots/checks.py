"""Whether the model fits, and how firm its estimates are."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxnmix.errors import InputError
from jaxnmix.inference.bootstrap import Bootstrap
from jaxnmix.inference.coefficients import weights_of
from jaxnmix.inference.goodness import GoodnessOfFit
from jaxnmix.inference.tables import critical_value
from jaxnmix.model.options import choose
from jaxnmix.model.problem import Problem
from jaxnmix.results.fit import Fit, estimate_of
from jaxnmix.results.hypotheses import ClosureTest
from jaxnmix.results.plots import canvas
from jaxnmix.results.plots.canvas import ACCENT, FAINT, MAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 20_000


def residuals(
    fit: Fit,
    kind: str = "pearson",
    *,
    against: str = "fitted",
    seed: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Residuals, as `Fit.residuals` gives them.

    Args:
        fit: The fit.
        kind: "pearson" or "quantile". Only the second is normal under the model.
        against: The "fitted" counts, the "period", or "normal" quantiles.
        seed: The seed that quantile residuals need.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> nm.plots.residuals(fit, "quantile", against="normal", seed=1).get_ylabel()
        'Quantile residual'
    """
    choose("axis for residuals", against, dict.fromkeys(("fitted", "period", "normal")))
    periods, values = estimate_of(fit).problem.counts.periods, fit.residuals(kind, seed=seed)
    known, ax = np.isfinite(values), canvas.axes(ax)
    y = values[known]
    if against == "normal":
        y, shares = np.sort(y), (np.arange(len(y)) + 0.5) / len(y)
        x = np.array([NormalDist().inv_cdf(share) for share in shares.tolist()])
    elif against == "period":
        places = canvas.period_places(ax, periods)
        spread = 0.25 * np.diff(places).min(initial=1)
        x = places[np.nonzero(known)[1]] + np.random.default_rng(0).uniform(-spread, spread, len(y))
    else:
        x = fit.fitted()[known]
    _scatter(ax, x, y)
    if against == "normal":
        ax.axline((0, 0), slope=1, color=ACCENT, linewidth=1)
    else:
        ax.axhline(0, color=ACCENT, linewidth=1)
    names = {"fitted": "Expected count", "period": "Period", "normal": "Normal quantile"}
    return canvas.labelled(ax, names[against], f"{kind.capitalize()} residual")


def _scatter(ax: "Axes", x: np.ndarray, y: np.ndarray) -> None:
    if len(y) > _MOST_POINTS:
        # The extremes are what a reader looks for, so only the middle is thinned.
        order, end = np.argsort(y), _MOST_POINTS // 20
        kept = np.r_[order[:end], order[end : -end : len(y) // _MOST_POINTS + 1], order[-end:]]
        x, y = x[kept], y[kept]
    alpha = float(np.clip(12 / np.sqrt(len(y) + 1), 0.3, 0.8))
    ax.plot(x, y, ".", color=MAIN, alpha=alpha, markeredgewidth=0, rasterized=len(y) > 1000)


def bootstrap(
    result: Bootstrap | GoodnessOfFit | ClosureTest,
    parameter: str | None = None,
    term: str | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """A histogram of the replicates, with the data's own value marked.

    Args:
        result: A bootstrap, or a simulated test of closure or of goodness of fit.
        parameter: For a bootstrap, the coefficient's parameter. A test shows its statistic.
        term: The coefficient's term, if the parameter has several.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> nm.plots.bootstrap(fit.bootstrap(5, seed=1), "p", "wind").get_xlabel()
        'p: wind (link scale)'
    """
    if isinstance(result, Bootstrap):
        column = _coefficient(result._estimate.problem, parameter, term)
        replicates = result.coef.to_numpy()[:, column]
        own, name = result._estimate.coefficients[column], _name(*result.coef.columns[column])
    elif isinstance(result, GoodnessOfFit | ClosureTest) and parameter is None:
        replicates, own = result.replicates, result.statistic
        name = getattr(result, "name", "likelihood ratio").replace("_", " ").capitalize()
    else:
        raise InputError(
            "Give a bootstrap and a parameter, or the result of a simulated test alone."
        )
    kept = replicates[np.isfinite(replicates)]
    if not len(kept):
        raise InputError("There are no replicates to plot: none were made, or all of them failed.")
    ax, failed = canvas.axes(ax), len(replicates) - len(kept)
    label = f"{len(kept):,} replicates" + (f" ({failed:,} more failed)" if failed else "")
    ax.hist(kept, int(np.clip(np.sqrt(len(kept)), 8, 40)), color=MAIN, alpha=0.7, label=label)
    ax.axvline(own, color=ACCENT, label="These data")
    canvas.legend(ax)
    canvas.whole_ticks(ax.yaxis)
    return canvas.labelled(ax, name, "Replicates")


def profile(
    fit: Fit,
    parameter: str,
    term: str | None = None,
    *,
    values: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """A coefficient's profile log-likelihood. The interval is where it lies above the dashes.

    Args:
        fit: The fit.
        parameter: The coefficient's parameter, such as "p".
        term: The coefficient's term, if the parameter has several.
        values: Link-scale values of the coefficient. The default spans its 99% interval.
        level: The coverage of the intervals.
        ax: The matplotlib axes to draw on. The default is a new figure.

    Returns:
        The axes.

    Examples:
        >>> nm.plots.profile(fit, "p", "wind", values=[-0.7, -0.5, -0.3]).get_xlabel()
        'p: wind (link scale)'
    """
    problem, cut = estimate_of(fit).problem, critical_value(level) ** 2 / 2
    column = _coefficient(problem, parameter, term)
    table, ax = fit.profile(parameter, term, values).sort_values("value"), canvas.axes(ax)
    x, drop = table["value"].to_numpy(), table["loglik"].to_numpy() - fit.loglik
    ax.plot(x, drop, ".-", color=MAIN, label="Profile")
    if np.isfinite(se := fit.se.iloc[column]):
        grid = np.linspace(x[0], x[-1], 200)
        wald = -(((grid - fit.coef.iloc[column]) / se) ** 2) / 2
        wald[wald < np.nanmin(drop, initial=-cut)] = np.nan
        ax.plot(grid, wald, color=FAINT, linewidth=1, label="Wald approximation")
    ax.axhline(-cut, color=ACCENT, linestyle="--", linewidth=1, label=f"{100 * level:g}% limit")
    canvas.legend(ax)
    return canvas.labelled(ax, _name(*problem.labels[column]), "Log-likelihood, less its maximum")


def _coefficient(problem: Problem, parameter: str | None, term: str | None) -> int:
    return int(weights_of(problem, {(parameter, term): 1}).argmax())


def _name(parameter: str, term: str) -> str:
    return f"{parameter}: {term} (link scale)"
