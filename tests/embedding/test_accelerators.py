"""Each kernel lowers for CUDA, in full precision and without host callbacks. None is run there."""

import functools
import re

import jax
import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix.core import compiling
from jaxnmix.model import schedule, sitewise
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.model.likelihood import inputs
from tests.cases import load_case
from tests.surveys import open_counts

K = 22
KERNELS = {
    "closed": ({"dynamics": "closed", "mixture": "negbin", "phi": "~ 1"}, 1, {"K": K}),
    "closed form": ({"dynamics": "closed", "protocol": nm.Capture(True, True)}, 1, {}),
    "shared": ({}, 3, {"K": K}),
    "scaled": ({"gamma": "~ x"}, 3, {"K": K}),
    "general": ({"dynamics": "autoreg"}, 3, {"K": K}),
    "windows": ({}, 3, {"near": {"lam": [8.0], "gamma": [7.0], "omega": [1.0], "p": [0.0]}}),
}


def lowered_for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def derivatives_for_fits(likelihood):
    """The program that a fit compiles, and its arguments."""
    params = {name: np.zeros(size) for name, size in likelihood.sizes.items()}
    values, survey = inputs(likelihood, params)
    directions = {name: np.ones((4, len(survey.y), *v.shape[1:])) for name, v in values.items()}

    def program(values, survey, directions):
        return likelihood.engine.derivatives(likelihood.structure, values, survey, directions)[:3]

    return program, values, survey, directions


@pytest.fixture
def gpu_forms(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.slow
def test_value_gradient_and_hessian_lower_for_cuda(kernel, x64):
    options, periods, bound = KERNELS[kernel]
    rates = {"lam": 3000.0, "gamma": 1000.0} if "near" in bound else {}
    y = open_counts(0, sites=4, periods=periods, visits=3, **rates)
    likelihood = nm.Model(**options).bind(nm.Counts(y, site_covs={"x": np.arange(4.0)}), **bound)
    params = {name: np.zeros(size) for name, size in likelihood.sizes.items()}

    def gradient(params):
        value, gradient = jax.value_and_grad(likelihood)(params)
        return gradient, (value, gradient)

    for text in (
        lowered_for_cuda(jax.jacfwd(gradient, has_aux=True), params),
        lowered_for_cuda(*derivatives_for_fits(likelihood)),
    ):
        assert "callback" not in text
        assert all("HIGHEST" in product for product in re.findall(r"dot_general %.*", text))


def test_abundance_with_random_effects_asks_for_full_precision():
    covariates = {"x": np.arange(8.0), "g": np.arange(8) % 4}
    counts = nm.Counts(open_counts(0, 8, 1, 3), site_covs=covariates)
    likelihood = nm.Model(lam="~ (x | g)", dynamics="closed").bind(counts, K=30)
    params = {name: np.zeros(size, "float32") for name, size in likelihood.sizes.items()}
    products = re.findall(r"dot_general %.*", lowered_for_cuda(likelihood.abundance, params))
    assert products
    assert all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(("dynamics", "loops"), [("constant", 2), ("autoreg", 3)])
def test_a_fit_on_cuda_loops_only_over_periods_and_a_convolution(dynamics, loops, x64):
    likelihood = nm.Model(dynamics=dynamics).bind(nm.Counts(open_counts(0)), K=K)
    assert lowered_for_cuda(*derivatives_for_fits(likelihood)).count("stablehlo.while") == loops


@pytest.mark.parametrize("dynamics", ["constant", "autoreg"])
@pytest.mark.slow
def test_the_forms_that_a_gpu_takes_give_the_same_fit(dynamics, x64, gpu_forms):
    model, counts, case = load_case(dynamics)
    # A bound that no other test uses, so that the programs are traced afresh.
    likelihood = model.bind(counts, K=61)
    assert likelihood(case["probe"]["params"]) == pytest.approx(case["probe"]["loglik"], rel=1e-8)
    found = nm.pure_fit(likelihood)
    assert found.loglik == pytest.approx(case["mle"]["loglik"], abs=1e-5)
    for name, se in case["mle"]["se"].items():
        np.testing.assert_allclose(found.se[name], se, rtol=2e-3)


@pytest.mark.parametrize(
    "name", ["closed_negbin", "varying_by_site", "distance_open", "random_crossed_closed"]
)
def test_a_fit_by_the_accelerators_path_has_the_reference_values(name, gpu_forms, monkeypatch):
    """Nothing is interpreted, and a small memory makes several chunks."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(schedule, "device_memory", lambda: 0)
    monkeypatch.setattr(schedule, "_CPU_CHUNK", 2**13)
    monkeypatch.setattr(sitewise, "_compile", functools.cache(sitewise._compile.__wrapped__))
    monkeypatch.setenv("JAXNMIX_NO_CACHE", "1")
    monkeypatch.delattr(compiling, "Interpreter")
    model, counts, case = load_case(name)
    fit, expected = nm.fit(model, counts, K=case.get("K")), case.get("mle") or case["laplace"]
    assert fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
    for parameter, se in expected["se"].items():
        np.testing.assert_allclose(fit.se[parameter], se, rtol=0.01)


def test_on_an_accelerator_only_the_ends_of_a_climb_fetch_every_row(monkeypatch):
    counts = nm.Counts(open_counts(0, 300, 1, 3), site_covs={"x": np.linspace(-1, 1, 300)})
    model, calls = nm.Model(lam="~ x", dynamics="closed", mixture="negbin"), []
    for name in ("__call__", "totals"):
        method = getattr(Evaluator, name)
        monkeypatch.setattr(Evaluator, name, lambda *a, m=method: calls.append(m.__name__) or m(*a))
    expected = nm.fit(model.replace(fix={"alpha": 3}), counts, start={"lam": [0, 1]})
    steps = len(calls)
    calls.clear()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(sitewise, "_compile", functools.cache(sitewise._compile.__wrapped__))
    fit = nm.fit(expected.model, counts, start={"lam": [0, 1]})
    assert calls[: steps + 1] == ["__call__", *["totals"] * (steps - 1), "__call__"]
    np.testing.assert_allclose(fit.vcov, expected.vcov, 1e-8, 1e-12)


@pytest.mark.parametrize("gains", ["poisson", "negbin"])
@pytest.mark.slow
def test_memory_on_a_gpu_grows_as_the_square_of_K(gains, x64, gpu_forms):
    counts = nm.Counts(open_counts(0, sites=8), site_covs={"x": np.arange(8.0)})
    model = nm.Model(dynamics="autoreg", gamma="~ x", gains=gains)

    def numbers_for_each_matrix_entry(K):
        program, *arguments = derivatives_for_fits(model.bind(counts, K=K))
        memory = jax.jit(program).lower(*arguments).compile().memory_analysis()
        return memory.temp_size_in_bytes / 8 / (8 * (K + 1) ** 2)

    small, large = map(numbers_for_each_matrix_entry, (63, 255))
    assert large < 1.1 * small < 150


def test_running_out_of_device_memory_is_explained(monkeypatch):
    def exhausted(*_, **options):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 3 bytes.")

    monkeypatch.setattr("jaxnmix.model.sitewise._compile", lambda _: exhausted)
    with pytest.raises(MemoryError, match=r"ran out of memory.*smaller K"):
        nm.fit(nm.Model(), nm.Counts(open_counts(0)))
