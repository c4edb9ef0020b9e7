"""Planning a survey by simulation."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxnmix.data.arrays import number_of_draws
from jaxnmix.data.counts import Counts
from jaxnmix.errors import InputError
from jaxnmix.inference.planning.designs import resized, sizes_in
from jaxnmix.inference.planning.power import curves_of, outcomes, power_table, with_decline
from jaxnmix.inference.simulation import blank_counts, generator, new_effects, true_coefficients
from jaxnmix.inference.tables import tail_of
from jaxnmix.model.likelihood import Params
from jaxnmix.model.model import Model, specification
from jaxnmix.model.problem import prepare
from jaxnmix.progress import Progress
from jaxnmix.results.fit import Fit, estimate_of


def power(
    model: Model | Fit,
    params: Params | None = None,
    design: Counts | tuple[int, ...] | None = None,
    *,
    n: int = 200,
    seed: int,
    decline: float | None = None,
    grid: Mapping[str, Any] | None = None,
    level: float = 0.95,
    progress: bool | None = None,
    **layout: Any,
) -> pd.DataFrame:
    """The chance of detecting each effect and the trend, from n simulated surveys.

    Args:
        model: A model, or a pilot fit, which supplies the defaults of `params` and `design`.
        params: The true link-scale coefficients. With a pilot, only those that differ from its own.
        design: Counts whose sites, times, covariates and missing surveys are kept, or a shape.
        n: The number of surveys to simulate and fit for each design.
        seed: The seed of the random numbers, a whole number.
        decline: The share by which the expected total falls over the whole study, such as 0.3. It
            is brought about through the level of gamma, or the slope of lam in time.
        grid: Numbers of "sites", "periods" (or "years") and "visits", such as `{"sites": [50,
            100]}`. Every combination is tried.
        level: An effect is detected if its Wald interval at this level leaves out 0.
        progress: Whether to show progress. By default a long run shows it on a terminal.
        **layout: With a shape, further arguments of `Counts`, such as `site_covs` and `times`.

    Returns:
        A row for each coefficient and any overall trend, under each size in the grid. The columns
            are `truth`; `power`, `bias` and `coverage`, each with its Monte Carlo error, such as
            `power_se`; and the share of fits that `failed`, which detect nothing.

    Examples:
        >>> nm.power(fit, n=4, seed=1).index[-1]
        ('trend', 'overall')
    """
    tail_of(level)
    rng, count = generator(seed, "replicates"), number_of_draws(n, "n")
    pilot = estimate_of(model) if isinstance(model, Fit) else None
    if isinstance(model, Fit):
        params = model.params | dict(params or {})
        design = model.counts if design is None else design
        model = model.model
    if pilot is not None and pilot.unbounded.any():
        raise InputError("This pilot fit does not identify abundance. Give a Model and params.")
    if params is None or design is None:
        raise InputError("Give a pilot Fit, or a Model with its params and a design.")
    counts, tables = blank_counts(design, layout), {}
    planned = sizes_in(counts, grid or {})
    # Its bases and curves give the coefficients their meaning, at every size in the grid.
    source = prepare(specification(model), counts) if pilot is None else pilot.problem
    given = true_coefficients(source, params)
    effects = new_effects(source, given, rng) if pilot is None else pilot.effects.mode
    with Progress("Simulating", count * len(planned), progress) as bar:
        for sizes in planned:
            problem = prepare(specification(model), resized(counts, sizes), source)
            problem.issue_warnings()
            curves = curves_of(source, effects, problem)
            truth = given if decline is None else with_decline(problem, given, curves, decline)
            found = outcomes(problem, truth, curves, count, rng, bar)
            tables[tuple(sizes.values())] = power_table(problem, found, level)
    return pd.concat(tables, names=list(grid)) if grid else tables[()]
