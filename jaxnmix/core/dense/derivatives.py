"""The exact gradient and Hessian of an open model, by one backward and one forward pass.

The likelihood is a product of stages, L = α₀ · P₁ E₁ ⋯ Pₜ Eₜ · 1, and each stage has a few
coordinates θ of its own. A derivative within one stage is α (∂stage) β, with the usual forward and
backward messages on either side. A derivative across two stages needs ∂α, which rides along as
further rows of the forward recursion (Lystig and Hughes 2002). That is about a third of the work of
automatic differentiation, and a much smaller program to compile.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxnmix.core.dense.forward import Chain, may_have_underflowed
from jaxnmix.core.dense.matrices import Rows
from jaxnmix.core.dense.steps import Row, Taylor, differentiated, expand
from jaxnmix.core.engines import Evaluation, for_each_site
from jaxnmix.core.logscale import LogScaled
from jaxnmix.core.parameters import Values


class _Stage(NamedTuple):
    """Derivatives of L in one stage's coordinates θ, each divided by L."""

    first: Float[Array, "... own sites"]
    # 2 (∂α)(∂stage) β + α (∂²stage · dθ) β, along each direction.
    product: Float[Array, "... own directions sites"]


def forward_backward(
    chain: Chain, directions: Values, tilting: bool
) -> tuple[Evaluation, Values, Values, Float[Array, "sites times states"]]:
    """The log-likelihood, its gradient, its Hessian's products, and the posterior of N.

    The products are as in `Derivatives`. The posterior is at the study's first time, and then in
    each period.
    """
    structure, survey, dtype = chain.structure, chain.survey, chain.survey.y.dtype
    sites, periods, _ = survey.y.shape
    transition = chain.transition(tilting)
    step = differentiated(chain, transition)
    constant, statistics = chain.emission_factors()

    def coordinates(values: Values) -> tuple[Array, tuple[Array, ...]]:
        """The emissions' log constant, and each kind of stage's θ as (periods, own, sites)."""
        constant, statistics = replace(chain, values=values).emission_factors()
        kinds = (
            [value[:, None] for value in structure.initial(values).values()],
            step.coordinates(values),
            [statistic.log for statistic in statistics],
        )
        return constant.log.sum(), tuple(
            jnp.stack([jnp.broadcast_to(part.T, (length, sites)) for part in kind], 1)
            for kind, length in zip(kinds, (1, periods, periods), strict=True)
        )

    at = for_each_site(chain.values, directions)
    # dθ along each direction, as (periods, own, directions, sites).
    changes = jax.vmap(lambda d: jax.jvp(coordinates, (at,), (d,))[1][1], out_axes=2)(directions)

    def backward(message: Row, inputs: Any) -> tuple[Row, Any]:
        rates, gaps, moves, observation, is_apart = inputs
        emission, log_scale = chain.emission(*observation).or_one(is_apart[:, None]).scaled()
        stepped = step.backward(rates, gaps, emission * message)
        earlier = jnp.where(moves[:, None], stepped[0], emission * message)
        earlier *= 1 / earlier.sum(-1, keepdims=True)
        return earlier, (message, emission, stepped, log_scale)

    def forward(carry: tuple[Row, Rows], inputs: Any) -> tuple[tuple[Row, Rows], Any]:
        filtered, tangents = carry
        (rates, gaps, moves, (y, statistics), _), (message, emission, stepped), changes, used = (
            inputs
        )
        moving = _stage(_Moments.of(filtered, step.taylor(stepped)), tangents, changes[0], moves)
        predicted, predicted_tangents, by_rate = step.forward(rates, gaps, filtered, tangents)
        predicted_tangents += _along(changes[0], jnp.stack(by_rate))
        filtered = jnp.where(moves[:, None], predicted, filtered)
        tangents = jnp.where(moves[:, None], predicted_tangents, tangents)

        scores, curvature = _emission_scores(chain, y, statistics)
        moments = _diagonal(scores, curvature, filtered, emission * message)
        observing = _stage(moments, tangents, changes[1], used)
        tangents += _along(changes[1], scores * filtered)
        total = (filtered * emission).sum(-1, keepdims=True)
        update = emission * (1 / total)
        outputs = moving, observing, total[:, 0], filtered * update * message
        return (filtered * update, tangents * update), outputs

    # The first counts may lie so far in the mixture's tail that only their product can be scaled.
    is_apart = chain.moves | (jnp.arange(periods) > 0)
    observations = survey.y, statistics
    inputs = survey.scanned(transition.inputs, survey.gaps, chain.moves, observations, is_apart)
    first_emission = chain.emission(*jax.tree.map(lambda part: part[0], inputs[3]))
    ones = jnp.ones((sites, chain.size), dtype)
    message, (*saved, log_scales) = lax.scan(backward, ones, inputs, reverse=True)

    def log_initial(by: Array) -> Row:
        start = structure.initial(chain.values).items()
        return replace(chain, values={n: v + by[i] for i, (n, v) in enumerate(start)}).initial().log

    initial, first_scale = (chain.initial() * first_emission.or_one(~is_apart[:, :1])).scaled()
    _, scores, curvature = expand(log_initial, len(changes[0][0]), dtype)
    tangents = _along(changes[0][0], scores * initial)
    starting = _stage(
        _diagonal(scores, curvature, initial, message), None, changes[0][0], survey.relevant[:, 0]
    )
    scanned = inputs, saved, changes[1:], survey.relevant.T
    _, (moving, observing, totals, joint) = lax.scan(forward, (initial, tangents), scanned)

    stages = jax.tree.map(lambda part: part[None], starting), moving, observing
    gradient, products = _chain_rule(coordinates, at, directions, stages, changes)
    log_scale = first_scale + (log_scales + jnp.log(totals)).sum(0)
    loglik = chain.logarithm(constant.prod().times_exp(log_scale))
    # What a period loses to underflow counts against the overlap of its two messages.
    overlap = jnp.log(totals * joint.sum(-1)).min(0)
    joint = jnp.swapaxes(jnp.concatenate([(initial * message)[None], joint]), 0, 1)
    evaluation = loglik, may_have_underflowed(overlap, transition)
    return evaluation, gradient, products, joint * (1 / joint.sum(-1, keepdims=True))


class _Moments(NamedTuple):
    """α (stage) β and its two derivatives in θ, and (∂stage) β for the terms across stages."""

    value: Float[Array, " sites"]
    first: Float[Array, "own sites"]
    second: Float[Array, "own own sites"]
    columns: Rows

    @staticmethod
    def of(filtered: Row, taylor: Taylor) -> "_Moments":
        own, second = len(taylor.first), (row for rows in taylor.second for row in rows)
        columns = jnp.stack([taylor.value, *taylor.first, *second])
        sums = _dot(filtered[None], columns)[0]
        return _Moments(
            sums[0], sums[1 : 1 + own], sums[1 + own :].reshape(own, own, -1), columns[1 : 1 + own]
        )


def _stage(
    moments: _Moments,
    tangents: Rows | None,
    changes: Float[Array, "own directions sites"],
    used: Bool[Array, " sites"],
) -> _Stage:
    product = (moments.second[:, :, None] * changes).sum(1)
    if tangents is not None:
        product += 2 * _dot(moments.columns, tangents)
    scale = jnp.where(used, 1 / moments.value, 0)
    return _Stage(moments.first * scale, product * scale)


def _dot(left: Rows, right: Rows) -> Float[Array, "left right sites"]:
    """Sums over the states, for every pair of rows."""
    return jnp.einsum("isn,jsn->ijs", left, right, precision=lax.Precision.HIGHEST)


def _along(changes: Float[Array, "own directions sites"], rows: Rows) -> Rows:
    """Σ dθ · row over a stage's coordinates, for each direction."""
    return jnp.einsum("ids,isn->dsn", changes, rows, precision=lax.Precision.HIGHEST)


def _diagonal(scores: Rows, curvature: Array, filtered: Row, message: Row) -> _Moments:
    """For a stage that multiplies each state by a number, from two derivatives of its logarithm.

    The second are shaped (own, own, …), or (own, …) if they are 0 off the diagonal.
    """
    own, posterior = len(scores), filtered * message
    second = (curvature * posterior).sum(-1)
    second = second if second.ndim == 3 else jnp.eye(own, dtype=second.dtype)[..., None] * second
    weighted = scores * posterior
    return _Moments(
        posterior.sum(-1), weighted.sum(-1), second + _dot(weighted, scores), scores * message
    )


def _emission_scores(
    chain: Chain, y: Array, statistics: tuple[LogScaled, ...]
) -> tuple[Rows, Array]:
    """Two derivatives of the log emission, in the logarithms of its statistics."""

    def log_emission(by: Array) -> Row:
        shifted = tuple(one[:, None].times_exp(by[i]) for i, one in enumerate(statistics))
        return chain.structure.protocol.emission(y, shifted, chain.states).log

    if chain.structure.shares_available:
        return expand(log_emission, len(statistics), y.dtype)[1:]
    # With a shift of its own for every state, one reverse pass gives all of the scores.
    zeros = jnp.zeros((len(statistics), len(y), chain.size), y.dtype)
    return jax.jvp(jax.grad(lambda by: log_emission(by).sum()), (zeros,), (zeros + 1,))


def _chain_rule(
    coordinates: Callable[[Values], tuple[Array, tuple[Array, ...]]],
    at: Values,
    directions: Values,
    stages: tuple[_Stage, ...],
    changes: tuple[Array, ...],
) -> tuple[Values, Values]:
    """From L's derivatives in every θ to those of log L in the linear predictors."""
    first = tuple(stage.first for stage in stages)
    slope = sum((g[:, :, None] * d).sum((0, 1)) for g, d in zip(first, changes, strict=True))
    # ∂² log L = (∂²L)/L - (∂ log L)².
    products = tuple(stage.product - stage.first[:, :, None] * slope for stage in stages)

    def gradient(values: Values, first: tuple[Array, ...]) -> Values:
        (constant, _), transpose = jax.vjp(coordinates, values)
        return transpose((jnp.ones_like(constant), first))[0]

    return jax.vmap(
        lambda direction, product: jax.jvp(gradient, (at, first), (direction, product)),
        in_axes=(0, 2),
        out_axes=(None, 0),
    )(directions, products)
