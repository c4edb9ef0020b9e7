"""A whole fit inside one compiled program.

The host's optimiser branches in Python and widens the range of N, and a compiled program can do
neither. So this takes the plainer method of `backtracking.py`, on the same exact derivatives.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnmix.core.chunks import in_chunks
from jaxnmix.core.engines import DISTORTING
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Survey
from jaxnmix.errors import InputError
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.backtracking import Iterate, Mask, Vectors, maximise
from jaxnmix.estimation.covariance import Covariance, hessian_rounding, ran_off
from jaxnmix.estimation.starts import default_starts
from jaxnmix.model.guards import site_is_valid
from jaxnmix.model.likelihood import Likelihood, Params, as_arrays, in_rows, inputs, split

_TOLERANCE, _MAX_STEPS = 5e-10, 100


class PureFit(NamedTuple):
    """What `pure_fit` returns. A compiled program cannot warn, so read `converged`.

    Attributes:
        params: Link-scale coefficients by parameter.
        se: Their standard errors. NaN on a boundary, and where the likelihood is flat.
        loglik: The log-likelihood at `params`.
        converged: Whether this is a maximum, accurately computed, that K does not distort.
        truncated: Whether K is too small. Bind with a larger one, or use `fit`.

    Examples:
        >>> removal = nm.Model(dynamics="closed", protocol="removal")
        >>> result = nm.pure_fit(removal.bind(nm.Counts([[[40, 20, 10]]])))
        >>> bool(result.converged), bool(result.truncated)
        (True, False)
    """

    params: dict[str, Float[Array, " terms"]]
    se: dict[str, Float[Array, " terms"]]
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]
    truncated: Bool[Array, ""]


def pure_fit(
    likelihood: Likelihood,
    y: Float[ArrayLike, "sites periods *cells"] | None = None,
    *,
    start: Params | None = None,
) -> PureFit:
    """Maximise a bound likelihood, as a function that can be jitted and vmapped.

    It runs Newton's method on the exact Hessian, from several starts that it derives from the
    counts. It follows the caller's precision.

    Args:
        likelihood: From `Model.bind`, with no random effects or smooths.
        y: Other counts from the same surveys, in place of the likelihood's own.
        start: Link-scale values of every parameter, in place of the default starts.

    Returns:
        A `PureFit`. Read its `converged`, since a compiled program cannot warn.

    Examples:
        >>> removal = nm.Model(dynamics="closed", protocol="removal")
        >>> result = nm.pure_fit(removal.bind(nm.Counts([[[40, 20, 10]]])))
        >>> round(np.exp(result.params["lam"]).item())
        80
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            "pure_fit takes a bound likelihood. Make one with model.bind(counts, K=…)."
        )
    if likelihood.effects.terms:
        raise InputError(
            "pure_fit does not take random effects or smooths. Use fit, or give the likelihood "
            "to an optimiser of your own."
        )
    likelihood = likelihood if y is None else likelihood.with_y(y)
    return _fit(likelihood, None if start is None else as_arrays(likelihood, start))


@jax.jit
@jax.default_matmul_precision("highest")
def _fit(likelihood: Likelihood, start: Params | None) -> PureFit:
    white = coordinates.whitened(likelihood)
    starts = default_starts(white) if start is None else [coordinates.of(likelihood, white, start)]
    evaluate = functools.partial(_evaluate, in_rows(white))
    ends = lax.map(lambda at: maximise(evaluate, at, _TOLERANCE, _MAX_STEPS), jnp.stack(starts))
    best = jnp.argmax(jnp.nan_to_num(ends.value, nan=-jnp.inf))
    top = jax.tree.map(lambda part: part[best], ends)
    at = top.at
    effective = coordinates.effective_directions(likelihood)
    aliased = coordinates.aliased_directions(likelihood)
    values = inputs(white, split(white, at))[0]
    rounding = hessian_rounding(white, values)
    covariance = Covariance.of(top.hessian, effective, aliased, rounding)
    is_endless = covariance.flat[: len(at)].any() & ran_off(values["lam"], likelihood.survey.y)
    truncated = top.tail > DISTORTING
    is_valid = site_is_valid(likelihood.survey.y, likelihood.structure.protocol).all()
    return PureFit(
        split(likelihood, effective @ at),
        split(likelihood, covariance.standard_errors(np.eye(len(effective)))),
        jnp.where(is_valid, top.value, jnp.nan),
        _is_maximum(top) & is_valid & ~truncated & (top.failed == 0) & ~is_endless,
        truncated,
    )


def _evaluate(likelihood: Likelihood, at: Vectors, active: Mask) -> Iterate:
    """The engine's derivatives, along the columns of the design matrices."""
    structure, engine = likelihood.structure, likelihood.engine
    values, survey = inputs(likelihood, split(likelihood, at))
    columns = jax.jacfwd(lambda x: inputs(likelihood, split(likelihood, x))[0])(at)

    def chunk(values: Values, survey: Survey, columns: Values) -> tuple[Array, ...]:
        sites = len(survey.y)
        directions = {
            name: jnp.moveaxis(jnp.broadcast_to(part, (sites, *part.shape[1:])), -1, 0)
            for name, part in columns.items()
        }
        found = engine.derivatives(structure, values, survey, directions)
        flat, products = (_flat(part, 2) for part in (directions, found.products))
        gradient = jnp.einsum("psr,sr->sp", flat, _flat(found.gradient, 1))
        half = jnp.einsum("psr,qsr->spq", flat, products) / 2
        check = found.check
        return found.loglik, gradient, half + half.mT, check.failed.astype(at.dtype), check.tail

    work = engine.work(structure, values, survey) * len(at)
    by_site = in_chunks(chunk, work, len(survey.y), values, survey, columns)
    return Iterate(at, *(part.sum(0) for part in by_site))


def _flat(values: Values, leading: int) -> Array:
    parts = [values[name] for name in sorted(values)]
    return jnp.concatenate([part.reshape(*part.shape[:leading], -1) for part in parts], -1)


def _is_maximum(top: Iterate) -> Bool[Array, ""]:
    precision = jnp.finfo(top.at.dtype).eps
    is_level = top.gradient @ top.newton_step() < 1e-5 + 10 * precision * abs(top.value)
    least = jnp.linalg.eigvalsh(-top.hessian)[0]
    is_concave = least > -1e-3 - 100 * precision * abs(top.hessian).max()
    return is_level & is_concave & jnp.isfinite(top.value)
