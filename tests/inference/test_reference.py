"""The reference cases' posterior totals, and the figures published for real surveys."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnmix as nm
from tests.cases import NAMES, load_case
from tests.inference.builders import fit_at

LINEAR = nm.Model(p="~ I(year - 2002)")


@pytest.mark.parametrize(
    "name", [name for name in NAMES if "abundance" in load_case(name)[2]["probe"]]
)
@pytest.mark.filterwarnings("ignore::jaxnmix.TruncationWarning")
def test_probe_abundance(name):
    model, counts, case = load_case(name)
    table = fit_at(model, counts, case["probe"]["params"], K=case.get("K")).site_abundance().table
    totals = table["estimate"].groupby("period").sum()
    assert_allclose(totals, np.broadcast_to(case["probe"]["abundance"], len(totals)), rtol=1e-6)


@pytest.fixture(scope="module")
def robin(real_data):
    return nm.read_counts(real_data / "robin.csv")


def test_robin_totals(robin):
    fit = nm.fit(nm.Model(), robin)
    totals = fit.abundance()
    assert totals.index.tolist() == list(range(2003, 2009))
    assert_allclose(totals["estimate"], [115.32, 105.07, 97.88, 92.83, 89.30, 86.82], atol=0.005)
    assert_allclose(totals["se"], [39.75, 37.12, 34.44, 31.86, 29.54, 27.57], atol=0.005)
    assert_allclose(fit.trend().loc[2004, ["estimate", "se"]], [0.9111, 0.0517], atol=5e-5)


@pytest.mark.parametrize(
    ("model", "statistic", "delta", "pvalue"),
    [(nm.Model(), 10.566, 0.425, 0.0027), (LINEAR, 8.209, 0.359, 0.0080)],
)
def test_robin_closure(robin, model, statistic, delta, pvalue):
    test = nm.closure_test(model, robin)
    assert_allclose([test.statistic, test.delta], [statistic, delta], atol=5e-4)
    assert test.pvalue == pytest.approx(pvalue, abs=5e-5)


def test_robin_ratio_tests_and_table(robin):
    closed = LINEAR.replace(dynamics="closed")
    models = [nm.Model(), LINEAR, closed, nm.Model(dynamics="closed"), nm.Model(mixture="negbin")]
    fits = list(nm.fit_all(models, robin).values())
    assert nm.likelihood_ratio_test(fits[0], fits[1]).pvalue == pytest.approx(0.12, abs=0.005)
    assert nm.likelihood_ratio_test(fits[0], fits[4]).pvalue == pytest.approx(0.38, abs=0.005)
    aic = nm.compare(dict(enumerate(fits)))["AIC"].sort_index()
    assert_allclose(aic - aic[0], [0, -0.38, 3.82, 6.57, 1.91], atol=0.005)
    first = [fit.abundance()["estimate"].iloc[0] for fit in fits]
    assert_allclose(first, [115.3, 157.1, 192.5, 198.5, 117.0], atol=0.05)
