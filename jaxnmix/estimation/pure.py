"""A whole fit inside one compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxnmix.core import dense
from jaxnmix.core.curvature import Curvature
from jaxnmix.core.forward import plain_pass
from jaxnmix.core.parameters import Values
from jaxnmix.core.structure import Survey
from jaxnmix.errors import InputError
from jaxnmix.estimation import coordinates
from jaxnmix.estimation.covariance import Covariance, hessian_rounding
from jaxnmix.estimation.objective import Objective
from jaxnmix.estimation.programs import Care, curvature_at
from jaxnmix.estimation.starts import default_starts
from jaxnmix.model.guards import site_is_valid
from jaxnmix.model.likelihood import Likelihood, Params, as_arrays, inputs, over_sites, split
from jaxnmix.model.ranges import DISTORTING, tail_mass

Vector = Float[Array, " coordinates"]

_LBFGS_STEPS = 60
_NEWTON_STEPS = 100


class PureFit(NamedTuple):
    """What `pure_fit` returns. A compiled program cannot warn, so read `converged`."""

    params: dict[str, Float[Array, " terms"]]
    # NaN on a boundary, and where the likelihood is flat.
    se: dict[str, Float[Array, " terms"]]
    loglik: Float[Array, ""]
    # Whether this is a maximum, accurately computed, that K does not distort.
    converged: Bool[Array, ""]
    # Whether K is too small. Bind with a larger one, or use `fit`.
    truncated: Bool[Array, ""]


def pure_fit(
    likelihood: Likelihood,
    y: Float[ArrayLike, "sites periods *cells"] | None = None,
    *,
    start: Params | None = None,
) -> PureFit:
    """Maximise a bound likelihood, as a function that can be jitted and vmapped.

    It runs optax's L-BFGS from several starts that it derives from the counts, and finishes the
    best with Newton steps on the exact Hessian. It follows the caller's precision.

    Args:
        y: Other counts from the same surveys, in place of the likelihood's own.
        start: Link-scale values of every parameter, in place of the default starts.

    >>> likelihood = model.bind(counts, K=60)
    >>> fits = jax.vmap(lambda y: pure_fit(likelihood, y))(y_by_species)
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            "pure_fit takes a bound likelihood. Make one with model.bind(counts, K=…)."
        )
    likelihood = likelihood if y is None else likelihood.with_y(y)
    return _fit(likelihood, None if start is None else as_arrays(likelihood, start))


@jax.jit
@jax.default_matmul_precision("highest")
def _fit(likelihood: Likelihood, start: Params | None) -> PureFit:
    white = coordinates.whitened(likelihood)
    starts = default_starts(white) if start is None else [coordinates.of(likelihood, white, start)]
    ends, losses = lax.map(lambda at: _lbfgs(lambda x: -_value(white, x), at), jnp.stack(starts))
    best = ends[jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))]
    at, top, converged = _newton(lambda x: _curvature(white, x), best)
    effective = coordinates.effective_directions(likelihood)
    aliased = coordinates.aliased_directions(likelihood)
    rounding = hessian_rounding(white, inputs(white, split(white, at))[0])
    covariance = Covariance.of(top.hessian, effective, aliased, rounding)  # type: ignore[arg-type]
    truncated = jnp.asarray(likelihood.K is not None and tail_mass(top.occupancy) > DISTORTING)  # type: ignore[arg-type]
    is_valid = site_is_valid(likelihood.survey.y, likelihood.structure.protocol).all()
    return PureFit(
        split(likelihood, effective @ at),
        split(likelihood, covariance.standard_errors(np.eye(len(effective)))),
        jnp.where(is_valid, top.value, jnp.nan),
        converged & is_valid & ~truncated & (top.doubtful == 0),
        truncated,
    )


def _value(likelihood: Likelihood, at: Vector) -> Float[Array, ""]:
    """With no fallback for underflow, which would double the program. The end is checked."""
    structure, engine, K = likelihood.structure, likelihood.engine, likelihood.K

    def chunk(values: Values, survey: Survey) -> Float[Array, " sites"]:
        if K is None or dense.is_static(structure, survey):
            return engine.evaluate(structure, values, survey)[0]
        chain = dense.chain_of(structure, K, (values, survey, None))
        return dense.log_of(plain_pass(chain)[0], survey)

    return over_sites(chunk, structure, engine, *inputs(likelihood, split(likelihood, at))).sum()


def _curvature(likelihood: Likelihood, at: Vector) -> Curvature:
    sites = len(likelihood.survey.y)
    size = Objective(likelihood, np.ones(sites)).chunk_size

    def chunk(first: Array) -> Curvature:
        indices = first + jnp.arange(size)
        own = likelihood.take(jnp.minimum(indices, sites - 1))
        return curvature_at(Care.SCALED, own, (indices < sites).astype(at.dtype), at)

    return jax.tree.map(lambda part: part.sum(0), lax.map(chunk, jnp.arange(0, sites, size)))


def _lbfgs(loss: Callable[[Vector], Array], start: Vector) -> tuple[Vector, Float[Array, ""]]:
    """Near enough to a minimum to tell it from its rivals."""
    import optax

    # One call of the loss in the whole program keeps it quick to compile.
    solver = optax.scale_by_lbfgs()

    def step(carry: Any) -> Any:
        count, at, value, gradient, direction, length, state = carry
        trial = at - length * direction
        trial_value, trial_gradient = jax.value_and_grad(loss)(trial)
        enough = trial_value <= value - 1e-4 * length * (gradient @ direction)
        onward, trial_state = solver.update(trial_gradient, state, trial)
        # Uphill, the memory of curvature is wrong, and the gradient alone is safer.
        onward = jnp.where(onward @ trial_gradient > 0, onward, trial_gradient)
        reach = jnp.minimum(1, 2 / jnp.linalg.norm(onward))
        taken = (trial, trial_value, trial_gradient, onward, reach, trial_state)
        refused = (at, value, gradient, direction, length / 3, state)
        accept = enough & jnp.isfinite(trial_gradient).all()
        return count + 1, *optax.tree.where(accept, taken, refused)

    def goes_on(carry: Any) -> Bool[Array, ""]:
        count, _, _, gradient, *_ = carry
        return (count == 0) | ((count < _LBFGS_STEPS) & (jnp.linalg.norm(gradient) > 1e-2))

    zeros, infinite = jnp.zeros_like(start), jnp.array(jnp.inf, start.dtype)
    first = (0, start, infinite, zeros, zeros, jnp.ones_like(infinite), solver.init(start))
    return lax.while_loop(goes_on, step, first)[1:3]


def _newton(
    curvature: Callable[[Vector], Curvature], start: Vector
) -> tuple[Vector, Curvature, Bool[Array, ""]]:
    precision = jnp.finfo(start.dtype).eps

    def ascent(here: Curvature) -> Vector:
        """Newton's step, turned uphill along any axis that curves the wrong way."""
        bend, axes = jnp.linalg.eigh(-jnp.nan_to_num(here.hessian))
        floor = 10 * precision * (1 + abs(bend).max())
        return axes @ jnp.clip(here.gradient @ axes / jnp.maximum(abs(bend), floor), -2, 2)

    def step(carry: Any) -> Any:
        count, at, here, direction = carry
        trial = curvature(at + direction)
        rounding = 4 * precision * abs(trial.value)
        accept = (trial.value > here.value - rounding) & jnp.isfinite(trial.hessian).all()
        taken, refused = (at + direction, trial, ascent(trial)), (at, here, direction / 3)
        return count + 1, *jax.tree.map(lambda a, b: jnp.where(accept, a, b), taken, refused)

    def goes_on(carry: Any) -> Bool[Array, ""]:
        count, _, here, direction = carry
        left = here.gradient @ direction > 1e-9 + precision * abs(here.value) / 10
        return (count == 0) | ((count < _NEWTON_STEPS) & left)

    curvature = jax.jit(curvature)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(curvature, start))
    first = (0, start, blank._replace(value=blank.value - jnp.inf), jnp.zeros_like(start))
    _, at, top, _ = lax.while_loop(goes_on, step, first)
    settled = top.gradient @ ascent(top) < 1e-5 + 10 * precision * abs(top.value)
    is_peak = (
        jnp.linalg.eigvalsh(-top.hessian)[0] > -1e-3 - 100 * precision * abs(top.hessian).max()
    )
    return at, top, settled & is_peak & jnp.isfinite(top.value)
