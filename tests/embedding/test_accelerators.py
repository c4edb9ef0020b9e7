"""Each kernel lowers for CUDA, in full precision and without host callbacks. None is run there."""

import re

import jax
import numpy as np
import pytest

import jaxnmix as nm
from jaxnmix.estimation.programs import Care, curvature_at
from jaxnmix.model.likelihood import join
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


@pytest.mark.parametrize("kernel", KERNELS)
def test_value_gradient_and_hessian_lower_for_cuda(kernel, x64):
    options, periods, bound = KERNELS[kernel]
    rates = {"lam": 3000.0, "gamma": 1000.0} if "near" in bound else {}
    y = open_counts(0, sites=4, periods=periods, visits=3, **rates)
    likelihood = nm.Model(**options).bind(nm.Counts(y, site_covs={"x": np.arange(4.0)}), **bound)
    params = {name: np.zeros(size) for name, size in likelihood.sizes.items()}

    def gradient(params):
        value, gradient = jax.value_and_grad(likelihood)(params)
        return gradient, (value, gradient)

    def for_fits(at):
        return tuple(curvature_at(Care.SCALED, likelihood, np.ones(4), at))

    for text in (
        lowered_for_cuda(jax.jacfwd(gradient, has_aux=True), params),
        lowered_for_cuda(for_fits, join(likelihood, params)),
    ):
        assert "callback" not in text
        assert all("HIGHEST" in product for product in re.findall(r"dot_general %.*", text))


@pytest.mark.parametrize("dynamics", ["constant", "autoreg"])
def test_a_fit_on_cuda_loops_only_over_periods(dynamics, x64):
    likelihood = nm.Model(dynamics=dynamics).bind(nm.Counts(open_counts(0)), K=K)
    text = lowered_for_cuda(
        lambda at: tuple(curvature_at(0, likelihood, np.ones(60), at)), np.zeros(4)
    )
    assert text.count("stablehlo.while") == 2


@pytest.mark.parametrize("dynamics", ["constant", "autoreg"])
def test_the_forms_that_a_gpu_takes_give_the_same_value(dynamics, x64, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    model, counts, case = load_case(dynamics)
    # A bound that no other test uses, so that the program is traced afresh.
    value = model.bind(counts, K=61)(case["probe"]["params"])
    assert value == pytest.approx(case["probe"]["loglik"], rel=1e-8)
