from pathlib import Path

import matplotlib
import pytest

import jaxnmix as nm

matplotlib.use("agg")

EXAMPLES = Path(__file__).parents[2] / "examples"
# Markup, mathematics that cannot be parsed, and a spreadsheet formula, all in one label.
AWKWARD = "=<script>$\\x{$</script>"


@pytest.fixture(scope="session")
def survey():
    return nm.read_counts(EXAMPLES / "survey.csv")


@pytest.fixture(scope="session")
def result(survey):
    return nm.fit(nm.Model(lam="~ elev", p="~ wind"), survey)


@pytest.fixture(scope="session")
def awkward():
    return AWKWARD


@pytest.fixture(scope="session")
def labelled(survey):
    """Awkward labels everywhere, in a model of the same shape as `result`."""
    high = survey.site_covs["elev"] > 900
    counts = nm.Counts(
        survey.y,
        site_covs={"zone": [AWKWARD if one else "<b>low" for one in high]},
        visit_covs={"$w{$": survey.visit_covs["wind"]},
        sites=[f"{AWKWARD}{number}" for number in range(len(high))],
        periods=[f"{AWKWARD}{year}" for year in survey.periods],
        notes=[AWKWARD],
    )
    return nm.fit(nm.Model(lam="~ zone", p="~ `$w{$`"), counts)


@pytest.fixture(scope="session")
def truncated(result):
    """A fit with warnings, since this K is the largest count."""
    model = result.model.replace(dynamics="closed", lam="~ elev + I(2 * elev)")
    with pytest.warns(nm.JaxnmixWarning):
        return nm.fit(model, result.counts, K=int(result.counts.to_frame()["count"].max()))
