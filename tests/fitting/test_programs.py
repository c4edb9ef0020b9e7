"""One compiled program serves a whole analysis, and the design is applied outside it."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm
from jaxnmix.core import compiling
from jaxnmix.core.dense import Dense
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.newton import maximise
from jaxnmix.estimation.objective import Objective
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.model.likelihood import split
from jaxnmix.model.local import LocalDesign
from tests.surveys import open_counts


def survey(sites=41, periods=4):
    rng = np.random.default_rng(0)
    return nm.Counts(
        open_counts(0, sites, periods),
        site_covs={"x": rng.normal(size=sites), "id": np.arange(sites)},
        period_covs={"year": 2000.0 + np.arange(periods)},
        visit_covs={"wind": rng.normal(size=(sites, periods, 2))},
    )


@pytest.mark.parametrize("dynamics", ["constant", "trend"])
def test_other_formulas_profiles_refits_and_posteriors_compile_nothing(dynamics, monkeypatch):
    counts, model, traced = survey(), nm.Model(dynamics=dynamics), []
    # A K that no other test uses, so that the first fit must compile.
    derivatives, K = Dense.derivatives, 43
    monkeypatch.setattr(Dense, "derivatives", lambda *a: traced.append(a[0]) or derivatives(*a))
    nm.fit(model, counts, K=K)
    assert traced == [Dense(K)]
    for lam, p in (("~ x", "~ 1"), ("~ 1", "~ wind + x"), ("~ x + I(x^2)", "~ factor(year)")):
        fit = nm.fit(model.replace(lam=lam, p=p), counts, K=K)
    fit.profile("lam", "x", [0.1])
    fit.bootstrap(2, seed=0)
    fit.site_abundance().distribution(1, 1)
    assert traced == [Dense(K)]


@pytest.mark.parametrize(
    "formulas",
    [
        {"lam": "~ factor(id)", "p": "~ wind"},
        {"lam": "~ x", "p": "~ factor(id):wind"},
        {"p": "~ factor(id) + year + I(year^2) + I(year^3)"},
        {"p": "~ 0 + x:factor(year)"},
    ],
)
def test_the_hosts_chain_rule_matches_automatic_differentiation(formulas, x64):
    likelihood = nm.Model(dynamics="closed", **formulas).bind(survey(20, 5), K=30)
    white = coordinates.whitened(likelihood)
    at = np.random.default_rng(1).normal(0, 0.1, sum(white.sizes.values()))
    point = Objective(likelihood)(at)

    def loglik(at):
        return white(split(white, at))

    np.testing.assert_allclose(point.gradient, jax.grad(loglik)(at), atol=1e-7)
    np.testing.assert_allclose(point.hessian, jax.jit(jax.hessian(loglik))(at), atol=1e-6)


def test_a_site_effect_costs_one_non_zero_however_many_there_are():
    likelihood = nm.Model(lam="~ 0 + factor(id)").bind(survey(200), K=30)
    design = LocalDesign.of(coordinates.working_basis(likelihood)[0])
    assert design.entry.shape == (200, 4)


def test_a_penalty_is_one_more_term_of_the_objective():
    y = np.random.default_rng(0).poisson(3, (40, 1, 1))
    model = nm.Model(dynamics="closed", protocol="removal", fix={"p": 1})
    objective = Objective(model.bind(nm.Counts(y)))

    def penalised(at, near):
        point = objective(at)
        return point._replace(
            value=point.value - 25 * at @ at,
            gradient=point.gradient - 50 * at,
            hessian=point.hessian - 50,
        )

    (b,) = maximise(penalised, np.zeros(1), (), lambda here, step: here.at + step).point.at
    assert y.sum() - 40 * np.exp(b) == pytest.approx(50 * b, abs=1e-3)


def test_only_the_sites_that_need_a_wide_range_get_one():
    y = np.array([1.0] * 999 + [140])[:, None, None].repeat(2, 1)
    model = nm.Model(lam="~ x", gamma="~ x", fix={"p": 0.5, "omega": 0})
    likelihood = model.bind(nm.Counts(y, site_covs={"x": y[:, 0, 0] > 1}), K=191)
    evaluator, found = Evaluator(likelihood), []
    at = evaluator.coordinates(np.log([2, 140, 2, 140]))
    evaluator.settle(at, lambda: found.append(evaluator(at)) or found[-1].check)
    assert {engine.K > 280: len(rows) for engine, rows in found[-1].groups} == {False: 999, True: 1}
    assert found[-1].value.sum() == pytest.approx(stats.poisson.logpmf(y, y).sum(), abs=1e-8)


def test_a_refused_compiler_option_costs_only_itself(monkeypatch):
    monkeypatch.setitem(compiling._QUICK, "xla_no_such_option", True)
    monkeypatch.setattr(compiling, "_refused", set())
    monkeypatch.setattr(compiling, "PATIENCE", 0)
    compile_, used = jax.stages.Lowered.compile, []
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *a: used.append(a[1]) or compile_(*a))
    assert compiling.LazyProgram(lambda x: x + 1)(np.array(1)) == 2
    assert "xla_no_such_option" not in used[-1]
    assert "xla_backend_optimization_level" in used[-1]
