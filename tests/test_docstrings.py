"""Every public callable documents its arguments and result, and its example runs."""

import doctest
import inspect
import os
import re
import shutil
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxnmix as nm
from jaxnmix.inference.averaging import ModelAverage
from jaxnmix.inference.bootstrap import Bootstrap
from jaxnmix.inference.posterior import SiteAbundance
from jaxnmix.numpyro import NMixture
from jaxnmix.results.samples import Sample
from jaxnmix.results.species import SpeciesFits

matplotlib.use("agg")

ROOT = Path(__file__).parents[1]
# Users never construct these, so they list attributes in place of arguments.
RESULTS = (
    *(nm.Fit, nm.Likelihood, nm.PureFit),
    *(SiteAbundance, Bootstrap, ModelAverage, Sample, SpeciesFits),
)
LIKELIHOOD_INTERNALS = {"predictors", "bases", "survey", "structure", "engine", "effects"}


def own_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("jaxnmix")]


def members(kind):
    names = {name for base in own_bases(kind) for name in vars(base) if name[0] != "_"}
    return {name: getattr(kind, name) for name in sorted(names)}


NAMES = {name: getattr(nm, name) for name in nm.__all__ if name != "plots"}
NAMES |= {f"plots.{name}": getattr(nm.plots, name) for name in nm.plots.__all__}
NAMES |= {kind.__name__: kind for kind in (NMixture, *RESULTS)}
ERRORS = [name for name in NAMES if name.endswith(("Error", "Warning"))]
CALLABLES = {name: one for name, one in NAMES.items() if name not in ERRORS} | {
    f"{kind.__name__}.{name}": member
    for kind in (nm.Counts, nm.Model, NMixture, *RESULTS)
    for name, member in members(kind).items()
    if inspect.isfunction(member) or inspect.ismethod(member)
}


def docstring(one):
    """Its own, since `inspect.getdoc` would take a base class's."""
    return inspect.cleandoc(one.__doc__ or "")


def section(one, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", docstring(one), re.MULTILINE)
    return found[1] if found else ""


def entries(one, title):
    return re.findall(r"^    \**(\w+): \S", section(one, title), re.MULTILINE)


@pytest.mark.parametrize("name", CALLABLES)
def test_the_docstring_is_whole(name):
    one = CALLABLES[name]
    assert re.match(r".+[.…]\n\n", docstring(one))
    assert ">>> " in section(one, "Examples")
    if one in RESULTS:
        attributes = {key for key, member in members(one).items() if isinstance(member, property)}
        attributes |= {key for key in inspect.get_annotations(one) if key[0] != "_"}
        assert attributes - LIKELIHOOD_INTERNALS <= set(entries(one, "Attributes"))
        return
    signature = inspect.signature(one)
    assert entries(one, "Args") == [key for key in signature.parameters if key != "self"]
    has_result = not inspect.isclass(one) and signature.return_annotation is not None
    assert bool(section(one, "Returns")) == has_result


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_or_warning_says_what_it_means(name):
    assert docstring(NAMES[name]).endswith(".")


def test_the_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = set(re.findall(r"^::: (\S+)$", page, re.MULTILINE))
    assert listed == {f"{one.__module__}.{one.__name__}" for one in NAMES.values()}


@pytest.fixture(scope="module")
def shared():
    """Abundance also curves with cover and differs by region, for smooths and effects to find."""
    rng = np.random.default_rng(1)
    elev, cover = rng.uniform(-1.5, 1.5, (2, 60))
    region, years = np.arange(60) % 6, [2021, 2022, 2023, 2024]
    design = nm.Counts(
        np.zeros((60, 4, 3)),
        site_covs={"elev": elev, "cover": cover, "region": np.array(list("ABCDEF"))[region]},
        visit_covs={"wind": rng.normal(size=(60, 4, 3))},
        times=years,
        periods=years,
    )
    now = rng.poisson(np.exp(1.3 + 0.6 * elev - 0.5 * cover**2 + 0.2 * (region - 2.5)))
    abundance = [now, *(now := rng.binomial(now, 0.7) + rng.poisson(0.8, 60) for _ in range(3))]
    p = 1 / (1 + np.exp(0.5 * design.visit_covs["wind"] - 0.7))
    counts = design.with_y(rng.binomial(np.stack(abundance, 1)[..., None], p))
    model = nm.Model(lam="~ elev", p="~ wind")
    modules = {"nm": nm, "np": np, "pd": pd, "jax": jax, "jnp": jnp}
    return modules | {"counts": counts, "model": model, "fit": nm.fit(model, counts)}


def run(name, names):
    """The names that the example leaves."""
    test = doctest.DocTestParser().get_doctest(docstring(CALLABLES[name]), names, name, None, 0)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(test, out=report.append, clear_globs=False)
    pyplot.close("all")
    assert result.attempted
    assert not result.failed, "".join(report)
    return test.globs


@pytest.fixture(scope="module")
def posterior(shared):
    """Sampling is slow, so the examples of a `Sample` continue that of `sample`."""
    return run("sample", shared)["posterior"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The example of `enable_cache` must leave the user's cache and this process as they were."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ, JAXNMIX_NO_CACHE="1"):
        yield
    nm.enable_cache.cache_clear()


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("name", [name for name in CALLABLES if name != "sample"])
def test_the_example_runs(name, shared, request):
    more = {"posterior": request.getfixturevalue("posterior")} if name.startswith("Sample") else {}
    run(name, shared | more)
