"""Advice is followed as it is printed: it gives a valid model, and mends its fault."""

import ast
import itertools
import re

import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix.inference.checks import tests
from jaxnmix.inference.checks.advice import Adviser
from jaxnmix.model.model import specification, with_options
from jaxnmix.model.problem import prepare

pytestmark = pytest.mark.filterwarnings("ignore::jaxnmix.JaxnmixWarning")
BREAKS = [0, 1, 2, 3, 4, 5]


def cures(model, advice):
    """Each cure's text, and the model that it gives."""
    for cure in advice.partition(" Try ")[2].removesuffix(".").split("; or "):
        if pairs := re.findall(r"(\w+)=('[^']*'|True)", cure):
            yield cure, with_options(model, {name: ast.literal_eval(text) for name, text in pairs})


@pytest.mark.parametrize(
    ("protocol", "cells", "occasions"),
    [
        ("count", 3, 3),
        ("presence", 3, 3),
        ("removal", 3, 3),
        ("dependent_double", 2, 2),
        (nm.Capture(), 7, 3),
        (nm.Distance(BREAKS, key="hazard", shape="~ x"), 5, 1),
        (nm.Distance(BREAKS, key="uniform"), 5, 1),
        (nm.Distance(BREAKS, intervals=(1, 1, 1)), 15, 3),
    ],
)
def test_every_cure_is_a_valid_and_new_model(protocol, cells, occasions):
    rng, offered = np.random.default_rng(0), 0
    dynamics = ["closed", "constant", "notrend", "reshuffle", "stacked", "trend", "ricker"]
    for periods, name in itertools.product((1, 7), dynamics):
        counts = nm.Counts(
            rng.integers(2, size=(12, periods, cells)),
            site_covs={"x": rng.normal(size=12), "a b": list("uv" * 6)},
            period_covs={"who": rng.choice(list("abcdefg"), (12, periods))},
            visit_covs={"wind": rng.normal(size=(12, periods, occasions))},
            occasions=occasions,
        )
        model = nm.Model(
            lam=str(rng.choice(["~ 1", "~ x", "~ s(x) + (1 | site)"])),
            mixture=str(rng.choice(["poisson", "negbin", "zip"])),
            dynamics=name if periods > 1 else "closed",
            protocol=protocol,
            fix={"gamma": 0.5} if name == "trend" and periods > 1 else None,
        )
        adviser = Adviser(model, problem := prepare(specification(model), counts))
        checks = set(tests.GENERAL) - ({"totals by period", "dynamics"} if periods == 1 else set())
        checks -= {"shares of the cells" if protocol in ("count", "presence") else "repeat visits"}
        texts = [adviser(check, True) for check in checks]
        texts += map(adviser.along, ["x", "a b", "who", *problem.counts.visit_covs])
        for cure, changed in dict(pair for text in texts for pair in cures(model, text)).items():
            bases = prepare(specification(changed), counts).likelihood.bases.values()
            assert changed != model, cure
            assert not any(basis.aliased.size for basis in bases), cure
            offered += 1
    assert offered > 80


def counted(mean, rng, p=0.6, visits=3):
    n = rng.poisson(mean)[..., None]
    return rng.binomial(n, p, (*mean.shape, visits))


def carried(rng, first, gains, periods=5):
    """Half survive each year. `gains` is a function of the last N and the year."""
    n = [first]
    for year in range(periods - 1):
        n.append(rng.binomial(n[-1], 0.5) + rng.poisson(gains(n[-1], year), len(first)))
    return rng.binomial(np.stack(n, 1)[..., None], 0.7, (len(first), periods, 2))


def faulty(kind):
    rng = np.random.default_rng(3)
    x, flat, good = rng.normal(size=80), np.full((80, 1), 5.0), np.exp([0, 0.5, -0.5, 0.4, -0.4, 0])
    by_site, empty = rng.lognormal(0, 0.8, 80), rng.random(80) < 0.3
    wind, observer = rng.normal(size=(80, 1, 3)), rng.integers(8, size=(80, 1))

    def with_logit(logit):
        return counted(2 * flat, rng, 1 / (1 + np.exp(-logit)))

    def in_cells(chances):
        return rng.poisson(4 * flat[..., None] * np.array(chances))

    y = {
        "patchy": lambda: counted(flat * by_site[:, None], rng),
        "patchy years": lambda: counted(flat * rng.gamma(1, 1, (80, 3)), rng),
        "unsuitable": lambda: counted(flat * ~empty[:, None], rng),
        "never settled": lambda: carried(rng, rng.poisson(6 * ~empty), lambda n, _: n / 2),
        "away": lambda: rng.binomial(
            rng.binomial(rng.poisson(flat), 0.3, (80, 4))[..., None], 0.9, (80, 4, 3)
        ),
        "good years": lambda: counted(flat * good, rng),
        "three years": lambda: counted(flat * good[:3], rng),
        "good seasons": lambda: carried(rng, rng.poisson(flat[:, 0]), lambda _, t: 3 * good[t], 7),
        "good sites": lambda: counted(flat * by_site[:, None] * np.ones(4), rng),
        "rich sites": lambda: carried(rng, rng.poisson(flat[:, 0]), lambda *_: 2 * by_site),
        "flocks": lambda: carried(rng, rng.poisson(flat[:, 0]), lambda *_: rng.gamma(0.5, 6, 80)),
        "late visits": lambda: with_logit(np.array([1, 0, -1])),
        "fickle": lambda: with_logit(rng.normal(0, 1.5, (80, 1, 3))),
        "windy": lambda: with_logit(-wind),
        "observers": lambda: with_logit(np.linspace(-2, 2, 8)[observer][..., None]),
        "hump": lambda: counted(2 * flat * np.exp(-(x[:, None] ** 2) / 2), rng),
        "shoulder": lambda: in_cells([0.2, 0.2, 0.18, 0.06, 0.02]),
        "tiring": lambda: in_cells([0.731, 0.134, 0.036, 0.012, 0.004]),
        "bell": lambda: in_cells([0.187, 0.127, 0.06, 0.019, 0.004]),
        "spike": lambda: in_cells([0.157, 0.095, 0.058, 0.035, 0.021]),
        "bold animals": lambda: in_cells([0.06, 0.06, 0.06, 0.06, 0.06, 0.06, 0.25]),
        "hidden sites": lambda: counted(4 * flat, rng, 1 / (1 + by_site[:, None, None] ** 2)),
        "residents": lambda: carried(rng, rng.poisson(flat[:, 0]), lambda *_: 2.5, 8),
        "keen observer": lambda: in_cells([0.48, 0.08, 0.32]),
        "trap shy": lambda: in_cells([0.125, 0.2, 0.05, 0.32, 0.08, 0.08, 0.02]),
    }[kind]()
    by_visit = {"wind": wind} if kind == "windy" else None
    by_site = {"hump": {"x": x}, "observers": {"observer": list(map(str, observer[:, 0]))}}
    return nm.Counts(y, site_covs=by_site.get(kind), visit_covs=by_visit)


CLOSED, STACKED, OPEN = {"dynamics": "closed"}, {"dynamics": "stacked"}, {}


def by_key(key):
    return CLOSED | {"protocol": nm.Distance(BREAKS, key=key)}


@pytest.mark.parametrize(
    ("kind", "options", "check", "cure"),
    [
        ("patchy", CLOSED, "dispersion", "mixture='negbin'"),
        ("patchy", CLOSED, "outlying sites", "lam='~ (1 | site)'"),
        ("patchy years", {"dynamics": "reshuffle"}, "dispersion", "with dynamics='stacked'"),
        ("unsuitable", CLOSED, "zeros", "mixture='zip'"),
        ("never settled", OPEN, "zeros", "mixture='zip' with dynamics='autoreg'"),
        ("never settled", OPEN, "dynamics", "dynamics='autoreg'"),
        ("away", CLOSED, "zeros", "phi='~ 1'"),
        ("good years", STACKED, "totals by period", "lam='~ (1 | period)'"),
        ("three years", CLOSED, "totals by period", "factor(period)' with dynamics='stacked'"),
        ("good seasons", OPEN, "totals by period", "gamma='~ (1 | period)'"),
        ("good sites", STACKED, "dynamics", "lam='~ (1 | site)'"),
        ("rich sites", OPEN, "dynamics", "gamma='~ (1 | site)'"),
        ("flocks", OPEN, "outlying counts", "gains='negbin'"),
        ("late visits", CLOSED, "repeat visits", "p='~ factor(visit)'"),
        ("fickle", CLOSED, "repeat visits", "p='~ (1 | site:period:visit)'"),
        ("windy", CLOSED, "along wind", "p='~ s(wind)'"),
        ("observers", CLOSED, "along observer", "p='~ (1 | observer)'"),
        ("hump", CLOSED | {"lam": "~ x"}, "along x", "lam='~ x + I(x^2)'"),
        ("shoulder", by_key("halfnormal"), "shares", "key='hazard'"),
        ("bell", by_key("exponential"), "shares", "key='halfnormal'"),
        ("spike", by_key("halfnormal"), "shares", "key='exponential'"),
        ("bold animals", CLOSED | {"protocol": nm.Capture()}, "shares", "heterogeneity=True"),
        ("hidden sites", CLOSED, "dispersion", "p='~ (1 | site)'"),
        ("residents", STACKED, "dynamics", "dynamics='constant'"),
        ("tiring", CLOSED | {"protocol": "removal"}, "shares", "p='~ occasion'"),
        ("keen observer", CLOSED | {"protocol": "double"}, "shares", "p='~ factor(occasion)'"),
        ("trap shy", CLOSED | {"protocol": nm.Capture()}, "shares", "behavior=True"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_a_cure_mends_its_fault(kind, options, check, cure):
    model, counts = nm.Model(**options), faulty(kind)
    before = nm.fit(model, counts).check().table.filter(like=check, axis=0).iloc[0]
    assert not before["passed"]
    mended = next(changed for text, changed in cures(model, before["advice"]) if cure in text)
    assert nm.fit(mended, counts).check().table.loc[before.name, "passed"]


def test_good_and_bad_years_are_never_put_on_detection():
    model, counts = nm.Model(**STACKED), faulty("good years")
    advice = nm.fit(model, counts).check().table.loc["totals by period", "advice"]
    for _, mended in cures(model, advice):
        totals = nm.fit(mended, counts).abundance()["estimate"].to_numpy()
        np.testing.assert_allclose(totals, 400 * np.exp([0, 0.5, -0.5, 0.4, -0.4, 0]), 0.15)
    assert "Try lam=" in advice


def test_counts_that_vary_too_little_are_not_given_more_variation():
    y = np.random.default_rng(0).binomial(5, 0.6, (100, 1, 3))
    table = nm.fit(nm.Model(dynamics="closed", fix={"p": 0.3}), nm.Counts(y)).check().table
    assert "so little variation" in table.loc["dispersion", "advice"]
