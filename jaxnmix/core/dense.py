"""The exact likelihood and posterior over 0…K, as pure functions that are right everywhere."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core import laws
from jaxnmix.core.chunks import in_chunks
from jaxnmix.core.forward import Chain, Tilt, closed_pass, logarithmic_pass, plain_pass
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Structure, Survey
from jaxnmix.core.weights import Weight


def site_work(structure: Structure, values: Values, survey: Survey, K: int) -> int:
    """How many numbers the plain pass holds for each site."""
    _, periods, cells = survey.y.shape
    work = periods * structure.protocol.work(cells, K + 1, structure.availability)
    own_rates = any(len(rate) > 1 for rate in structure.rates(values).values())
    if own_rates and not structure.poisson_arrivals:
        work += periods * survey.gap_bits * (K + 1) ** 2
    return work


def site_log_likelihood(
    structure: Structure, values: Values, survey: Survey, K: int, tilt: Tilt = None
) -> Float[Array, " sites"]:
    """log P(each site's counts)."""
    arrays = (values, survey, tilt)
    if is_static(structure, survey):
        return log_of(closed_pass(chain_of(structure, K, arrays)), survey)
    return _guarded(structure, K, arrays)


def posterior(
    structure: Structure, values: Values, survey: Survey, K: int
) -> Float[Array, "sites periods states"]:
    """P(N | all of the site's counts), in surveyed and unsurveyed periods alike."""
    survey = dataclasses.replace(survey, whole=True)
    sites, periods, _ = survey.y.shape
    tilt = jnp.zeros((sites, periods, K + 1), survey.y.dtype)
    return jax.grad(lambda t: site_log_likelihood(structure, values, survey, K, t).sum())(tilt)


def is_static(structure: Structure, survey: Survey) -> bool:
    """Whether N never takes a step."""
    return structure.dynamics.closed or survey.gap_bits == 0


def chain_of(structure: Structure, K: int, arrays: tuple[Values, Survey, Tilt]) -> Chain:
    values, survey, tilt = arrays
    return Chain(structure, values, survey, laws.Range(K, survey.y.dtype), tilt)


def log_of(likelihood: Weight, survey: Survey) -> Float[Array, " sites"]:
    """A site with no counts has likelihood 1, whatever lies beyond K."""
    return jnp.where(survey.relevant[:, 0], likelihood.logarithm, 0.0)


def by_logarithms(structure: Structure, K: int, arrays: Any) -> Float[Array, " sites"]:
    def chunk(arrays: tuple[Values, Survey, Tilt]) -> Float[Array, " sites"]:
        return log_of(logarithmic_pass(chain_of(structure, K, arrays)), arrays[1])

    return in_chunks(chunk, arrays, len(arrays[1].y), 16 * (K + 1) ** 2)


def _plainly(
    structure: Structure, K: int, arrays: Any
) -> tuple[Float[Array, " sites"], Bool[Array, ""]]:
    likelihood, certain = plain_pass(chain_of(structure, K, arrays))
    return log_of(likelihood, arrays[1]), _for_whole_batch(certain.all())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded(structure: Structure, K: int, arrays: Any) -> Float[Array, " sites"]:
    """The plain pass, redone in logarithms if it may have underflowed."""
    value, certain = _plainly(structure, K, arrays)
    return lax.cond(certain, lambda: value, lambda: by_logarithms(structure, K, arrays))


@_guarded.defjvp
def _guarded_jvp(structure: Structure, K: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A failed plain pass must not be differentiated at all, since 0 × NaN is NaN.
    (values, survey, tilt), (value_tangents, _, tilt_tangent) = primals[0], tangents[0]
    survey = lax.stop_gradient(survey)
    certain = _plainly(structure, K, lax.stop_gradient(primals[0]))[1]

    def either(values: Values, tilt: Tilt) -> Float[Array, " sites"]:
        return lax.cond(
            certain,
            lambda arrays: _plainly(structure, K, arrays)[0],
            jax.checkpoint(functools.partial(by_logarithms, structure, K)),
            (values, survey, tilt),
        )

    return jax.jvp(either, (values, tilt), (value_tangents, tilt_tangent))


@jax.custom_batching.custom_vmap
def _for_whole_batch(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """One answer for all members of a vmap, since otherwise `cond` would run both branches."""
    return condition


@_for_whole_batch.def_vmap
def _all_members(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _for_whole_batch(condition.all()), False
