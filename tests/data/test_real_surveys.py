"""The real surveys read as pandas, told exactly what to do, reads them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxnmix.data.files.read import read_captures, read_counts


@pytest.mark.parametrize(
    ("name", "options", "keys", "shape"),
    [
        ("robin", {}, ("year", None), (50, 6, 1)),
        ("murrelet", {}, ("year", None), (6, 17, 1)),
        ("woodpecker", {}, ("year", "visit"), (267, 14, 3)),
        ("ovenbird", {}, (None, "pass"), (70, 1, 4)),
        ("mallard", {}, (None, "visit"), (239, 1, 3)),
        ("mallard", {"period": "month"}, ("month", "visit"), (239, 4, 3)),
        ("mallard", {"period": "day", "period_length": 30}, ("month", "visit"), (239, 4, 3)),
        ("mallard", {"period_length": 30}, ("month", "visit"), (239, 4, 3)),
    ],
)
def test_every_count_and_covariate_is_in_its_place(real_data, name, options, keys, shape):
    counts = read_counts(real_data / f"{name}.csv", **options)
    rows = pd.read_csv(real_data / f"{name}.csv").dropna(subset="count")
    axes = zip((counts.sites, counts.periods, counts.visits), ("site", *keys), strict=True)
    index = tuple(labels.get_indexer(rows[key]) if key else 0 for labels, key in axes)
    assert counts.y.shape == shape
    assert np.isfinite(counts.y).sum() == len(rows)
    assert_array_equal(counts.y[index], rows["count"])
    covariates = {**counts.site_covs, **counts.period_covs, **counts.visit_covs}
    for column in rows.columns.drop(["site", "count"]):
        assert_allclose(covariates[column][index[: covariates[column].ndim]], rows[column])


@pytest.mark.parametrize("periods", [[1], None])
def test_flycatcher(real_data, periods):
    paths = real_data / "flycatcher_birds.csv", real_data / "flycatcher_sites.csv"
    counts = read_captures(paths[0], sites=paths[1], periods=periods)
    birds, sites = pd.read_csv(paths[0]), pd.read_csv(paths[1], index_col=0)
    expected = np.zeros((50, 3, 7))
    for site, survey, *history in birds.itertuples(index=False):
        expected[sites.index.get_loc(site), survey - 1, int("".join(map(str, history)), 2) - 1] += 1
    kept = 1 if periods else 3
    assert_array_equal(counts.y, expected[:, :kept])
    assert_allclose(counts.site_covs["woody"], sites["woody"])
    for name in ("date", "time"):
        assert_allclose(counts.period_covs[name], sites.filter(like=name).iloc[:, :kept])
