"""The power, bias and coverage of one design, from data sets simulated and fitted."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxnmix.core.dynamics import EQUILIBRIUM
from jaxnmix.errors import InputError
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.batches import batch_size, fit_batch
from jaxnmix.estimation.estimate import estimate
from jaxnmix.inference.abundance import Quantity
from jaxnmix.inference.simulation import Simulator, new_effects
from jaxnmix.inference.tables import critical_value, in_given_order
from jaxnmix.model.devices import map_in_threads
from jaxnmix.model.likelihood import split, with_counts
from jaxnmix.model.local import Vector
from jaxnmix.model.problem import Problem
from jaxnmix.progress import Progress

_TREND = ("trend", "overall")
# Data sets that are fitted between reports of progress.
_BATCH = 32


class Outcome(NamedTuple):
    """Of each coefficient, and then the log of the overall trend. A failed fit gives NaN."""

    truth: Float[np.ndarray, " quantities"]
    estimate: Float[np.ndarray, " quantities"]
    se: Float[np.ndarray, " quantities"]


def _log_trend(problem: Problem, at: Vector) -> float:
    nodes = [(at, np.ones(len(problem.y)))]
    return math.log(max(Quantity(problem, True, "study").at_each([nodes])[0, 0], 1e-300))


def with_decline(problem: Problem, coefficients: Vector, curves: Vector, decline: Any) -> Vector:
    """The coefficients at which the expected total falls by this share in all."""
    from scipy.optimize import brentq

    if isinstance(decline, bool) or not isinstance(decline, Real) or not float(decline) < 1:
        raise InputError(f"decline is a share of the first total, such as 0.3, not {decline!r}.")
    name, step = _step_in_trend(problem)

    def excess(length: float) -> float:
        at = problem.given(coefficients + length * step, curves)
        return _log_trend(problem, at) - math.log1p(-float(decline))

    now = excess(0.0)
    for reach in (0.1, 0.5, 2.0, 10.0):
        if excess(far := -math.copysign(reach, now)) * now <= 0:
            return coefficients + brentq(excess, 0, far) * step
    cure = "Lower omega" if problem.structure.dynamics.survives else "Ask for a smaller one"
    raise InputError(f"No {name} gives a decline of {decline}. {cure}, or add periods.")


def _step_in_trend(problem: Problem) -> tuple[str, Vector]:
    """The parameter that sets the trend, and a step in the coefficients that raises that.

    The step adds a straight line in time to log lam, or a constant to the log of a rate. It is
    found from the design matrix, so it is the same however the formula is spelled.
    """
    structure, times = problem.structure, np.asarray(problem.counts.times)
    name, changes = "omega" if EQUILIBRIUM in structure.parameters else "gamma", [np.ones(1)]
    if structure.lam_by_period:
        clocks = times - times.min(), np.arange(times.shape[1])
        name, changes = "lam", [clock / max(clock.max(), 1) for clock in clocks]
    for change in changes if problem.has_trend and name in problem.designs else ():
        design = problem.designs[name]
        change, known = np.broadcast_arrays(change, ~design.missing)
        rows = np.broadcast_to(design.matrix, (*known.shape, len(design.terms)))[known]
        own = np.linalg.lstsq(rows, change[known])[0]
        if np.allclose(rows @ own, change[known], atol=1e-6):
            split(problem.likelihood, step := np.zeros(len(problem.labels)))[name][:] = own
            return name, step
    raise InputError(
        "A decline needs several periods, and open dynamics whose gamma has an intercept to "
        "estimate, or dynamics='stacked' with the period in the formula for lam."
    )


def curves_of(source: Problem, effects: Vector, problem: Problem) -> Vector:
    """A problem's effects: its smooths as these effects of the source have them, and the rest 0."""
    curves = np.zeros(problem.likelihood.effects.count)
    for (_, term), old, new in zip(source.random, source.places, problem.places, strict=True):
        if term.is_smooth:
            curves[new] = effects[old]
    return curves


def outcomes(
    problem: Problem,
    truth: Vector,
    curves: Vector,
    n: int,
    rng: np.random.Generator,
    bar: Progress,
) -> Iterator[Outcome]:
    """The smooths keep their `curves`, and the other effects are new each time."""

    def fitted(pair: tuple[Vector, np.ndarray]) -> Outcome:
        return _ordinary_fit(problem, truth, *pair)

    def drawn() -> tuple[Vector, np.ndarray]:
        at = problem.given(truth, new_effects(problem, truth, rng, curves))
        return at, Simulator(problem, at).draw(rng, 1)[1][0]

    if problem.random:
        remaining: Iterator[tuple[Vector, np.ndarray]] = (drawn() for _ in range(n))
    else:
        remaining = ((truth, y) for y in Simulator(problem, truth).replicates(rng, n))
    likelihood, white = problem.likelihood, coordinates.whitened(problem.likelihood)
    start = coordinates.from_coefficients(likelihood) @ truth
    size = batch_size(likelihood) * (len(start) == len(truth))
    while batch := list(itertools.islice(remaining, size or _BATCH)):
        rest = batch
        if size:
            at, covariance = fit_batch(white, np.array([y for _, y in batch]), start)
            effective = coordinates.effective_directions(likelihood)
            values, errors = at @ effective.T, np.sqrt((effective @ covariance * effective).sum(-1))
            is_sure = np.isfinite(at[:, 0])
            yield from map(Outcome, itertools.repeat(truth), values[is_sure], errors[is_sure])
            rest = list(itertools.compress(batch, ~is_sure))
        yield from map_in_threads(fitted, rest)
        bar.advance(len(batch))


def _ordinary_fit(problem: Problem, truth: Vector, at: Vector, y: Any) -> Outcome:
    """From the true values, with every check that a fit makes."""
    start, with_trend = split(problem.likelihood, truth), problem.has_trend
    truth = np.append(truth, [_log_trend(problem, at)] if with_trend else [])
    own = replace(problem, likelihood=with_counts(problem.likelihood, y))
    try:
        found = estimate(own, start=start, progress=False)
    except InputError:
        found = None
    if found is None or not found.converged or found.unbounded.any():
        return Outcome(truth, np.nan * truth, np.nan * truth)
    value, se = found.coefficients, np.sqrt(found.covariance.matrix.diagonal())
    if with_trend:
        ratio, error = (part[0] for part in Quantity(own, True, "study").delta(found))
        with np.errstate(all="ignore"):
            value, se = np.append(value, np.log(ratio)), np.append(se, error / ratio)
    return Outcome(truth, value, se)


def power_table(problem: Problem, results: Iterable[Outcome], level: float) -> pd.DataFrame:
    """A failed fit detects nothing. Bias and coverage are over the estimates that have an error."""
    truth, value, se = (pd.DataFrame(part) for part in zip(*results, strict=True))
    reach, labels = critical_value(level) * se, problem.labels + [_TREND] * problem.has_trend
    detected = 1.0 * (abs(value) > reach)
    covered = (1.0 * (abs(value - truth) <= reach)).mask(se.isna())
    failed = value.iloc[:, 0].isna().mean()
    if problem.has_trend:
        for part in (truth, value):
            part.iloc[:, -1] = np.exp(part.iloc[:, -1])
    columns = {"truth": truth.mean()}
    for name, part in {
        "power": detected,
        "bias": (value - truth).mask(se.isna()),
        "coverage": covered,
    }.items():
        columns |= {name: part.mean(), f"{name}_se": part.std(ddof=0) / np.sqrt(part.count())}
    table = (
        pd.DataFrame(columns)
        .assign(failed=failed)
        .set_axis(in_given_order(labels, ["parameter", "term"]))
    )
    # A log standard deviation or range of 0 is no null hypothesis.
    table.loc[
        [name in ("sd", "range") and bool(problem.random) for name, _ in labels],
        ["power", "power_se"],
    ] = np.nan
    return table
