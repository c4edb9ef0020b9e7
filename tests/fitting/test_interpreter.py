"""A program gives the same numbers whether it is interpreted or compiled."""

import math
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnmix as nm
from jaxnmix.core import compiling
from jaxnmix.core.interpreter import Interpreter
from jaxnmix.model.bounds import finite_sum
from jaxnmix.model.evaluator import Evaluator
from jaxnmix.model.likelihood import join
from tests.cases import load_case

X = np.random.default_rng(0).normal(size=(4, 5))
PLACES = np.array([3, 0, 7, 3, -1])
FUNCTIONS = {
    "clipped gather": lambda x: jnp.take(x, PLACES, 1, mode="clip"),
    "filled gather": lambda x: jnp.take(x, PLACES, 0, mode="fill", fill_value=2.0),
    "batched gather": lambda x: jnp.take_along_axis(x, (x > 0).astype(int), 1, mode="clip"),
    "scatter": lambda x: x.at[:, PLACES].add(x**2) + x.at[1].set(0.0),
    "pad": lambda x: lax.pad(x, 1.0, ((1, 2, 1), (-1, 2, 0))),
    "slices": lambda x: x[::-1][:2] * lax.dynamic_slice(X, (x.argmax(), 0), (2, 5)) * x[::2],
    "whole numbers": lambda x: x * lax.div((9 * x).astype(int), 4) + (9 * x).astype(int) % 3,
    "products": lambda x: jnp.einsum("ij,ik,lj->kil", x, jnp.sin(x), x),
    "sums": lambda x: lax.cumsum(x, 1, reverse=True) * x.max(0) + jax.nn.logsumexp(x),
    "scan": lambda x: lax.scan(lambda a, b: (jnp.sin(a * b), a), x[0], x, reverse=True)[1],
    "cond": lambda x: lax.cond(x[0, 0] > 0, jnp.exp, jnp.cos, lax.stop_gradient(x)) * x,
    "complex": lambda x: jnp.log1p(jnp.exp(1j * x) / 2).real,
    "broadcasts": lambda x: jnp.where(x > 0, jnp.broadcast_to(x[:, :1], (2, 4, 5)) ** -2, x[0]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_kind_of_operation_and_its_derivative(name, x64):
    function = FUNCTIONS[name]
    for program in (function, jax.grad(lambda x: jnp.sin(function(x)).sum())):
        (ours,) = pickle.loads(pickle.dumps(Interpreter(jax.make_jaxpr(program)(X))))(X)
        np.testing.assert_allclose(ours, jax.jit(program)(X), 1e-12, 1e-13, strict=True)


@pytest.mark.parametrize(
    "name",
    [
        *("closed_negbin", "constant_zip", "uneven_autoreg", "ricker_iota", "reshuffle"),
        *("capture", "removal_open", "distance_point_hazard", "count_availability", "large_1e4"),
    ],
)
@pytest.mark.slow
def test_the_derivatives_of_whole_models(name, x64, monkeypatch):
    model, counts, case = load_case(name)
    likelihood, found = model.bind(counts, near=case["probe"]["params"]), []
    run_compiled, compiled = compiling._Specialised.compiled, []
    monkeypatch.setattr(
        compiling._Specialised, "compiled", lambda *a: compiled.append(1) or run_compiled(*a)
    )
    for patience in (math.inf, 0):
        monkeypatch.setattr(compiling, "PATIENCE", patience)
        compiled.clear()
        evaluator = Evaluator(likelihood)
        evaluator.use(finite_sum(likelihood) or likelihood.engine)
        found.append(evaluator(evaluator.coordinates(join(likelihood, case["probe"]["params"]))))
        assert bool(compiled) == (patience == 0)
    for part in ("value", "gradient", "hessian"):
        interpreted, exact = (getattr(terms, part) for terms in found)
        np.testing.assert_allclose(interpreted, exact, 1e-7, 1e-7 * abs(exact).max())


def test_an_unknown_operation_is_compiled(monkeypatch, x64):
    monkeypatch.setattr(compiling, "PATIENCE", math.inf)
    np.testing.assert_array_equal(compiling.LazyProgram(jnp.sort)(X), np.sort(X))


def test_a_program_is_compiled_once_that_would_have_paid(monkeypatch, x64):
    monkeypatch.setattr(compiling, "PATIENCE", 1)
    monkeypatch.setattr(compiling, "_EACH_OPERATION", 0.2)
    program = compiling.LazyProgram(lax.exp)
    assert [isinstance(program(X), jax.Array) for _ in range(5)] == [False] * 3 + [True] * 2


def test_the_environment_can_ask_for_every_program_to_be_compiled():
    code = "from jaxnmix.core.compiling import *; print(type(LazyProgram(jnp.exp)(np.ones(2))))"
    environment = os.environ | {"JAXNMIX_ALWAYS_COMPILE": "1"}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert b"ArrayImpl" in run.stdout


def test_a_custom_protocol_may_use_any_operation():
    def sorted_passes(p):
        return jnp.sort(jnp.stack([p[0], (1 - p[0]) * p[1]]))[::-1]

    counts = nm.simulate(
        model := nm.Model(dynamics="closed", protocol="removal"),
        {"lam": [2.0], "p": [0.0]},
        (30, 1, 2),
        seed=1,
    ).counts
    custom = nm.fit(model.replace(protocol=nm.CustomProtocol(sorted_passes)), counts)
    np.testing.assert_allclose(custom.coef, nm.fit(model, counts).coef, atol=1e-5)
