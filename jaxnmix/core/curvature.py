"""The log-likelihood, its gradient and its exact Hessian, in one backward and one forward pass.

The likelihood is a product of stages: the initial law, then each period's step and evidence. Each
stage depends on a few coordinates of its own. Its second derivatives need only the usual forward
and backward messages. Terms that join two stages need the forward message's derivative in each
coefficient, which rides along as extra rows of the same matrix product. That is about a third of
the work of `jax.hessian`, and a much smaller program to compile.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core.expansions import Pulled, Row, expand, expand_step
from jaxnmix.core.forward import Chain, is_certain, scaled
from jaxnmix.core.kernels import choose_kernel
from jaxnmix.core.parameters import Values
from jaxnmix.core.steps import Rows
from jaxnmix.core.weights import Weight

Coefficients = Float[Array, " coefficients"]


class Curvature(NamedTuple):
    value: Float[Array, ""]
    gradient: Float[Array, " coefficients"]
    hessian: Float[Array, "coefficients coefficients"]
    # The number of sites at which the computation may have lost accuracy.
    doubtful: Float[Array, ""]
    # The posterior of N, summed over sites and periods. Empty where no range 0…K is in use.
    occupancy: Float[Array, " states"]


class _Stage(NamedTuple):
    """Derivatives of the likelihood, over the likelihood, in one stage's coordinates."""

    first: Float[Array, "... own sites"]
    second: Float[Array, "... own own sites"]
    # Also differentiated in the coefficients, through the earlier stages.
    joint: Float[Array, "... own coefficients sites"]


def _stage(belief: Row, tangents: Rows, pulled: Pulled, counted: Bool[Array, " sites"]) -> _Stage:
    own = len(pulled.first)
    first = jnp.stack(pulled.first)
    ahead = jnp.stack(
        [pulled.value, *pulled.first, *(row for rows in pulled.second for row in rows)]
    )
    sums = (belief * ahead).sum(-1)
    scale = jnp.where(counted, 1 / sums[0], 0)
    second = sums[1 + own :].reshape(own, own, -1)
    return _Stage(
        sums[1 : 1 + own] * scale, second * scale, (first[:, None] * tangents).sum(-1) * scale
    )


def _diagonal(weights: Callable[[Array], Weight], count: int, dtype: Any) -> tuple[Rows, Rows]:
    """First and second derivatives of these weights, over the weights themselves."""
    _, first, second = expand(lambda nudge: weights(nudge).log, count, dtype)
    return first, second + first[:, None] * first


def _times(row: Row, first: Rows, second: Rows) -> Pulled:
    return Pulled(row, list(first * row), [list(rows) for rows in second * row])


def _combine(slopes: Float[Array, "own coefficients sites"], rows: Any) -> Rows:
    return sum(slope[..., None] * row for slope, row in zip(slopes, rows, strict=True))  # type: ignore[return-value]


def curvature(
    chain_at: Callable[[Coefficients], Chain],
    coefficients: Coefficients,
    copies: Float[Array, " sites"],
    scaling: bool = True,
) -> Curvature:
    """For an open model in plain numbers, with each site counted `copies` times."""
    chain = chain_at(coefficients)
    survey, dtype = chain.survey, coefficients.dtype
    sites, periods, _ = survey.y.shape
    kernel = choose_kernel(chain.structure, chain.values, survey, chain.states, scaling)
    step = expand_step(chain, kernel)
    constant, statistics = chain.summary()
    start = chain.structure.initial(chain.values)
    counted = survey.relevant
    copies = jnp.where(counted[:, 0], copies, 0)

    def coordinates(at: Coefficients) -> tuple[Array, tuple[Array, Array, Array]]:
        here = chain_at(at)
        constant, statistics = here.summary()
        groups = (
            [value[:, None] for value in here.structure.initial(here.values).values()],
            step.coordinates(here.values),
            [statistic.log for statistic in statistics],
        )
        stacked = (
            jnp.stack([jnp.broadcast_to(part.T, (length, sites)) for part in group], 1)
            for group, length in zip(groups, (1, periods, periods), strict=True)
        )
        return (constant.log.sum(1) * copies).sum(), tuple(stacked)  # type: ignore[return-value]

    # Each is (periods, own, coefficients, sites).
    slopes = [jnp.moveaxis(part, -1, 2) for part in jax.jacfwd(coordinates)(coefficients)[1]]

    def backward(ahead: Row, inputs: Any) -> tuple[Row, Any]:
        rates, gaps, moves, observation = inputs
        evidence, scale = scaled(chain.evidence(*observation))
        row = evidence * ahead
        pulled = step.pull(rates, gaps, row)
        earlier = jnp.where(moves[:, None], pulled[0], row)
        return earlier * (1 / earlier.sum(-1, keepdims=True)), (ahead, evidence, scale, pulled)

    def forward(carry: tuple[Row, Rows], inputs: Any) -> tuple[tuple[Row, Rows], Any]:
        belief, tangents = carry
        (rates, gaps, moves, (y, statistics)), (ahead, evidence, _, pulled), slopes, counted = (
            inputs
        )
        stepping = _stage(belief, tangents, step.unpack(pulled), moves)
        moved, moved_tangents, by_rate = step.push(rates, gaps, belief, tangents)
        moved_tangents += _combine(slopes[0], by_rate)
        belief = jnp.where(moves[:, None], moved, belief)
        tangents = jnp.where(moves[:, None], moved_tangents, tangents)

        def nudged(nudge: Array) -> Weight:
            return chain.evidence(y, tuple(s.times_exp(nudge[i]) for i, s in enumerate(statistics)))

        first, second = _diagonal(nudged, len(statistics), dtype)
        seeing = _stage(belief, tangents, _times(evidence * ahead, first, second), counted)
        tangents += _combine(slopes[1], first * belief)
        total = (belief * evidence).sum(-1, keepdims=True)
        shrink = evidence * (1 / total)
        return (belief * shrink, tangents * shrink), (
            stepping,
            seeing,
            total[:, 0],
            belief * shrink * ahead,
        )

    inputs = chain.scanned(kernel.inputs, survey.gaps, chain.moves, (survey.y, statistics))
    ahead, saved = lax.scan(
        backward, jnp.ones((sites, chain.states.K + 1), dtype), inputs, reverse=True
    )

    def nudged_start(nudge: Array) -> Weight:
        values: Values = {name: value + nudge[i] for i, (name, value) in enumerate(start.items())}
        return chain.initial(values)

    initial, first_scale = scaled(chain.initial())
    first, second = _diagonal(nudged_start, len(start), dtype)
    tangents = _combine(slopes[0][0], first * initial)
    starting = _stage(
        initial, jnp.zeros_like(tangents), _times(ahead, first, second), counted[:, 0]
    )
    scanned = (inputs, saved, slopes[1:], counted.T)
    _, (stepping, seeing, totals, posterior) = lax.scan(forward, (initial, tangents), scanned)

    stages = (jax.tree.map(lambda part: part[None], starting), stepping, seeing)
    shrinkage = jnp.log(totals).sum(0)
    value = constant.prod().times_exp(first_scale + saved[2].sum(0) + shrinkage).logarithm
    gradient, hessian = _assemble(coordinates, coefficients, stages, slopes, copies)
    # A site that starts late has an abundance at the study's first time too.
    posterior = jnp.concatenate([(initial * ahead)[None], posterior])
    share = jnp.where(
        jnp.concatenate([chain.moves.T[:1], counted.T]), copies / posterior.sum(-1), 0
    )
    return Curvature(
        jnp.where(copies > 0, value * copies, 0).sum(),
        gradient,
        hessian,
        jnp.where(is_certain(shrinkage, kernel.reach), 0, copies).sum(),
        jnp.tensordot(share, posterior, 2, precision=lax.Precision.HIGHEST),
    )


def _assemble(
    coordinates: Callable[[Coefficients], tuple[Array, tuple[Array, ...]]],
    coefficients: Coefficients,
    stages: tuple[_Stage, ...],
    slopes: list[Array],
    copies: Float[Array, " sites"],
) -> tuple[Coefficients, Float[Array, "coefficients coefficients"]]:
    """The chain rule, from every stage's coordinates to the coefficients."""

    def linearised(at: Coefficients) -> Array:
        constant, own = coordinates(at)
        return constant + sum(
            (s.first * copies * c).sum() for s, c in zip(stages, own, strict=True)
        )

    def rows(parts: Any) -> Float[Array, "rows coefficients sites"]:
        return jnp.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])

    gradient, hessian = _gradient_and_hessian(linearised, coefficients)
    pairs = list(zip(stages, slopes, strict=True))
    score = sum((stage.first[:, :, None] * slope).sum((0, 1)) for stage, slope in pairs)
    halves = [
        stage.joint
        + sum(stage.second[:, :, i, None] * slope[:, None, i] for i in range(slope.shape[1])) / 2
        for stage, slope in pairs
    ]
    left, right = rows([*halves, -score / 2]) * copies, rows([*slopes, score])
    half = jnp.einsum("rps,rqs->pq", left, right, precision=lax.Precision.HIGHEST)
    return gradient, hessian + half + half.T


def _gradient_and_hessian(
    function: Callable[[Coefficients], Array], at: Coefficients
) -> tuple[Array, Array]:
    hessian, gradient = jax.jacfwd(lambda x: (jax.grad(function)(x),) * 2, has_aux=True)(at)
    return gradient, hessian


def curvature_by_differentiation(
    total: Callable[[Coefficients, Array], tuple[Array, Array]],
    coefficients: Coefficients,
    states: int,
) -> Curvature:
    """The same for any function of the coefficients and a tilt that also counts doubtful sites."""

    def gradient(at: Coefficients) -> tuple[Array, Any]:
        tilt = jnp.zeros(states, at.dtype)
        (value, doubtful), (first, occupancy) = jax.value_and_grad(total, (0, 1), has_aux=True)(
            at, tilt
        )
        return first, (value, first, doubtful, occupancy)

    hessian, (value, first, doubtful, occupancy) = jax.jacfwd(gradient, has_aux=True)(coefficients)
    return Curvature(value, first, (hessian + hessian.T) / 2, doubtful, occupancy)
