"""The compiled programs of a fit. Data are arguments, so that equal shapes share a program."""

import enum
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxnmix.core import dense
from jaxnmix.core.curvature import Curvature, curvature, curvature_by_differentiation
from jaxnmix.core.engines import Dense
from jaxnmix.estimation.sharding import summed_over_devices
from jaxnmix.model.likelihood import Likelihood, inputs, split


class Care(enum.IntEnum):
    """How an open model's steps are computed. Each is slower than the last, and reaches further."""

    SCALED = 0  # two matrices, scaled for each site
    PLAIN = 1  # a matrix for each site
    LOGARITHMIC = 2


def _curvature(
    care: Care,
    likelihood: Likelihood,
    copies: Float[Array, " sites"],
    coefficients: Float[Array, " coefficients"],
) -> Curvature:
    structure, engine = likelihood.structure, likelihood.engine
    is_open = not dense.is_static(structure, likelihood.survey)

    def arrays(at: Array) -> Any:
        return inputs(likelihood, split(likelihood, at))

    if isinstance(engine, Dense) and is_open and care != Care.LOGARITHMIC:
        return curvature(
            lambda at: dense.chain_of(structure, engine.K, (*arrays(at), None)),
            coefficients,
            copies,
            scaling=care == Care.SCALED,
        )

    def total(at: Array, tilt: Array) -> tuple[Array, Array]:
        values, survey = arrays(at)
        doubtful: Any = False
        # Periods after a site's last count say nothing about whether K suffices.
        tilt = survey.relevant[..., None] * tilt
        if not isinstance(engine, Dense):
            loglik, doubtful = engine.evaluate(structure, values, survey)
        elif is_open:
            loglik = dense.by_logarithms(structure, engine.K, (values, survey, tilt))
        else:
            loglik = dense.site_log_likelihood(structure, values, survey, engine.K, tilt)
        return jnp.where(copies > 0, loglik * copies, 0).sum(), (doubtful * copies).sum()

    states = engine.K + 1 if isinstance(engine, Dense) else 0
    return curvature_by_differentiation(total, coefficients, states)


def _packed(care: Care, *arguments: Any) -> Float[Array, " numbers"]:
    """One array, since each transfer from the device has a fixed cost."""
    return jnp.concatenate([part.ravel() for part in _curvature(care, *arguments)])


def compiler_options() -> dict[str, Any]:
    """XLA's older CPU code generator compiles these programs sooner, and they run no slower."""
    return {"xla_cpu_use_fusion_emitters": False} if jax.default_backend() == "cpu" else {}


@functools.cache
def curvature_program(care: Care, mesh: Mesh | None) -> Callable[..., Float[Array, " numbers"]]:
    """(likelihood, copies, coefficients) -> the fields of a Curvature, end to end."""
    program = functools.partial(_packed, care)
    if mesh is not None:
        program = summed_over_devices(program, mesh)
    return jax.jit(program, compiler_options=compiler_options())
