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
        rates, gaps, moves, observation = inputs
        emission, log_scale = chain.emission(*observation).scaled()
        stepped = step.backward(rates, gaps, emission * message)
        earlier = jnp.where(moves[:, None], stepped[0], emission * message)
        earlier *= 1 / earlier.sum(-1, keepdims=True)
        return earlier, (message, emission, stepped, log_scale)

    def forward(carry: tuple[Row, Rows], inputs: Any) -> tuple[tuple[Row, Rows], Any]:
        filtered, tangents = carry
        (rates, gaps, moves, (y, statistics)), (message, emission, stepped), changes, used = inputs
        moving = _stage(filtered, tangents, step.taylor(stepped), changes[0], moves)
        predicted, predicted_tangents, by_rate = step.forward(rates, gaps, filtered, tangents)
        predicted_tangents += _along(changes[0], by_rate)
        filtered = jnp.where(moves[:, None], predicted, filtered)
        tangents = jnp.where(moves[:, None], predicted_tangents, tangents)

        def shifted(by: Array) -> LogScaled:
            return chain.emission(y, tuple(s.times_exp(by[i]) for i, s in enumerate(statistics)))

        scores, taylor = _diagonal(shifted, len(statistics), emission * message)
        observing = _stage(filtered, tangents, taylor, changes[1], used)
        tangents += _along(changes[1], scores * filtered)
        total = (filtered * emission).sum(-1, keepdims=True)
        update = emission * (1 / total)
        outputs = moving, observing, total[:, 0], filtered * update * message
        return (filtered * update, tangents * update), outputs

    inputs = survey.scanned(transition.inputs, survey.gaps, chain.moves, (survey.y, statistics))
    ones = jnp.ones((sites, chain.K + 1), dtype)
    message, (*saved, log_scales) = lax.scan(backward, ones, inputs, reverse=True)

    def shifted_initial(by: Array) -> LogScaled:
        start = structure.initial(chain.values).items()
        return replace(chain, values={n: v + by[i] for i, (n, v) in enumerate(start)}).initial()

    initial, first_scale = chain.initial().scaled()
    scores, taylor = _diagonal(shifted_initial, len(changes[0][0]), message)
    tangents = _along(changes[0][0], scores * initial)
    starting = _stage(initial, None, taylor, changes[0][0], survey.relevant[:, 0])
    scanned = inputs, saved, changes[1:], survey.relevant.T
    _, (moving, observing, totals, joint) = lax.scan(forward, (initial, tangents), scanned)

    stages = jax.tree.map(lambda part: part[None], starting), moving, observing
    gradient, products = _chain_rule(coordinates, at, directions, stages, changes)
    log_totals = jnp.log(totals).sum(0)
    loglik = chain.logarithm(
        constant.prod().times_exp(first_scale + log_scales.sum(0) + log_totals)
    )
    joint = jnp.swapaxes(jnp.concatenate([(initial * message)[None], joint]), 0, 1)
    evaluation = loglik, may_have_underflowed(log_totals, transition)
    return evaluation, gradient, products, joint * (1 / joint.sum(-1, keepdims=True))


def _stage(
    filtered: Row,
    tangents: Rows | None,
    taylor: Taylor,
    changes: Float[Array, "own directions sites"],
    used: Bool[Array, " sites"],
) -> _Stage:
    own, second = len(taylor.first), (row for rows in taylor.second for row in rows)
    sums = (filtered * jnp.stack([taylor.value, *taylor.first, *second])).sum(-1)
    within = sums[1 + own :].reshape(own, own, 1, -1)
    product = sum(within[:, i] * changes[i] for i in range(own))
    if tangents is not None:
        product += 2 * (jnp.stack(taylor.first)[:, None] * tangents).sum(-1)
    scale = jnp.where(used, 1 / sums[0], 0)
    return _Stage(sums[1 : 1 + own] * scale, product * scale)


def _along(changes: Float[Array, "own directions sites"], rows: Any) -> Any:
    """Σ dθ · row over a stage's coordinates, for each direction."""
    return sum(change[..., None] * row for change, row in zip(changes, rows, strict=True))


def _diagonal(stage: Callable[[Array], LogScaled], own: int, row: Row) -> tuple[Rows, Taylor]:
    """For a stage that multiplies each state by a number: its scores, and `row` expanded by it."""
    _, first, second = expand(lambda by: stage(by).log, own, row.dtype)
    second += first[:, None] * first
    return first, Taylor(row, list(first * row), [list(rows) for rows in second * row])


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
