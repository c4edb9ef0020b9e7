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
    monkeypatch.setattr(power, "suits_batches", lambda _: False)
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
