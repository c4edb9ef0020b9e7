"""Published fits to real surveys."""

import jax
import numpy as np
import pytest

import jaxnmix as nm


def check(fit, nll, coefficients=None, se=None, digits=3):
    assert fit.converged
    assert -fit.loglik == pytest.approx(nll, abs=6e-5)
    if coefficients is not None:
        np.testing.assert_allclose(fit.coef, coefficients, atol=10.0**-digits)
    if se is not None:
        np.testing.assert_allclose(fit.se, se, atol=1e-3)


@pytest.mark.parametrize("K", [None, 100])
def test_robin(real_data, K):
    counts = nm.read_counts(real_data / "robin.csv")
    fit = nm.fit(nm.Model(), counts, K=K)
    check(fit, 376.24287, [0.8357, -0.7259, 0.8534, 0.1004], [0.345, 0.435, 0.780, 0.685])
    # This model has a second maximum, at 376.239.
    check(nm.fit(nm.Model(p="~ I(year - 2002)"), counts, K=K), 375.05066)
    check(nm.fit(nm.Model(p="~ year"), counts, K=K), 375.05066)
    check(nm.fit(nm.Model(mixture="negbin"), counts, K=K), 376.19990)
    check(nm.fit(nm.Model(dynamics="closed"), counts, K=K), 381.52597)
    check(nm.fit(nm.Model(dynamics="closed", p="~ year"), counts, K=K), 379.15494)


@pytest.mark.parametrize("K", [None, 150])
def test_mallard(real_data, K):
    counts = nm.read_counts(real_data / "mallard.csv", period="month")
    model = nm.Model(lam="~ elev + forest", p="~ date", mixture="negbin")
    check(
        nm.fit(model.replace(dynamics="closed"), counts, K=K),
        230.67337,
        [-1.7246, -1.2732, -0.7547, -0.0964, -0.3026, -0.8361],
        [0.274, 0.270, 0.215, 0.274, 0.106, 0.330],
    )
    with pytest.warns(nm.BoundaryWarning, match="omega is on the boundary, at 1"):
        fit = nm.fit(model, counts, K=K)
    check(fit, 230.26299)
    assert np.exp(fit.params["gamma"][0]) == pytest.approx(0.0147, abs=1e-4)


@pytest.mark.parametrize("K", [None, 600])
def test_murrelet(real_data, K):
    fit = nm.fit(nm.Model(), nm.read_counts(real_data / "murrelet.csv"), K=K)
    check(fit, 607.79010, [5.4941, 1.9918, 2.7260, -0.1336], [0.0677, 0.2446, 0.1850, 0.1266])


@pytest.mark.parametrize("K", [None, 150])
def test_woodpecker(real_data, K):
    model = nm.Model(
        lam="~ elev + I(elev^2) + forest + ilength",
        p="~ date + I(date^2) + intensity + I(intensity^2)",
    )
    fit = nm.fit(model, nm.read_counts(real_data / "woodpecker.csv"), K=K)
    lam, p = [0.889, -0.413, -0.376, 0.182, -4.98], [-0.981, -0.227, 0.037, 0.243, -0.088]
    check(fit, 8039.1264, [*lam, -0.979, 1.567, *p], digits=2)
    assert fit.aic == pytest.approx(16102.25, abs=0.005)


@pytest.mark.parametrize(
    ("options", "aic", "coefficients", "se"),
    [
        ({}, 258.2382, [0.0072, 1.4341], [0.142, 0.216]),
        ({"lam": "~ woody"}, 245.9301, [-0.9624, 2.5876, 1.4341], [0.325, 0.680, 0.216]),
        ({"p": "~ 0 + factor(occasion)"}, 261.0961, [1.3529, 1.7679, 1.2353], []),
        ({"protocol": nm.Capture(behavior=True)}, 260.0599, [1.3138, 1.5041 - 1.3138], []),
    ],
)
def test_flycatcher(real_data, options, aic, coefficients, se):
    birds, sites = real_data / "flycatcher_birds.csv", real_data / "flycatcher_sites.csv"
    model = nm.Model(dynamics="closed", protocol="capture").replace(**options)
    fit = nm.fit(model, nm.read_captures(birds, sites=sites, periods=[1]))
    assert fit.K is None
    assert fit.aic == pytest.approx(aic, abs=2e-4)
    np.testing.assert_allclose(fit.coef.iloc[-len(coefficients) :], coefficients, atol=1e-3)
    np.testing.assert_allclose(fit.se.iloc[len(fit.se) - len(se) :], se, atol=1e-3)


def test_flycatcher_with_heterogeneity(real_data):
    birds, sites = real_data / "flycatcher_birds.csv", real_data / "flycatcher_sites.csv"
    model = nm.Model(lam="~ woody", dynamics="closed", protocol=nm.Capture(heterogeneity=True))
    counts = nm.read_captures(birds, sites=sites, periods=[1])
    fit = nm.fit(model, counts)
    assert fit.aic == pytest.approx(242.3731, abs=2e-4)
    # From a separate likelihood in SciPy, by Nelder–Mead and finite differences. At the published
    # point it gives the published errors, 0.645 and 0.622.
    np.testing.assert_allclose(fit.coef, [-0.83888, 2.58755, 1.63544, 0.84186], atol=1e-4)
    np.testing.assert_allclose(fit.se, [0.36375, 0.68023, 0.64779, 0.62310], atol=1e-4)
    # The published point stops just short of the maximum: the likelihood factorises, so the slope
    # must be M0's 2.5876, and it is printed as 2.5898.
    published = {"lam": [-0.8402, 2.5898], "p": [1.6372], "sigma": [0.8408]}
    assert fit.coef["lam", "woody"] == pytest.approx(2.5876, abs=1e-4)
    assert (abs(fit.coef - np.concatenate(list(published.values()))) < fit.se / 100).all()
    with jax.enable_x64(True):
        assert 0 < fit.loglik - model.bind(counts)(published) < 1e-4


def test_flycatcher_with_temporary_emigration(real_data):
    birds, sites = real_data / "flycatcher_birds.csv", real_data / "flycatcher_sites.csv"
    model = nm.Model(
        lam="~ woody", p="~ date + time", phi="~ 1", dynamics="closed", protocol="capture"
    )
    fit = nm.fit(model, nm.read_captures(birds, sites=sites))
    check(fit, 592.3521 / 2 - 6, [-0.0897, 2.4294, -0.7822, 2.105, -0.0499, -0.0285])
    assert fit.se["phi", "Intercept"] == pytest.approx(0.495, abs=1e-3)


def test_ovenbird(real_data):
    model = nm.Model(lam="~ scale(ufc) + scale(trba)", dynamics="closed", protocol="removal")
    fit = nm.fit(model, nm.read_counts(real_data / "ovenbird.csv"))
    check(fit, 326.1387 / 2 - 4, [0.1024, 0.1003, -0.1709, 0.2876], [0.119, 0.126, 0.135, 0.233])
