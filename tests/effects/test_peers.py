"""With detection fixed at 1, these are the Poisson models of mgcv, lme4 and glm."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxnmix as nm

PEERS = json.loads(Path(__file__).with_name("peers.json").read_text())
DATA = PEERS["data"]
COUNTS = nm.Counts(np.c_[DATA["y"]], site_covs={k: v for k, v in DATA.items() if k != "y"})

pytestmark = pytest.mark.filterwarnings("ignore:Laplace's method is poor")


def poisson(formula, **options):
    return nm.fit(nm.Model(lam=f"~ {formula}", dynamics="closed", fix={"p": 1}), COUNTS, **options)


@pytest.mark.parametrize("formula", PEERS["smooths"])
def test_smooths_match_mgcv(formula):
    """mgcv holds the fixed coefficients at the joint mode, so its maximum is a little lower."""
    fit, expected = poisson(formula), PEERS["smooths"][formula]
    assert 0 <= fit.loglik - expected["loglik"] < 0.1
    np.testing.assert_allclose(fit.smooths()["edf"], expected["edf"], rtol=0.01)
    rows = fit.predict("lam", PEERS["new"])
    assert (abs(np.log(rows["estimate"]) - expected["link"]) < 0.2 * np.array(expected["se"])).all()
    # Ours include the uncertainty of the smoothness too.
    assert (rows["se"] / rows["estimate"] / expected["se"]).between(0.98, 1.15).all()


@pytest.mark.parametrize("formula", PEERS["groups"])
def test_groups_match_lme4(formula):
    fit, expected = poisson(formula, integration="laplace"), PEERS["groups"][formula]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=2e-3)
    found = sorted(fit.variance_components()["estimate"])
    np.testing.assert_allclose(found, sorted(np.atleast_1d(expected["sdcor"])), atol=2e-3)
    effects = fit.random_effects().loc["lam", "g"]
    first = effects.xs(effects.index[0][1], level="term")
    np.testing.assert_allclose(first["estimate"], expected["modes"], atol=3e-3)


@pytest.mark.parametrize("formula", PEERS["bases"])
def test_plain_splines_match_r(formula):
    fit, expected = poisson(formula), PEERS["bases"][formula]
    np.testing.assert_allclose(fit.coef, expected["coef"], atol=1e-5)
    beyond = fit.predict("lam", {"x": 1.2, "z": -0.1})["estimate"].item()
    assert np.log(beyond) == pytest.approx(expected["beyond"], abs=1e-5)
