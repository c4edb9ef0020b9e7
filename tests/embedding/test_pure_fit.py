import jax
import numpy as np
import pytest

import jaxnmix as nm
from tests.cases import load_case


def test_a_vmapped_fit_matches_the_reference_and_flags_bad_members(x64):
    model, counts, case = load_case("constant")
    likelihood = model.bind(counts, K=60)
    crowded = np.random.default_rng(0).binomial(90, 0.4, counts.y.shape).astype(float)
    invalid = counts.y - 1
    fits = jax.jit(jax.vmap(lambda y: nm.pure_fit(likelihood, y)))(
        np.stack([counts.y, crowded, invalid])
    )
    assert fits.converged.tolist() == [True, False, False]
    assert fits.truncated.tolist()[:2] == [False, True]
    assert fits.loglik[0] == pytest.approx(case["mle"]["loglik"], abs=1e-5)
    assert np.isnan(fits.loglik[2])
    for name, se in case["mle"]["se"].items():
        assert (
            abs(fits.params[name][0] - np.array(case["mle"]["params"][name])) < np.divide(se, 100)
        ).all()
        np.testing.assert_allclose(fits.se[name][0], se, rtol=0.01)


def test_float32_from_a_given_start():
    model, counts, case = load_case("removal")
    fit = nm.pure_fit(model.bind(counts), start={"lam": [0.0, 0.0], "p": [0.0, 0.0]})
    assert fit.converged
    assert fit.loglik.dtype == np.float32
    assert fit.loglik == pytest.approx(case["mle"]["loglik"], abs=1e-3)
