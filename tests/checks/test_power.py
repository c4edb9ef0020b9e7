import json

import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxnmix as nm
from jaxnmix.cli import main
from jaxnmix.inference.planning import power
from jaxnmix.inference.planning.designs import resized

matplotlib.use("agg")
X = {"x": np.tile([-1.0, 1.0], 40)}


def test_power_has_its_closed_form():
    """With p = 1, a slope's variance is that of half the log ratio of two Poisson totals."""
    model = nm.Model(lam="~ x", dynamics="closed", fix={"p": 1})
    table = nm.power(
        model, {"lam": [1.5, 0.1]}, (80, 1), n=1500, seed=1, site_covs=X, grid={"sites": [40, 160]}
    )
    for sites in (40, 160):
        se = np.sqrt((1 / np.exp([1.4, 1.6])).sum() * 2 / sites) / 2
        row = table.loc[sites, "lam", "x"]
        assert abs(row["power"] - stats.norm.sf(1.96 - 0.1 / se)) < 3 * row["power_se"]
        assert abs(row["coverage"] - 0.95) < 3 * row["coverage_se"]
        assert row["bias_se"] == pytest.approx(se / np.sqrt(1500), rel=0.1)
        assert row["failed"] == 0
    assert list(nm.plots.power(table).lines[0].get_ydata()) == list(table["power"].iloc[1::2])


def test_batches_agree_with_ordinary_fits(monkeypatch):
    def table():
        model = nm.Model(lam="~ x", dynamics="closed")
        return nm.power(
            model, {"lam": [1, 0.2], "p": [-0.7]}, (80, 1, 2), n=40, seed=1, site_covs=X
        )

    batched = table()
    monkeypatch.setattr(power, "batch_size", lambda _: 0)
    assert 0 < batched["failed"].iloc[0] < 0.6
    np.testing.assert_allclose(batched, table(), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "params"),
    [
        ({"dynamics": "trend"}, {"lam": 2, "gamma": 0}),
        ({"dynamics": "reshuffle", "lam": "~ period"}, {"lam": [2, 0]}),
    ],
)
def test_a_stated_decline(options, params):
    row = (
        nm.power(nm.Model(**options), params | {"p": 0.5}, (60, 4, 2), n=10, seed=1, decline=0.5)
        .loc["trend"]
        .iloc[0]
    )
    assert row["truth"] == pytest.approx(0.5)
    assert abs(row["bias"]) < 0.05
    assert row["power"] == 1


def rainy():
    rng, years = np.random.default_rng(2), np.array([2000, 2001, 2004, 2006])
    x = rng.uniform(-2, 2, 50)
    y = rng.binomial(rng.poisson(np.exp(1 + 0.12 * x)[:, None, None], (50, 4, 1)), 0.6, (50, 4, 3))
    by_year = {"rain": [0.2, -1.0, 1.2, -0.6], "year": (years - 2003) / 2.7}
    return nm.Counts(y, site_covs={"x": x}, period_covs=by_year, times=years, periods=years)


@pytest.mark.parametrize(
    "spellings",
    [
        ("rain + period + x", "scale(x) + poly(year, 1) + rain"),
        ("x + I(x^2) + year + I(year^2)", "poly(x, 2) + poly(period, 2)"),
    ],
)
def test_two_spellings_of_one_model_have_one_power(spellings):
    grid = {"sites": [20, 70], "years": [4, 6]}
    pilots = (nm.fit(nm.Model(lam=f"~ {one}", dynamics="stacked"), rainy()) for one in spellings)
    first, second = (nm.power(one, n=3, seed=1, decline=0.3, grid=grid) for one in pilots)
    for name in ("trend", "p"):
        np.testing.assert_allclose(first.xs(name, level=2), second.xs(name, level=2), atol=1e-4)
    np.testing.assert_allclose(first.xs("trend", level=2)["truth"], 0.7)


def test_a_decline_is_in_time_and_spares_the_weather():
    model = nm.Model(lam="~ rain + year", dynamics="stacked")
    truth = nm.power(model, {"lam": [1, 0.1, 0], "p": 0}, rainy(), n=1, seed=1, decline=0.3)[
        "truth"
    ]
    slope = (np.log(0.7) - 0.1 * (-0.6 - 0.2)) / (6 / 2.7)
    np.testing.assert_allclose(truth["lam"], [1 + slope * 3 / 2.7, 0.1, slope])


def test_a_grid_of_years_repeats_the_gaps():
    model, params = nm.Model(dynamics="trend"), {"lam": 1.5, "gamma": np.log(0.95), "p": 0.5}
    table = nm.power(model, params, rainy(), n=1, seed=1, grid={"years": [3, 4, 6]})
    np.testing.assert_allclose(table.xs("trend", level=1)["truth"], 0.95 ** np.array([4, 6, 10]))


def test_a_pilots_smooth_keeps_its_curve():
    rng, years = np.random.default_rng(1), np.arange(8)
    y = rng.poisson(4 * np.exp(np.sin(years / 1.5)), (30, 8))
    pilot = nm.fit(
        nm.Model(lam="~ s(period, k = 6)", dynamics="stacked", fix={"p": 1}), nm.Counts(y)
    )
    truth = nm.power(pilot, n=1, seed=1, grid={"years": [3]})["truth"].iloc[-1]
    fitted = pilot.fitted()[0, :, 0]
    assert truth == pytest.approx(fitted[2] / fitted[0])
    assert truth > 2


def test_a_year_that_the_pilot_has_no_coefficient_for_is_named():
    pilot = nm.fit(nm.Model(lam="~ factor(period)", dynamics="stacked"), rainy())
    with pytest.raises(nm.InputError, match="level '2007' in the planned survey"):
        nm.power(pilot, seed=1, grid={"years": [5]})


def test_a_design_grows_by_repeating_itself():
    covariates = {
        "site_covs": {"x": [3, 5]},
        "period_covs": {"year": [2020, 2021], "rain": [[1, 4], [2, 9]]},
    }
    larger = resized(
        nm.Counts(np.zeros((2, 2, 2)), periods=[2020, 2021], **covariates), {0: 3, 1: 4, 2: 3}
    )
    assert larger.y.shape == (3, 4, 3)
    assert larger.site_covs["x"].tolist() == [3, 5, 3]
    assert (
        larger.period_covs["year"][0].tolist() == list(larger.periods) == [2020, 2021, 2022, 2023]
    )
    assert larger.period_covs["rain"][1].tolist() == [2, 9, 2, 9]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decline": 30}, "share of the first total"),
        ({"decline": 0.99}, "No gamma gives"),
        ({"grid": {"site": [5]}}, "Did you mean 'sites'"),
        ({"grid": {"sites": [20, 10**9]}}, "Give the grid smaller sizes"),
        ({"n": 10**12}, "GB of memory"),
        ({"grid": {"sites": []}}, "grid must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.power(
            nm.Model(), {"lam": 1, "gamma": 0, "omega": 2, "p": 0}, (20, 3, 2), seed=1, **options
        )


def test_the_command_takes_a_pilot(tmp_path, capsys):
    model = nm.Model(lam="~ x", dynamics="closed")
    pilot = nm.fit(
        model,
        nm.simulate(model, {"lam": [1, 0.2], "p": 0.5}, (80, 1, 3), seed=1, site_covs=X).counts,
    )
    pilot.save(tmp_path / "a.fit")
    line = [
        "power",
        "--load",
        str(tmp_path / "a.fit"),
        "--grid",
        "sites=80,200",
        "--n",
        "50",
        "--seed",
        "1",
    ]
    assert main([*line, "--plot", str(tmp_path / "a.png"), "--json", "--no-cache"]) == 0
    rows = json.loads(capsys.readouterr().out)["power"]
    assert [row["truth"] for row in rows] == pytest.approx([*pilot.coef] * 2)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
