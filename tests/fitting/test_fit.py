import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxnmix as nm
from jaxnmix.estimation import search
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.model.schedule import Schedule
from tests.surveys import open_counts


def test_unscaled_covariates_reach_the_same_maximum():
    elev = np.random.default_rng(0).uniform(200, 2500, 60)
    counts = nm.Counts(
        open_counts(0, lam=np.exp(2 - elev / 2000)),
        site_covs={"elev": elev},
        period_covs={"year": np.arange(2004, 2009)},
    )
    raw = nm.fit(nm.Model(lam="~ elev + I(elev^2)", p="~ year + I(year^2)"), counts)
    scaled = nm.fit(nm.Model(lam="~ poly(elev, 2)", p="~ poly(year, 2)"), counts)
    assert raw.loglik == pytest.approx(scaled.loglik, abs=1e-6)
    # The highest power's z-score does not depend on the origin or the units.
    for name in ("lam", "p"):
        z = [(fit.coef[name] / fit.se[name]).iloc[-1] for fit in (raw, scaled)]
        assert z[0] == pytest.approx(z[1], rel=1e-3)


def test_an_offset_moves_only_the_intercept():
    counts = nm.Counts(open_counts(0), site_covs={"area": np.full(60, 50.0)})
    plain, per_area = (nm.fit(nm.Model(lam=f), counts) for f in ("~ 1", "~ offset(log(area))"))
    np.testing.assert_allclose(plain.coef - per_area.coef, [np.log(50), 0, 0, 0], atol=1e-4)


def test_fit_computes_in_float64_and_changes_no_setting():
    counts = nm.Counts(open_counts(0))
    fit = nm.fit(nm.Model(), counts)
    assert jnp.zeros(1).dtype == jnp.float32
    with jax.enable_x64(True):
        assert fit.loglik == pytest.approx(float(nm.Model().bind(counts, K=60)(fit.params)), 1e-11)


def test_a_fit_cannot_be_changed_and_pickles():
    fit = nm.fit(nm.Model(fix={"omega": 0.7}), nm.Counts(open_counts(0)))
    before = fit.coef.tolist()
    fit.params["lam"][0] = 99
    with pytest.raises(AttributeError):
        fit.loglik = 0
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.model == fit.model
    assert copy.coef.tolist() == before
    np.testing.assert_array_equal(copy.counts.y, fit.counts.y)
    assert copy.abundance().equals(fit.abundance())


def test_repeated_sites_are_computed_once(monkeypatch):
    y, sizes = open_counts(0), set()
    evaluate = Evaluator.__call__
    once = nm.fit(nm.Model(), nm.Counts(y))

    def counted(self, *given):
        sizes.add(np.count_nonzero(self.frequencies))
        return evaluate(self, *given)

    monkeypatch.setattr(Evaluator, "__call__", counted)
    many = nm.fit(nm.Model(), nm.Counts(np.tile(y, (25, 1, 1))))
    assert sizes == {len(np.unique(y, axis=0))}
    assert many.loglik == pytest.approx(25 * once.loglik, rel=1e-10)
    np.testing.assert_allclose(many.se, once.se / 5, rtol=1e-3)


def test_chunks_and_a_sample_of_sites_give_the_same_fit(monkeypatch):
    x = np.random.default_rng(0).normal(size=61)
    model, counts = nm.Model(lam="~ x"), nm.Counts(open_counts(0, sites=61), site_covs={"x": x})
    whole = nm.fit(model, counts)
    monkeypatch.setattr(Schedule, "chunk_size", lambda *_: 8)
    monkeypatch.setattr(search, "_MOST_ROWS", 20)
    chunked = nm.fit(model, counts)
    assert chunked.loglik == pytest.approx(whole.loglik, abs=1e-7)
    np.testing.assert_allclose(chunked.se, whole.se, rtol=1e-3)


@pytest.mark.slow
def test_rates_too_far_apart_to_scale_get_their_own_matrices(x64):
    x = np.linspace(-1, 1, 30)
    y = open_counts(
        0, sites=30, periods=3, lam=30.0, gamma=np.exp(4 * x), omega=special.expit(9 * x), p=0.9
    )
    model, counts = nm.Model(gamma="~ x", omega="~ x"), nm.Counts(y, site_covs={"x": x})
    fit = nm.fit(model, counts)
    assert fit.converged
    assert fit.loglik == pytest.approx(float(model.bind(counts, K=fit.K)(fit.params)), abs=1e-8)
    assert (abs(fit.coef.xs("x", level="term") - [4, 9]) < 3 * fit.se.xs("x", level="term")).all()


def test_progress_goes_to_standard_error(capsys):
    nm.fit(nm.Model(), nm.Counts(open_counts(0)), progress=True)
    captured = capsys.readouterr()
    assert "Fitting" in captured.err
    assert not captured.out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exakt"}, "Did you mean 'exact'"),
        ({"K": 3}, "below a count"),
        ({"K": 60, "method": "mvn"}, "does not use K"),
        ({"start": {"lam": [1.0, 2.0]}}, "lam needs 1"),
        ({"start": {"lam": [np.nan]}}, "must be finite"),
        ({"start": {"psi": [0.0]}}, "does not estimate 'psi'"),
        ({"mesh": 4}, "Mesh"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(nm.InputError, match=message):
        nm.fit(nm.Model(), nm.Counts(open_counts(0)), **options)


def test_arguments_in_the_wrong_order():
    with pytest.raises(nm.InputError, match="must be a Model"):
        nm.fit(nm.Counts(open_counts(0)), nm.Model())
