"""The compiled programs of a fit. Data are arguments, so that equal shapes share a program."""

import enum
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxnmix.core import dense
from jaxnmix.core.compiling import quick_jit
from jaxnmix.core.curvature import Curvature, curvature, curvature_by_differentiation
from jaxnmix.core.engines import Dense
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Survey
from jaxnmix.estimation.sharding import summed_over_devices
from jaxnmix.model.likelihood import Likelihood, inputs, split


class Care(enum.IntEnum):
    """How an open model's steps are computed. Each is slower than the last, and reaches further."""

    SCALED = 0  # two matrices, scaled for each site
    PLAIN = 1  # a matrix for each site
    LOGARITHMIC = 2


def curvature_at(
    care: Care,
    likelihood: Likelihood,
    copies: Float[Array, " sites"],
    coefficients: Float[Array, " coefficients"],
) -> Curvature:
    structure, engine = likelihood.structure, likelihood.engine
    is_open = not dense.is_static(structure, likelihood.survey)

    def arrays(at: Array) -> tuple[Values, Survey]:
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

    return curvature_by_differentiation(total, coefficients, _states(likelihood))


def _packed(care: Care, *arguments: Any) -> Float[Array, " numbers"]:
    """One array, since each transfer from the device has a fixed cost."""
    return jnp.concatenate([part.ravel() for part in curvature_at(care, *arguments)])


@functools.cache
def curvature_program(
    care: Care, mesh: Mesh | None, brief: bool = False
) -> Callable[..., Float[Array, " numbers"]]:
    """(likelihood, copies, coefficients) -> the fields of a Curvature, end to end."""
    program: Callable[..., Array] = functools.partial(_packed, care)
    if mesh is not None:
        program = summed_over_devices(program, mesh)
    return quick_jit(program, brief)


@quick_jit
def batch_program(
    likelihood: Likelihood,
    y: Float[Array, "batch sites periods cells"],
    copies: Float[Array, "batch sites"],
    coefficients: Float[Array, "batch coefficients"],
) -> Float[Array, "batch numbers"]:
    """The same for many sets of counts. A member whose sites all count for nothing is skipped."""
    size = coefficients.shape[1]
    skipped = jnp.zeros(2 + size + size**2 + _states(likelihood), coefficients.dtype)

    def member(own: tuple[Array, Array, Array]) -> Array:
        y, copies, at = own
        holding = replace(likelihood, survey=replace(likelihood.survey, y=y))
        return lax.cond(
            copies.any(), lambda: _packed(Care.SCALED, holding, copies, at), lambda: skipped
        )

    # One member at a time stays within a CPU's cache.
    members = (y, copies, coefficients)
    return lax.map(member, members) if jax.default_backend() == "cpu" else jax.vmap(member)(members)


def _states(likelihood: Likelihood) -> int:
    return 0 if likelihood.K is None else likelihood.K + 1
