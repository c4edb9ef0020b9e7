"""Fits at given parameters, which cost no search and no compilation."""

import functools
from dataclasses import replace

import numpy as np
from scipy.special import expit

import jaxnmix as nm
from jaxnmix.core.dense import Dense
from jaxnmix.estimation.covariance import Covariance
from jaxnmix.estimation.effects.posterior import EffectPosterior
from jaxnmix.estimation.estimate import Estimate
from jaxnmix.estimation.search import Ending
from jaxnmix.model.likelihood import join
from jaxnmix.model.model import specification
from jaxnmix.model.problem import prepare
from tests.inference import oracle


def fit_at(model, counts, params, *, K=None, engine=None, direction=None, loglik=0.0):
    """All of the variance lies along `direction`, so that an error is one directional slope.

    Without one, the coefficients are independent with errors of 0.1.
    """
    problem = prepare(specification(model), counts)
    coefficients = join(problem.likelihood, params)
    size = len(coefficients)
    covariance = Covariance(np.eye(size), np.full(size, 0.01))
    if direction is not None:
        covariance = Covariance(join(problem.likelihood, direction)[:, None], np.ones(1))
    likelihood = problem.likelihood
    if K or engine:
        likelihood = replace(likelihood, engine=engine or Dense(K))
    rest = loglik, Ending.MAXIMUM, (), EffectPosterior.none(len(problem.y), size)
    found = Estimate(problem, "exact", K, likelihood, coefficients, covariance, *rest)
    return nm.Fit(model, counts, found)


def direction_of(case):
    rng = np.random.default_rng(2)
    free = {name: value for name, value in case.params.items() if name != case.fixed}
    return {name: rng.normal(0, 0.1, len(value)) for name, value in free.items()}


def nudged(case, step):
    """The oracle at a small distance along the case's direction."""
    shifted = {name: case.params[name] + step * d for name, d in direction_of(case).items()}
    return oracle.Oracle(case, case.params | shifted)


@functools.cache
def fit_of(case):
    direction = direction_of(case)
    formulas = {name: oracle.FORMULAS[name] for name in direction if name in oracle.FORMULAS}
    fix = None
    if case.fixed:
        is_rate = case.fixed == "lam" or (case.fixed, case.dynamics) in _EQUILIBRIA
        fix = {case.fixed: float((np.exp if is_rate else expit)(case.params[case.fixed][0]))}
    model = nm.Model(
        mixture=case.mixture,
        dynamics=case.dynamics,
        protocol=case.protocol,
        gains="negbin" if case.negbin_gains else "poisson",
        fix=fix,
        **formulas,
    )
    counts = nm.Counts(
        case.y,
        site_covs={"x": oracle.X},
        period_covs={"w": oracle.W},
        visit_covs={"v": oracle.V[..., : case.occasions]},
        occasions=case.occasions,
        times=oracle.TIMES,
        sites=oracle.SITES,
        periods=oracle.PERIODS,
    )
    return fit_at(model, counts, case.params, engine=Dense(79), direction=direction)


_EQUILIBRIA = {("omega", "ricker"), ("omega", "gompertz")}


# With p known, two removal passes are a Poisson regression, which has answers in closed form.
KNOWN_P = nm.Model(dynamics="closed", protocol="removal", fix={"p": 0.5})
SEEN = 0.75


def two_passes(seed=0, lam=4.0, p=0.5, **covariates):
    """Forty sites, so that every such fit of one model shares a compiled program."""
    means = np.broadcast_to(lam, 40)[:, None, None] * np.array([p, p * (1 - p)])
    return nm.Counts(np.random.default_rng(seed).poisson(means), site_covs=covariates)
