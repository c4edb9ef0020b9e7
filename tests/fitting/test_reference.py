"""Default starts reach unmarked's maxima and standard errors."""

import numpy as np
import pytest

import jaxnmix as nm
from tests.cases import NAMES, load_case


# One case comes with a K that is a little too small, as its source chose it.
@pytest.mark.filterwarnings("ignore:K = 20 is too small")
@pytest.mark.parametrize("name", [name for name in NAMES if "mle" in load_case(name)[2]])
def test_the_maximum(name):
    model, counts, case = load_case(name)
    fit, expected = nm.fit(model, counts, K=case.get("K")), case["mle"]
    assert fit.converged
    assert case.get("K") == fit.K
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-5)
    assert set(fit.params) == set(expected["params"])
    for parameter, se in expected["se"].items():
        assert (
            abs(fit.params[parameter] - expected["params"][parameter]) < np.divide(se, 100)
        ).all()
        np.testing.assert_allclose(fit.se[parameter], se, rtol=0.01)
