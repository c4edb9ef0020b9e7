"""What a fit with random effects offers, and what it refuses."""

import json
import pickle

import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm
from jaxnmix.cli import main
from jaxnmix.model.effects.arrowhead import Arrowhead
from tests.cases import load_case
from tests.surveys import open_counts

matplotlib.use("agg")
CLOSED = nm.Model(dynamics="closed")


@pytest.fixture(scope="module")
def crossed():
    return nm.fit(*load_case("random_crossed_closed")[:2])


def test_predictions_keep_the_groups_that_are_asked_for(crossed):
    effects, (first, slope) = crossed.random_effects(), crossed.params["p"]
    third = effects.loc[("p", "observer", "3", "Intercept"), "estimate"]
    rows = crossed.predict("p", {"wind": 1, "observer": [3, 99, None]})
    logit = np.log(rows["estimate"] / (1 - rows["estimate"]))
    np.testing.assert_allclose(logit, [first + slope + third, first + slope, np.nan])
    average = crossed.predict("p", {"wind": 1}, random=False).iloc[0]
    assert average.equals(crossed.predict("p", {"wind": 1}, random=["region"]).iloc[0])
    # An unseen observer is a new draw, which adds its whole variance on the link scale.
    unit = average["estimate"] * (1 - average["estimate"])
    added = (rows["se"][1] ** 2 - average["se"] ** 2) / unit**2
    assert added == pytest.approx(np.exp(2 * crossed.params["sd"][1]))
    with pytest.raises(nm.InputError, match=r"no column 'observer'.*random=False"):
        crossed.predict("p", {"wind": 1})
    with pytest.raises(nm.InputError, match="Did you mean 'region'"):
        crossed.predict("lam", random=["regoin"])


def test_the_summary_has_the_standard_deviations(crossed):
    table, log_sd = crossed.variance_components(), crossed.confint().loc["sd"]
    np.testing.assert_allclose(table[["lower", "upper"]], np.exp(log_sd[["lower", "upper"]]))
    text = repr(crossed.summary())
    assert "Laplace's method" in text
    assert "p: Intercept | observer    0.9071" in text


def test_a_saved_fit_keeps_its_effects(crossed, tmp_path):
    crossed.save(tmp_path / "a.fit")
    for again in (nm.load(tmp_path / "a.fit"), pickle.loads(pickle.dumps(crossed))):
        assert (again.integration, again.loglik) == ("laplace", crossed.loglik)
        for table in ("random_effects", "abundance", "variance_components"):
            np.testing.assert_allclose(getattr(again, table)(), getattr(crossed, table)(), 1e-5)


def test_simulations_draw_new_effects_or_keep_the_estimated_ones(crossed):
    regions = crossed.counts.site_covs["region"].astype(int) - 1
    estimated = crossed.random_effects().loc["lam"]["estimate"]

    def agreement(effects):
        sums = sum(crossed.simulate(seed=seed, effects=effects).abundance for seed in range(30))
        return np.corrcoef(np.bincount(regions, sums[:, 0]) / np.bincount(regions), estimated)[0, 1]

    assert agreement("estimated") > 0.95
    assert abs(agreement("new")) < 0.7


def test_the_bootstrap_gives_the_error_of_the_actual_total(crossed):
    boot = crossed.bootstrap(40, seed=1)
    assert boot.failed == 0
    # Were the new effects' own spread counted, it would be more than twice as large.
    assert 0.6 < boot.abundance()["se"].item() / crossed.abundance()["se"].item() < 1.5
    with pytest.raises(nm.InputError, match="kind='parametric'"):
        crossed.bootstrap(5, seed=1, kind="sites")


def test_a_variance_is_tested_and_profiled_at_its_boundary(crossed):
    smaller = nm.fit(crossed.model.replace(lam="~ 1"), crossed.counts)
    test = nm.likelihood_ratio_test(smaller, crossed)
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (crossed.loglik - smaller.loglik), 1) / 2)
    with pytest.raises(nm.InputError, match="lacks the random term"):
        nm.likelihood_ratio_test(crossed, smaller)
    profile = crossed.profile("sd", "lam: Intercept | region", [-12, crossed.params["sd"][0]])
    np.testing.assert_allclose(profile["loglik"], [smaller.loglik, crossed.loglik], atol=1e-5)


def test_plots_and_the_report(crossed, tmp_path):
    points = nm.plots.random_effects(crossed, "p").lines[0].get_ydata()
    np.testing.assert_allclose(points, crossed.random_effects().loc["p"]["estimate"])
    nm.report(crossed, tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "effect on p" in page
    assert "could not be computed" not in page


def test_a_variance_of_zero_gives_the_fit_without_it():
    y = np.tile(open_counts(0, 30, 1, 3), (4, 1, 1))
    counts = nm.Counts(y, site_covs={"copy": np.arange(120) // 30})
    with pytest.warns(nm.BoundaryWarning, match=r"'lam: Intercept \| copy' is estimated at 0"):
        fit = nm.fit(CLOSED.replace(lam="~ (1 | copy)"), counts)
    plain = nm.fit(CLOSED, counts)
    assert len(fit.warnings) == 1
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-7)
    np.testing.assert_allclose(fit.se[:2], plain.se, 1e-4)
    np.testing.assert_allclose(fit.abundance(), plain.abundance(), 1e-4)
    assert fit.variance_components()["estimate"].item() == 0


def test_abundance_can_be_unidentified():
    rng = np.random.default_rng(3)
    y = rng.poisson(np.exp(rng.normal(0, 0.7, (60, 1, 1))), (60, 1, 2))
    with pytest.warns(nm.IdentifiabilityWarning, match="not identified"):
        fit = nm.fit(CLOSED.replace(lam="~ (1 | site)"), nm.Counts(y))
    assert fit.abundance()["estimate"].isna().all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ (1 | same)", "same has only one level"),
        ("~ (1 | g) + (x | g)", "in the formula twice"),
        ("~ x:(1 | g)", "can only be added"),
        ("~ (1 | 1)", "names no group"),
        ("~ (s(x) | g)", "cannot hold"),
        ("~ s(x):g", "s\\(x, by = f\\)"),
        ("~ s(g)", "2 distinct values"),
        ("~ s(x, k = 50)", "smaller k"),
        ("~ te(x, g)", "not supported"),
    ],
)
def test_a_bad_term_is_named(formula, message):
    covariates = {"same": np.ones(20), "g": np.arange(20) % 2, "x": np.arange(20)}
    with pytest.raises(nm.InputError, match=message):
        nm.fit(
            CLOSED.replace(lam=formula), nm.Counts(open_counts(0, 20, 1, 3), site_covs=covariates)
        )


def test_a_missing_label_is_named(crossed):
    regions = np.where(
        np.arange(len(crossed.counts.y)) == 4, np.nan, crossed.counts.site_covs["region"]
    )
    counts = nm.Counts(crossed.counts.y, site_covs={"region": regions})
    with pytest.warns(nm.DataWarning, match=r"Left out 1 site.*region \(first at site 5\)"):
        CLOSED.replace(lam="~ (1 | region)").bind(counts, K=50)


def test_what_cannot_be_had_is_refused(crossed):
    model, counts = crossed.model, crossed.counts
    likelihood = model.bind(counts, K=50)
    for call, message in {
        (lambda: nm.fit(model, counts, integration="quadrature")): "one grouping of whole sites",
        (lambda: nm.fit(model, counts, integration="mcmc")): "no integration",
        (lambda: likelihood.per_site(crossed.params)): "no term for each site",
        (lambda: nm.pure_fit(likelihood)): "does not take random effects",
        (lambda: nm.closure_test(*load_case("random_year_open")[:2])): "simulate=",
        crossed.smooths: "no smooth",
    }.items():
        with pytest.raises(nm.InputError, match=message):
            call()


def test_a_batch_that_parts_a_group_is_warned_of(x64):
    counts = nm.Counts(open_counts(0, 8, 1, 3), site_covs={"g": np.arange(8) % 4})
    likelihood = CLOSED.replace(lam="~ (1 | g)").bind(counts, K=30)
    params = {"lam": [1.0], "p": [0.0], "sd": [-0.5]}
    halves = likelihood.take([0, 4, 1, 5])(params) + likelihood.take([7, 6, 3, 2])(params)
    assert halves == pytest.approx(likelihood(params))
    for sites in ([0, 1, 2, 3], [0, 4, 0, 4]):
        with pytest.warns(nm.ApproximationWarning, match="do not add up"):
            likelihood.take(sites)


def test_bind_and_fit_treat_a_small_curvature_alike(x64):
    """The block of shared effects has the Schur complement 0.01, which is reflected to 0.09."""
    parts = np.array([[0.51]]), np.array([[[1.0]], [[0.0]]]), np.array([[[2.0]], [[0.02]]])
    for own, shared in (Arrowhead(*parts).inverse_root()[1:], Arrowhead(*parts).log_determinant()):
        np.testing.assert_allclose(np.exp(np.append(own, shared)), [2, 0.08, 0.09])


def test_lognormal_site_posteriors_are_warned_of():
    y = open_counts(0, 6, 1, 3, lam=np.linspace(20_000, 90_000, 6))
    fit = nm.fit(CLOSED.replace(lam="~ (1 | site)", fix={"p": 0.55}), nm.Counts(y))
    with pytest.warns(nm.ApproximationWarning, match="lognormal"):
        table = fit.site_abundance().table
    np.testing.assert_allclose(table["estimate"], y.mean((1, 2)) / 0.55, 1e-3)


def test_the_command_line(tmp_path, capsys):
    case = load_case("random_region_closed")
    case[1].to_frame().to_csv(path := tmp_path / "a.csv", index=False)
    line = ["fit", str(path), "--lam", case[0].lam, "--dynamics", "closed", "--no-cache", "--json"]
    assert main([*line, "--integration", "laplace"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["loglik"] == pytest.approx(case[2]["laplace"]["loglik"])
    assert len(result["random_effects"]) == 12


@pytest.mark.filterwarnings("ignore:Laplace's method is poor")
@pytest.mark.parametrize(
    ("options", "params", "cells"),
    [
        (
            {"gamma": "~ (1 | period)", "dynamics": "trend", "mixture": "negbin"},
            {"gamma": 0, "alpha": 1},
            2,
        ),
        (
            {"phi": "~ (1 | site:period)", "dynamics": "closed", "protocol": "removal"},
            {"phi": 0, "sd": 0},
            3,
        ),
        (
            {"lam": "~ s(period) + (1 | site)", "dynamics": "reshuffle"},
            {"lam": [2, 0], "sd": [-1, -0.7]},
            2,
        ),
    ],
)
@pytest.mark.slow
def test_other_parts_recover_their_totals(options, params, cells):
    model = nm.Model(**options)
    data = nm.simulate(model, {"lam": 2, "p": 0.3, "sd": -1.2} | params, (50, 8, cells), seed=2)
    fit = nm.fit(model, data.counts)
    totals = fit.abundance()
    # Real totals stray from expected ones by about their own square root, too.
    spread = np.hypot(totals["se"], 3 * np.sqrt(totals["estimate"]))
    assert fit.converged
    assert (abs(totals["estimate"] - data.abundance.sum(0)) < 3 * spread).all()
