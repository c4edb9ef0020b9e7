"""Bad input is refused with its cause, and missing covariates follow the conventions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnmix as nm

Y = np.array([[[3, 2], [1, 2], [0, 4]], [[1, 1], [0, 2], [2, 2]], [[5, 3], [2, 2], [1, 0]]], float)
VALUES = {"lam": 3.0, "gamma": 1.0, "omega": 0.7, "p": 0.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dynamics": "constnat"}, "Did you mean 'constant'"),
        ({"mixture": "normal"}, "no mixture 'normal'"),
        ({"dynamics": "closed", "gamma": "~ x"}, "does not use gamma"),
        ({"dynamics": "trend", "omega": "~ x"}, "does not use omega"),
        ({"dynamics": "notrend", "fix": {"gamma": 0}}, "does not use gamma"),
        ({"iota": "~ 1"}, "do not use iota"),
        ({"dynamics": "closed", "gains": "negbin"}, "no gains"),
        ({"fix": {"omega": 1.2}}, "between 0 and 1"),
        ({"fix": {"gamma": -1}}, "negative"),
        ({"fix": {"gamma": "0"}}, "finite number"),
        ({"fix": {"alpha": 0}, "mixture": "NB"}, "above 0"),
        ({"fix": {"p": 0.5}, "p": "~ wind"}, "both fixed and given a formula"),
        ({"lam": 3}, "must be a formula"),
        ({"protocol": nm.CustomProtocol(abs, {"lam": "log"})}, "cannot be called 'lam'"),
    ],
)
def test_a_bad_model(options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.Model(**options)


def test_a_model_is_immutable_and_hashable():
    fix = {"omega": 1}
    model = nm.Model(mixture="NB", fix=fix)
    fix["omega"] = 0
    assert {model: 1}[nm.Model(mixture="negbin", fix={"omega": 1.0})] == 1
    with pytest.raises(AttributeError):
        model.lam = "~ x"
    with pytest.raises(TypeError):
        model.fix["omega"] = 0


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (nm.Model(), {"K": 4}, "K = 4 is below a count"),
        (nm.Model(protocol="removal"), {"K": 7}, "at least 8 animals"),
        (nm.Model(), {"K": 20.5}, "whole number"),
        (nm.Model(), {}, "Give K=, or near="),
        (nm.Model(), {"K": 10**6}, "GB of memory"),
        (nm.Model(lam="~ wind"), {"K": 20}, "visit covariate"),
        (nm.Model(p="~ wnid"), {"K": 20}, "Did you mean 'wind'"),
        (nm.Model(protocol="presence"), {"K": 20}, "takes 0 or 1"),
        (nm.Model(protocol="capture"), {"K": 20}, r"2\^J - 1 cells"),
        (nm.Model(protocol="double"), {"K": 20}, "needs 3 counts"),
        (nm.Model(protocol=nm.Removal((1, 2, 3))), {"K": 20}, "3 lengths"),
        (nm.Model(protocol=nm.CustomProtocol(lambda p: p)), {"K": 20}, "sum to more than 1"),
        (nm.Model(protocol=nm.CustomProtocol(lambda p: p - 0.6)), {"K": 20}, "negative"),
        (nm.Model(protocol=nm.CustomProtocol(lambda p: p[:1])), {"K": 20}, "have 2 cells"),
    ],
)
def test_a_model_that_does_not_suit_the_counts(model, options, message):
    with pytest.raises(nm.InputError, match=message):
        model.bind(nm.Counts(Y, visit_covs={"wind": Y + 0.5}), **options)


def test_too_many_occasions():
    with pytest.raises(nm.InputError, match="limit"):
        nm.log_likelihood(
            np.zeros((1, 1, 2047)), lam=1, p=0.5, dynamics="closed", protocol="capture"
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": -Y}, "negative"),
        ({"y": Y / 2}, "not a whole number"),
        ({"lam": np.ones(2)}, r"lam has shape \(2,\)"),
        ({"gamma": np.ones(3)}, r"shape \(3, 2\)"),
        ({"p": 1.5}, "between 0 and 1"),
        ({"omega": None}, "needs a value for omega"),
        ({"alpha": 2.0}, "does not use alpha"),
        ({"times": [0, 2, 1]}, "Times must increase"),
        ({"K": None}, "Give K"),
    ],
)
def test_bad_arguments_of_log_likelihood(changes, message):
    with pytest.raises(nm.InputError, match=message):
        nm.log_likelihood(**{"y": Y, "K": 20} | VALUES | changes)


def test_bad_params_of_a_bound_likelihood():
    likelihood = nm.Model(dynamics="closed").bind(nm.Counts(Y), K=20)
    with pytest.raises(nm.InputError, match="lam needs 1 coefficients"):
        likelihood({"lam": [1.0, 2.0], "p": [0.0]})
    with pytest.raises(nm.InputError, match="missing for p"):
        likelihood({"lam": [1.0]})
    with pytest.raises(nm.InputError, match="does not estimate 'gamma'"):
        likelihood({"lam": [1.0], "p": [0.0], "gamma": [0.0]})


def test_traced_input_that_is_out_of_range_gives_nan():
    def loglik(y, p):
        return nm.log_likelihood(y, lam=3.0, p=p, K=20, dynamics="closed")

    y, p = Y.copy(), np.full((3, 1, 1), 0.5)
    y[0, 0, 0], p[1] = 1.5, 1.2
    assert np.isnan(jax.jit(loglik)(y, p)).tolist() == [True, True, False]


def test_p_may_be_nan_where_there_was_no_survey():
    y = np.where(Y == 0, np.nan, Y)
    gradient = jax.grad(lambda p: nm.log_likelihood(y, lam=3.0, p=p, K=20, dynamics="closed").sum())
    assert np.isfinite(gradient(jnp.where(Y == 0, np.nan, 0.5))).all()


def without(*index):
    y = Y.copy()
    y[index] = np.nan
    return y


@pytest.mark.parametrize(
    ("options", "covariates", "left", "message"),
    [
        ({"p": "~ x"}, {"visit_covs": without(1, 2, 0)}, without(1, 2, 0), "1 count, .* of x"),
        ({"lam": "~ x"}, {"site_covs": without(1)[:, 0, 0]}, without(1), "1 site, .* of x"),
        (
            {"p": "~ x", "protocol": "removal"},
            {"visit_covs": without(1, 2, 0)},
            without(1, 2),
            "2 counts",
        ),
    ],
)
def test_a_missing_covariate_leaves_counts_out(options, covariates, left, message, x64):
    model = nm.Model(dynamics="closed", **options)
    ((group, x),) = covariates.items()
    with pytest.warns(nm.DataWarning, match=message):
        likelihood = model.bind(nm.Counts(Y, **{group: {"x": x}}), K=20)
    expected = model.bind(nm.Counts(left, **{group: {"x": np.nan_to_num(x)}}), K=20)
    params = {name: np.full(size, 0.2) for name, size in likelihood.sizes.items()}
    np.testing.assert_allclose(likelihood.per_site(params), expected.per_site(params), rtol=1e-13)


def test_a_missing_rate_covariate_matters_only_before_a_later_count():
    model, rain = nm.Model(gamma="~ rain"), without(1, 1)[..., 0]
    labels = {"sites": ["A", "B", "C"], "periods": [2001, 2002, 2003]}
    with pytest.raises(nm.InputError, match="rain is missing at site B, period 2002"):
        model.bind(nm.Counts(Y, period_covs={"rain": rain}, **labels), K=20)
    assert (
        model.bind(nm.Counts(without(1, 2), period_covs={"rain": rain}), K=20).sizes["gamma"] == 2
    )


def test_a_level_seen_only_in_the_last_period_has_no_rate():
    counts = nm.Counts(Y, period_covs={"year": [2001, 2002, 2003]})
    assert nm.Model(omega="~ factor(year)").bind(counts, K=20).sizes["omega"] == 2
