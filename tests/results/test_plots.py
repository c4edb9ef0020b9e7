import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxnmix as nm
from jaxnmix import plots


@pytest.fixture
def ax():
    return Figure().subplots()


def band(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_counts_are_averaged_over_visits_and_keep_their_gaps(ax):
    counts = nm.Counts([[[1, 3], [4, np.nan]], [[0, 0], [np.nan, np.nan]]], periods=[2001, 2005])
    assert plots.counts(counts, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[-1].get_xydata(), [[2001, 1], [2005, 4]])


def test_one_period_of_cells_is_a_histogram_of_totals(ax):
    plots.counts(nm.Counts([[[2, 1]], [[3, 0]], [[0, 0]]], protocol="removal"), ax=ax)
    bars = {bar.get_center()[0]: bar.get_height() for bar in ax.patches}
    assert bars == {0: 1, 3: 2}


def test_abundance_and_its_band_are_the_table(result):
    ax, table = plots.abundance(result, level=0.8), result.abundance(level=0.8)
    pyplot.close(ax.figure)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table["estimate"].reset_index())
    assert band(ax) == pytest.approx((table["lower"].min(), table["upper"].max()))
    assert "80%" in ax.get_title()


def test_an_effect_spans_the_fitted_values(result, ax):
    x, y = plots.effect(result, "p", "wind", ax=ax).lines[0].get_data()
    wind = result.counts.visit_covs["wind"]
    assert (x[0], x[-1]) == (np.nanmin(wind), np.nanmax(wind))
    np.testing.assert_allclose(y, 1 / (1 + np.exp(-np.polyval(result.params["p"][::-1], x))))


def test_numbers_in_a_factor_are_points_and_other_covariates_are_held(survey, ax):
    model = nm.Model(dynamics="closed", p="~ factor(visit) + wind")
    fit = nm.fit(model, survey)
    plots.effect(fit, "p", "visit", at={"wind": 4.0}, ax=ax)
    expected = fit.predict("p", {"visit": [1, 2, 3], "wind": 4})["estimate"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3"]
    assert "wind = 4" in ax.get_title()


def test_site_posteriors(result, ax):
    sites = result.site_abundance()
    plots.site_abundance(sites, 2020, ax=ax)
    expected = sites.table.xs(2020, level="period")["estimate"].sort_values()
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
    ax.clear()
    plots.posterior(sites, "S07", 2020, ax=ax)
    mean = sum(bar.get_center()[0] * bar.get_height() for bar in ax.patches)
    assert mean == pytest.approx(expected["S07"], rel=1e-3)


@pytest.mark.parametrize("against", ["fitted", "period", "normal"])
def test_every_residual_is_drawn(result, ax, against):
    x, y = plots.residuals(result, against=against, ax=ax).lines[0].get_data()
    values = result.residuals()
    np.testing.assert_allclose(np.sort(y), np.sort(values[~np.isnan(values)]))
    centre = {"fitted": np.nanmean(result.fitted()), "period": 2021, "normal": 0}[against]
    assert x.mean() == pytest.approx(centre, abs=0.05)


def test_a_bootstrap_marks_the_estimate(result, ax):
    plots.bootstrap(result.bootstrap(4, seed=1), "p", "wind", ax=ax)
    assert sum(bar.get_height() for bar in ax.patches) == 4
    assert ax.lines[0].get_xdata()[0] == result.coef["p", "wind"]


def test_a_profile_peaks_at_zero_above_its_limit(result, ax):
    estimate, se = result.coef["p", "wind"], result.se["p", "wind"]
    plots.profile(result, "p", "wind", values=[estimate + se, estimate], ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0, -0.5], atol=0.03)
    assert ax.lines[-1].get_ydata()[0] == pytest.approx(-1.9207, abs=1e-4)


def test_labels_are_never_read_as_mathematics(labelled, awkward):
    figure = Figure()
    axes = iter(figure.subplots(5))
    plots.abundance(labelled, ax=next(axes))
    plots.effect(labelled, "lam", "zone", ax=next(axes))
    plots.effect(labelled, "p", "$w{$", ax=next(axes))
    plots.site_abundance(labelled, ax=next(axes))
    plots.posterior(labelled, f"{awkward}3", f"{awkward}2019", ax=next(axes))
    # As mathematics these labels cannot be parsed, so drawing them would fail.
    figure.savefig(io.BytesIO(), format="png")
    assert awkward in [label.get_text() for label in figure.axes[1].get_xticklabels()]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: plots.effect(fit, "lam", "elv"), "Did you mean 'elev'"),
        (lambda fit: plots.effect(fit, "lam", "elev", at={"wind": 1}), "no other covariate"),
        (lambda fit: plots.site_abundance(fit, 1999), "no period '1999'"),
        (lambda fit: plots.profile(fit, "lam"), "several terms"),
        (lambda fit: plots.bootstrap(fit), "Give a bootstrap"),
        (lambda fit: plots.counts(pd.DataFrame()), "not a DataFrame"),
        (lambda fit: plots.abundance(fit, ax="left"), "one matplotlib Axes"),
    ],
)
def test_bad_arguments_are_named_and_open_no_figure(result, draw, message):
    before = pyplot.get_fignums()
    with pytest.raises(nm.InputError, match=message):
        draw(result)
    assert pyplot.get_fignums() == before
