import io
import json
import os
import warnings
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxnmix as nm
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.results.output import replacing
from jaxnmix.results.storage.models import model_from_state, model_to_state
from tests import any_survey

# Written by the first release. Never write it again: every later release must open it.
FORMAT_1 = Path(__file__).with_name("format1.fit")


def reloaded(fit, tmp_path, **options):
    fit.save(tmp_path / "a.fit")
    return nm.load(tmp_path / "a.fit", **options)


def altered(tmp_path, header=None, members=None, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(FORMAT_1) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    contents["fit.json"] = json.dumps(json.loads(contents["fit.json"]) | (header or {}))
    with zipfile.ZipFile(tmp_path / "altered.fit", "w", compression) as archive:
        for name, data in (contents | (members or {})).items():
            if data is not None:
                archive.writestr(name, data)
    return tmp_path / "altered.fit"


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def test_a_loaded_fit_behaves_as_the_original(result, tmp_path):
    loaded = reloaded(result, tmp_path)
    assert (loaded.model, str(loaded)) == (result.model, str(result))
    for table in (
        lambda fit: fit.vcov,
        lambda fit: fit.counts.to_frame(),
        lambda fit: fit.predict("lam", {"elev": [300]}),
        lambda fit: fit.abundance(),
        lambda fit: fit.simulate(seed=1).counts.to_frame(),
        lambda fit: fit.bootstrap(2, seed=1).coef,
    ):
        pd.testing.assert_frame_equal(table(loaded), table(result), rtol=1e-12)


def test_labels_warnings_and_unknown_errors_survive(labelled, truncated, tmp_path):
    loaded = reloaded(labelled, tmp_path)
    pd.testing.assert_frame_equal(loaded.predict("lam"), labelled.predict("lam"))
    loaded = reloaded(truncated, tmp_path)
    assert (loaded.warnings, loaded.K) == (truncated.warnings, truncated.K)
    assert loaded.se.isna().sum() == 2
    pd.testing.assert_series_equal(loaded.se, truncated.se)


@pytest.mark.parametrize("method", ["exact", "mvn"])
def test_a_fit_with_no_K_gets_its_engine_back(method, tmp_path):
    model = nm.Model(dynamics="closed", fix={"p": 0.5})
    counts = nm.simulate(model, {"lam": [11.0]}, (4, 1, 2), seed=1).counts
    original = nm.fit(model, counts, method=method)
    loaded = reloaded(original, tmp_path)
    assert (loaded.K, loaded.method) == (None, method)
    np.testing.assert_allclose(*(fit.bootstrap(2, seed=1).coef for fit in (loaded, original)))


def test_a_custom_protocol_needs_the_same_function_again(result, tmp_path):
    def passes(p, wary):
        return jnp.stack([p[0], (1 - p[0]) * p[1] * wary])

    protocol = nm.CustomProtocol(passes, {"wary": "logit"})
    model = nm.Model(dynamics="closed", protocol=protocol, fix={"wary": 0.8})
    counts = nm.simulate(model, {"lam": [2.0], "p": [0.0]}, (30, 1, 2), seed=1).counts
    original = nm.fit(model, counts)
    for supplied in (passes, protocol):
        assert reloaded(original, tmp_path, protocol=supplied).model == model
    with pytest.raises(nm.InputError, match="Supply the function again"):
        reloaded(original, tmp_path)
    with pytest.raises(nm.InputError, match="function that the fit was made with"):
        reloaded(original, tmp_path, protocol=lambda p, wary: passes(p, wary / 2))
    with pytest.raises(nm.InputError, match="has no CustomProtocol"):
        reloaded(result, tmp_path, protocol=passes)


@pytest.mark.parametrize(
    "model",
    [
        nm.Model(protocol=nm.Capture("~ x", True), phi="~ 1", mixture="NB", fix={"gamma": 0}),
        nm.Model(protocol=nm.Removal((2, 3, 5)), dynamics="ricker", iota="~ x", gains="negbin"),
    ],
)
def test_every_option_of_a_model_is_kept(model):
    state = json.loads(json.dumps(model_to_state(model)))
    assert model_from_state(state, None) == model
    assert set(state) == set(vars(model))


def test_format_1_still_means_what_it_did():
    fit = nm.load(FORMAT_1)
    assert fit.model == nm.Model(
        lam="~ poly(elev, 2) + zone", p="~ scale(wind)", mixture="negbin", fix={"alpha": 5}
    )
    assert list(fit.counts.periods) == [2019, 2020, 2023]
    assert fit.loglik == pytest.approx(-280.116728)
    predicted = fit.predict("lam", {"elev": 700, "zone": "süd"}).iloc[0]
    assert (predicted["estimate"], predicted["se"]) == pytest.approx((3.4370619, 1.2138211))
    value = fit.model.bind(fit.counts, K=fit.K)(fit.params)
    assert value == pytest.approx(fit.loglik, rel=1e-5)


def test_format_2_still_means_what_it_did():
    fit = nm.load(FORMAT_1.with_name("format2.fit"))
    y = fit.counts.y
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(y, y.mean()).sum())
    assert (fit.converged, fit.K) == (False, None)
    assert fit.abundance().isna().all(axis=None)
    np.testing.assert_allclose(fit.fitted(), y.mean(), 1e-6)


@pytest.mark.parametrize("version", [2, 3])
def test_each_format_keeps_random_effects_and_distances(version):
    fit = nm.load(FORMAT_1.with_name(f"format{version}_effects.fit"))
    protocol = nm.Distance([0, 20, 40, 60], survey="point")
    assert fit.model == nm.Model(lam="~ (1 | region)", dynamics="closed", protocol=protocol)
    assert (fit.integration, fit.counts.breaks) == ("quadrature", (0, 20, 40, 60))
    # Given its region's effect, each band's count is Poisson.
    sd, lam, scale = (np.exp(fit.params[name][0]) for name in ("sd", "lam", "scale"))
    bands = (
        -np.diff(np.exp(-((np.array(protocol.breaks) / scale) ** 2) / 2)) * 2 * (scale / 60) ** 2
    )
    z = np.linspace(-8, 8, 2001)
    means = (lam * np.exp(sd * z))[:, None, None, None] * bands
    given = stats.poisson.logpmf(fit.counts.y.reshape(10, 4, 3), means).sum((2, 3))
    loglik = np.log(np.trapezoid(np.exp(given.T) * stats.norm.pdf(z), z)).sum()
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    modes = sd * z[(given.T - z**2 / 2).argmax(1)]
    np.testing.assert_allclose(fit.random_effects()["estimate"], modes, atol=0.005)


def test_format_2_opens_a_reshuffle_with_effects_and_gaps():
    """The release that wrote this file could not open it. These are the totals that it printed."""
    fit = nm.load(FORMAT_1.with_name("format2_gaps.fit"))
    np.testing.assert_allclose(
        fit.abundance()["estimate"], [104.5318, 102.1443, 97.5317, 91.0004], 1e-4
    )


def test_format_2_keeps_a_fixed_gamma_for_the_whole_line(tmp_path):
    fit = nm.load(FORMAT_1.with_name("format2_fixed.fit"))
    first = np.exp(fit.coef["lam"].item()) * fit.counts.site_covs["km"].sum()
    for one in (fit, reloaded(fit, tmp_path)):
        assert one.abundance()["estimate"][:2].tolist() == pytest.approx(
            [first, first / 2 + 20 * 3]
        )
    refit = reloaded(nm.fit(fit.model, fit.counts), tmp_path)
    np.testing.assert_allclose(refit.predict("gamma", {"km": [1, 2]})["estimate"], [3, 6])


DYNAMICS = ["closed", "constant", "autoreg", "survivor", "notrend", "reshuffle", "stacked", "trend"]
DYNAMICS += ["ricker", "gompertz", "power"]
PROTOCOLS = ["count", "presence", "removal", "double", nm.Capture(True), nm.Distance([0, 1, 2, 3])]
TERMS = ["1", "(1 | site)", "s(x, k = 4)", "(1 | g)", "poly(x, 2)", "(x || g)", "(1 | g) + s(x)"]


def small_survey(seed):
    """Every part of a model comes in turn. The scarcer counts leave abundance unidentified."""
    rng, protocol = np.random.default_rng(seed), PROTOCOLS[seed % len(PROTOCOLS)]
    model = nm.Model(
        lam=f"~ {TERMS[seed % len(TERMS)]}",
        mixture=str(rng.choice(["poisson", "negbin", "zip"])),
        dynamics=DYNAMICS[seed % len(DYNAMICS)],
        protocol=protocol,
    )
    n = rng.poisson(rng.gamma(2, rng.choice([0.1, 2]), (12, 1, 1)), (12, 3, 1))
    y = rng.binomial(n, np.array([0.5, 0.3, 0.15])).clip(0, 1 if protocol == "presence" else None)
    y = np.where(rng.random((12, 3, 1)) < 0.1, np.nan, y)
    covariates = {"x": rng.normal(size=12), "g": np.arange(12) % 4}
    return model, nm.Counts(y, site_covs=covariates, times=rng.integers(1, 3, 3).cumsum())


@pytest.mark.slow
def test_any_fit_opens_as_it_was_saved(tmp_path, monkeypatch):
    with warnings.catch_warnings(action="ignore", category=nm.JaxnmixWarning):
        fits = [nm.fit(*small_survey(seed)) for seed in range(len(DYNAMICS))]
        counts, model, _ = any_survey.draw(148)
        fits.append(nm.fit(any_survey.built(model), nm.Counts(**counts)))
        assert {fit.converged for fit in fits} == {True, False}
        for fit in fits:
            with monkeypatch.context() as patch:
                patch.delattr(Evaluator, "__call__")
                loaded = reloaded(fit, tmp_path)
            assert str(loaded) == str(fit)
            for name in ("abundance", "confint", *["random_effects"] * ("|" in fit.model.lam)):
                tables = getattr(loaded, name)(), getattr(fit, name)()
                pd.testing.assert_frame_equal(*tables, rtol=1e-9)


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(nm.InputError, match=r"format version 4.*Upgrade") as error:
        nm.load(altered(tmp_path, {"version": 4}, {"y.npy": b"laid out in some new way"}))
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize(
    ("header", "members"),
    [
        ({"format": "other"}, None),
        ({"version": "1"}, None),
        ({"labels": [["lam", "Intercept"]]}, None),
        ({"loglik": None}, None),
        ({"converged": "no"}, None),
        ({"method": "guess"}, None),
        ({"summed_K": 10**9}, None),
        ({"summed_K": 1}, None),
        ({"model": []}, None),
        ({"counts": {}}, None),
        ({"warnings": [3]}, None),
        (None, {"fit.json": "[" * 100_000}),
        (None, {"fit.json": None}),
        (None, {"y.npy": None}),
        (None, {"y.npy": npy(np.full((20, 3, 3), -1.0))}),
        (
            None,
            {"y.npy": npy(np.zeros((1, 1, 1))).replace(b"1), }" + b" " * 12, b"1" * 13 + b"), }")},
        ),
        (None, {"coefficients.npy": npy(np.zeros(2))}),
        (None, {"coefficients.npy": npy(np.full(8, np.nan))}),
        (None, {"variances.npy": npy(-np.ones(8))}),
    ],
    ids=lambda value: ",".join(value or ()),
)
def test_wrong_contents_are_named_as_damage(header, members, tmp_path):
    with pytest.raises(nm.InputError, match=r"altered\.fit' is damaged"):
        nm.load(altered(tmp_path, header, members))


def test_a_changed_byte_is_refused_or_harmless(tmp_path):
    data, rng, refused = FORMAT_1.read_bytes(), np.random.default_rng(0), 0
    original = nm.load(FORMAT_1)
    for place in rng.integers(len(data), size=150):
        changed = bytearray(data)
        changed[place] ^= 1 << rng.integers(8)
        (tmp_path / "a.fit").write_bytes(changed)
        try:
            loaded = nm.load(tmp_path / "a.fit")
        except nm.InputError:
            refused += 1
        else:
            assert str(loaded) == str(original)
    assert refused > 100


@pytest.mark.parametrize("length", [0, 10, -30])
def test_a_file_that_was_cut_short_is_damaged(length, tmp_path):
    (tmp_path / "a.fit").write_bytes(FORMAT_1.read_bytes()[:length])
    with pytest.raises(nm.InputError, match="is damaged"):
        nm.load(tmp_path / "a.fit")


def test_loading_unpacks_nothing_and_runs_nothing(tmp_path):
    marker = tmp_path / "ran"

    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    with zipfile.ZipFile(FORMAT_1) as archive:
        model = json.loads(archive.read("fit.json"))["model"]
    formula = f"~ I(__import__('os').mkdir({str(marker)!r}))"
    for options, reason in (
        ({"members": {"y.npy": npy(np.array([Payload()]))}}, "64-bit numbers"),
        ({"header": {"model": model | {"lam": formula}}}, "formula for lam"),
        ({"compression": zipfile.ZIP_DEFLATED}, "is compressed"),
    ):
        with pytest.raises(nm.InputError, match=reason):
            nm.load(altered(tmp_path, **options))
    assert not marker.exists()


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    def fail_halfway():
        with replacing(tmp_path / "a.fit") as stream:
            stream.write(b"half")
            raise OSError(28, "No space left on device")

    (tmp_path / "a.fit").write_text("old")
    with pytest.raises(nm.InputError, match="No space left"):
        fail_halfway()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.fit", "old")]


def test_saving_keeps_a_link_and_the_permissions(result, tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    result.save(tmp_path / "link")
    assert nm.load(tmp_path / "real").loglik == result.loglik
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_bad_paths_are_named(result, tmp_path):
    with pytest.raises(nm.InputError, match="cannot be written"):
        result.save(tmp_path / "absent" / "a.fit")
    with pytest.raises(nm.InputError, match="is a folder"):
        result.save(tmp_path)
    with pytest.raises(nm.InputError, match="cannot be read"):
        nm.load(tmp_path / "absent.fit")
