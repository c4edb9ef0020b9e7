import numpy as np
import pandas as pd
import pytest

import jaxnmix as nm
from tests.surveys import open_counts

YEARS = [2001, 2002, 2004, 2005]


@pytest.fixture(scope="package")
def sites():
    """Sixty sites in ten regions, as a table that may stand for them."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"elev": rng.uniform(-1.5, 1.5, 60), "region": list("abcdefghij") * 6})
    table[["x", "y"]] = 1000 * rng.random((60, 2))
    table[[f"rain_{year}" for year in YEARS]] = rng.normal(size=(60, 4))
    return table.set_axis(pd.RangeIndex(1, 61, name="site"))


@pytest.fixture(scope="package")
def counts(sites):
    rng = np.random.default_rng(1)
    effects = np.tile(rng.normal(0, 0.6, 10), 6) + rng.normal(0, 0.4, 60)
    lam = np.exp(1.5 + 0.4 * sites["elev"] + effects).to_numpy()
    gains = 1.2 * np.exp(effects + 0.5 * np.sin(sites["x"].to_numpy() / 150))
    y = open_counts(1, 60, 5, 3, lam, gains)[:, [0, 1, 3, 4]]
    by_period = {"rain": sites.filter(like="rain").to_numpy(), "frost": [0.3, -1.0, 0.8, 0.1]}
    covariates = sites[["elev", "region", "x", "y"]]
    return nm.Counts(y, site_covs=covariates, period_covs=by_period, periods=YEARS, times=YEARS)


@pytest.fixture(scope="package")
def fit(counts):
    return nm.fit(nm.Model(lam="~ elev"), counts)


@pytest.fixture(scope="package")
def grouped(counts):
    return nm.fit(nm.Model(lam="~ elev + (1 | region)", dynamics="closed"), counts)


@pytest.fixture
def grid():
    """Five columns of four cells, with a corner cut off."""
    x, y = (part.ravel() for part in np.meshgrid(50 + 100 * np.arange(5), 950 - 100 * np.arange(4)))
    columns = {
        "x": x,
        "y": y,
        "elev": (x - 2 * y + 1350) / 500,
        "zone": np.where(x < 200, "w", "e"),
    }
    return pd.DataFrame(columns).iloc[1:]
