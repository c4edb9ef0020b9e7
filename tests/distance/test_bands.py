"""The probabilities of the bands and their derivatives, against adaptive integration."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxnmix as nm
from jaxnmix.core.logscale import LogScaled

pytestmark = pytest.mark.usefixtures("x64")

# g, and its derivatives in log s and log b, from z = x/s and u = z^-b.
CURVES = {
    "halfnormal": lambda z, u, b: np.exp(-z * z / 2) * np.array([1, z * z, 0]),
    "exponential": lambda z, u, b: np.exp(-z) * np.array([1, z, 0]),
    "hazard": lambda z, u, b: np.array(
        [-np.expm1(-u), b * u * np.exp(-u), u * np.log(u + 1e-300) * np.exp(-u)]
    ),
}


def integrated(key, power, breaks, s, b):
    def integrand(x):
        u = np.exp(min(-b * np.log(x / s), 700))
        return (
            CURVES[key](x / s, u, b)
            * power
            * x ** (power - 1)
            / (breaks[-1] ** power - breaks[0] ** power)
        )

    turns = s * np.r_[2.0 ** np.arange(-12, 12), np.exp(np.arange(-4, 8) / b)]
    return np.array([
        integrate.quad_vec(integrand, low, high, 1e-14, 1e-13, points=turns)[0]
        for low, high in itertools.pairwise(breaks)
    ]).T  # fmt: skip


@pytest.mark.parametrize("key", CURVES)
@pytest.mark.parametrize(
    ("survey", "breaks"),
    [("line", [0, 10, 20, 35, 50]), ("point", [0, 3, 50]), ("point", [5, 6, 50])],
)
@pytest.mark.slow
def test_any_scale_and_shape(key, survey, breaks):
    protocol = nm.Distance(breaks, survey, key)

    def outcomes(logs):
        seen, missed = protocol.bands({"scale": LogScaled(logs[:1]), "shape": LogScaled(logs[1:])})
        return jax.numpy.append(seen.value[0], missed.value)

    both = jax.jit(lambda at: (outcomes(at), jax.jacfwd(outcomes)(at), jax.hessian(outcomes)(at)))
    for s, b in itertools.product(
        [0.01, 0.4, 3, 20, 49, 300, 1e5, 1e9], [0.2, 1, 2, 20, 150] if key == "hazard" else [1]
    ):
        value, slopes, second = both(np.log([s, b]))
        expected = integrated(key, 1 + (survey == "point"), breaks, s, b)
        np.testing.assert_allclose(
            np.vstack([value, slopes.T])[:, :-1], expected, 0, 1e-10, err_msg=f"{s} {b}"
        )
        assert value.sum() == pytest.approx(1, abs=1e-12)
        assert np.isfinite(second).all()


@pytest.mark.parametrize(
    ("survey", "key", "cells"),
    [
        ("line", "hazard", [0.1999975722047, 0.1746224304404, 0.1040665166747, 0.0313648580340]),
        ("point", "hazard", [0.0399990601871, 0.1021650273517, 0.1077270583203, 0.0517506750919]),
        ("point", "uniform", [0.04, 0.12, 0.33, 0.51]),
    ],
)
@pytest.mark.parametrize("K", [None, 60])
def test_stated_values(survey, key, cells, K):
    protocol, y = nm.Distance([0, 10, 20, 35, 50], survey, key), [1, 0, 3, 2]
    own = {"scale": 20.0, "shape": 3.0} if key == "hazard" else {}
    value = nm.log_likelihood([[y]], lam=9.0, dynamics="closed", protocol=protocol, K=K, **own)
    assert value.item() == pytest.approx(
        stats.poisson.logpmf(y, 9 * np.array(cells)).sum(), abs=1e-10
    )


def test_bands_crossed_with_time_intervals():
    protocol = nm.Distance([0, 10, 50], "point", "exponential", intervals=(3, 2, 5))
    y = np.array([[2, 1], [0, 3], [1, 1]])
    first_heard = -np.diff(0.8 ** np.array([0, 3, 5, 10]))
    cells = np.outer(first_heard, integrated("exponential", 2, [0, 10, 50], 30, 1)[0])
    options = {"lam": 9.0, "p": 0.2, "scale": 30.0, "phi": 0.6, "dynamics": "closed", "K": 70}
    value = nm.log_likelihood(y.reshape(1, 1, 6), protocol=protocol, **options)
    assert value.item() == pytest.approx(stats.poisson.logpmf(y, 9 * 0.6 * cells).sum(), abs=1e-10)
